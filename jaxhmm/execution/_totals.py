"""Sums over all of a source: over its chunks, threads, devices and processes."""

from collections.abc import Callable, Iterable, Sequence

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import PyTree

from jaxhmm.data import Block, Schema
from jaxhmm.execution._compiling import program
from jaxhmm.execution._devices import SHARDED, UNITS, WHOLE, Placement, in_threads, sharded
from jaxhmm.execution._settings import plan_for
from jaxhmm.execution._source import Chunk, Source
from jaxhmm.inference import Plan
from jaxhmm.solvers import Layout, Sums, entropy, log_likelihood


def each(function: Callable) -> Callable:
    """`vmap`, except that a stack of one takes the path of a single lane, which is faster."""

    def mapped(*stacks: PyTree) -> PyTree:
        if len(jax.tree.leaves(stacks)[0]) > 1:
            return jax.vmap(function)(*stacks)
        return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], stacks)))

    return mapped


@program
def _sums(kind: Sums, layout: Layout, schema: Schema, plan: Plan, mesh: Mesh | None) -> Callable:
    def sums(points: Array, block: Block) -> PyTree:
        own = each(lambda point: kind(layout, schema, plan, point, block))(points)
        return own if mesh is None else lax.psum(own, UNITS)

    return sharded(sums, mesh, (WHOLE, SHARDED), WHOLE)


def totals(
    kind: Sums,
    layout: Layout,
    plan: Plan,
    stacks: Sequence[np.ndarray],
    chunks: Iterable[Chunk],
    placement: Placement,
) -> list[PyTree]:
    """For each stack of points, in float64. The chunks are read once."""

    def run(job: tuple[int, Chunk]) -> tuple[int, PyTree]:
        i, (schema, block) = job
        sums = _sums(kind, layout, schema, plan, placement.mesh)(stacks[i], block)
        return i, jax.tree.map(lambda x: np.asarray(x, float), sums)

    found: dict[int, PyTree] = {}
    jobs = ((i, chunk) for chunk in chunks for i in range(len(stacks)))
    for i, sums in in_threads(run, jobs, placement.threads):
        found[i] = jax.tree.map(np.add, found[i], sums) if i in found else sums
    if not found:
        raise ValueError("the source of the data gave nothing when it was read again")
    return placement.total(list(found.values()))


def total(kind: Sums, layout: Layout, source: Source, recursion: str) -> np.ndarray:
    """One array that adds up over the data, under the layout's template, in float64."""
    for part in source.parts():
        layout.checked(part)
    source, points = source.in_float64(), layout.own_point[None]

    def under(plan: Plan) -> np.ndarray:
        chunks = source.chunks()
        return totals(kind, layout, plan, [points], chunks, source.placement)[0][0]

    with source.placement.active():
        plan = plan_for(recursion)
        if kind in (log_likelihood, entropy) and not np.isnan(value := under(plan)):
            return value
        return under(plan._replace(guarded=True))
