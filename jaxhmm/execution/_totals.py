"""Sums over all the data of a `Source`, across its chunks, threads, devices and processes."""

from collections.abc import Callable, Iterable, Sequence

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import PyTree

from jaxhmm.data import Block, Schema
from jaxhmm.execution._compiling import program
from jaxhmm.execution._devices import REPLICATED, SHARDED, UNITS, Placement, in_threads, sharded
from jaxhmm.execution._settings import plan_for
from jaxhmm.execution._source import Chunk, Source
from jaxhmm.inference import Plan
from jaxhmm.solvers import Layout, Sums, entropy, hessian, log_likelihood

_BRIEF_WORK = 2**20
"""Up to this much work, optimizing a Hessian's program takes far longer than running it as is."""


def vmap_lanes(function: Callable) -> Callable:
    """Return `jax.vmap(function)`, except that a stack of one is run unbatched, which is faster."""

    def mapped(*stacks: PyTree) -> PyTree:
        if len(jax.tree.leaves(stacks)[0]) > 1:
            return jax.vmap(function)(*stacks)
        return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], stacks)))

    return mapped


@program
def _sums(kind: Sums, layout: Layout, schema: Schema, plan: Plan, mesh: Mesh | None) -> Callable:
    def sums(points: Array, block: Block) -> PyTree:
        own = vmap_lanes(lambda point: kind(layout, schema, plan, point, block))(points)
        return own if mesh is None else lax.psum(own, UNITS)

    return sharded(sums, mesh, (REPLICATED, SHARDED), REPLICATED)


def totals(
    kind: Sums,
    layout: Layout,
    plan: Plan,
    stacks: Sequence[np.ndarray],
    chunks: Iterable[Chunk],
    placement: Placement,
    brief: bool = False,
) -> list[PyTree]:
    """Return the sum of `kind` over the chunks for each stack of points, in float64.

    The chunks are read only once.
    """

    def run(job: tuple[int, Chunk]) -> tuple[int, PyTree]:
        i, (schema, block) = job
        sums = _sums(kind, layout, schema, plan, placement.mesh, brief=brief)(stacks[i], block)
        return i, jax.tree.map(lambda x: np.asarray(x, float), sums)

    found: dict[int, PyTree] = {}
    jobs = ((i, chunk) for chunk in chunks for i in range(len(stacks)))
    for i, sums in in_threads(run, jobs, placement.threads):
        found[i] = jax.tree.map(np.add, found[i], sums) if i in found else sums
    if not found:
        raise ValueError("the source of the data gave nothing when it was read again")
    return placement.total(list(found.values()))


def total(kind: Sums, layout: Layout, source: Source, recursion: str) -> np.ndarray:
    """Return the sum of `kind` over all the data, at the layout's template, in float64."""
    for part in source.parts():
        layout.checked(part)
    source, points = source.in_float64(), layout.template_point[None]
    cells = source.data.lengths.sum() if kind is hessian and source.data is not None else np.inf
    brief = bool(cells * layout.moves * layout.size <= _BRIEF_WORK)

    def compute(plan: Plan) -> np.ndarray:
        return totals(kind, layout, plan, [points], source.chunks(), source.placement, brief)[0][0]

    with source.placement.active():
        return guarded_if_needed(kind, compute, plan_for(recursion))


def guarded_if_needed(kind: Sums, compute: Callable[[Plan], np.ndarray], plan: Plan) -> np.ndarray:
    """Compute `kind` without the log-space fallback, and again with it if the result has a NaN.

    That is safe only for a kind whose result is NaN wherever the fast recursion cannot rule out
    underflow. Any other kind is computed with the fallback from the start.
    """
    shows_need = kind in (log_likelihood, entropy) or getattr(kind, "marks_unproved", False)
    if shows_need and not plan.guarded and not np.isnan(values := compute(plan)).any():
        return values
    return compute(plan._replace(guarded=True))
