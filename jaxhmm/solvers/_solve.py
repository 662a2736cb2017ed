"""`solve` and `starts`: fitting as pure JAX functions."""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, PRNGKeyArray, PyTree

from jaxhmm._arguments import check_tolerance, check_whole
from jaxhmm._tracing import constant, is_traced, numpy_rules, transformable, vary_together
from jaxhmm.data import Block, Data, Schema, blocks_of, schema_of
from jaxhmm.inference import Plan, check_size, for_platform
from jaxhmm.models import HMM, checked, inner_size
from jaxhmm.parameters import parameters
from jaxhmm.solvers._implicit import tangents_at
from jaxhmm.solvers._layout import Layout
from jaxhmm.solvers._method import Domain, Method, Point
from jaxhmm.solvers._solver import (
    CONVERGED,
    FAILED,
    NO_LIMIT,
    RUNNING,
    STALLED,
    STATUSES,
    Limits,
    Run,
    Solver,
    drive,
    em_still_gains,
    method_for,
)
from jaxhmm.solvers._starts import draw_starts
from jaxhmm.solvers._summary import summarise


class Solution(eqx.Module):
    """What `solve` returns: a pytree of arrays."""

    model: HMM
    log_likelihood: Float[Array, "..."]
    iterations: Int[Array, "..."]
    converged: Bool[Array, "..."]
    status: Int[Array, "..."]
    """An index into `STATUSES`. A failed fit keeps its start, with a log-likelihood of -inf."""

    STATUSES: ClassVar[tuple[str, ...]] = STATUSES[: FAILED + 1]


def solve(
    model: HMM,
    data: Any,
    optimizer: Any = "em",
    *,
    max_iterations: ArrayLike = 10_000,
    tolerance: ArrayLike = 1e-6,
    accelerate: bool = True,
    recursion: str = "auto",
    memory: int | None = None,
) -> Solution:
    """Maximize the likelihood from the starting values in `model`, as one JAX program.

    It works under `jit`, `vmap`, `shard_map` and `export`, and follows the dtype of its inputs. The
    arguments are those of `fit`, but there is no search over starts, and the states are not sorted.
    `memory` applies to one call, so each lane of a `vmap` may use that much.

    The fitted model and its log-likelihood can be differentiated with respect to the data, the
    weights, and values that were traced when `fix` held them. An estimate on the boundary counts as
    held.
    """
    _check_model(model)
    if not is_traced(max_iterations):
        check_whole("max_iterations", np.asarray(max_iterations)[()], 0)
        max_iterations = np.int32(min(int(max_iterations), NO_LIMIT))  # type: ignore[arg-type]
    if not is_traced(tolerance):
        check_tolerance(np.asarray(tolerance)[()])
    plan = Plan.of(recursion)
    if memory is not None:
        check_whole("memory", memory, 1)
        plan = plan._replace(memory_limit=memory)
    check_size(*inner_size(model), recursion)
    limits = jnp.asarray(max_iterations), jnp.asarray(tolerance)
    return _solve(model, checked(model, data), limits, method_for(optimizer, accelerate), plan)


def starts(key: PRNGKeyArray, model: HMM, data: Any, count: int) -> HMM:
    """Return `count` starting models for `solve`, of `model`'s form, stacked on a leading axis.

    As in `fit`, five come from quantiles and clusters of the data, and the rest are random. Zeros
    and held values are kept.
    """
    _check_model(model)
    check_whole("count", count, 1)
    if not eqx.is_array(key):
        raise ValueError(f"key must be a random key such as jax.random.key(0), not {key!r}")
    return _starts(key, model, checked(model, data), int(count))


def _check_model(model: HMM) -> None:
    if not isinstance(model, HMM):
        raise ValueError(f"the model must be an HMM, not {type(model).__name__}")
    if any(p.raw.ndim > len(p.axes) for p in parameters(model)):
        raise ValueError("this is a stack of models: take one of them, or use jax.vmap")


def _flattened(model: HMM, data: Data) -> tuple[Layout, Point, tuple[Block, ...]]:
    layout, blocks = Layout(model), jax.tree.map(jnp.asarray, blocks_of(data))
    point = layout.point(model)
    point = jnp.asarray(point, jnp.result_type(point, *(block.y for block in blocks)))
    return layout, *vary_together((point, blocks))


@transformable
@eqx.filter_jit
def _starts(key: PRNGKeyArray, model: HMM, data: Data, count: int) -> HMM:
    layout, point, blocks = _flattened(model, constant(data))
    summary = summarise(layout, schema_of(data), blocks, point.dtype)
    points, _ = draw_starts(layout, summary, constant(point), key, count)
    return jax.vmap(layout.model)(jnp.where(layout.free, points, point))


@transformable
@eqx.filter_jit
def _solve(model: HMM, data: Data, limits: tuple, method: Method, plan: Plan) -> Solution:
    layout, start, blocks = _flattened(model, data)
    # A `custom_jvp` must not close over traced arrays, so a family's integer arrays are arguments.
    others, rest = eqx.partition(eqx.filter(model, eqx.is_inexact_array, True), eqx.is_array)
    blank = eqx.filter(layout.model(np.zeros(layout.size)), eqx.is_inexact_array)
    schema = schema_of(data)

    def solver_for(others: PyTree) -> Solver:
        return Solver(Layout(eqx.combine(blank, others, rest)), method, plan)

    @jax.custom_jvp
    def maximum(start: Point, blocks: tuple, others: PyTree, limits: tuple) -> tuple:
        run = _run_to_end(solver_for(others), schema, start, blocks, Limits(*limits))
        return run.best.point, run.best.log_likelihood, run.iterations, run.status

    @maximum.defjvp
    @numpy_rules()
    def _(primals: tuple, tangents: tuple) -> tuple:
        point, _, _, status = found = maximum(*primals)
        solver, none = solver_for(primals[2]), np.zeros((), jax.dtypes.float0)
        changes = tangents_at(solver, schema, point, status == FAILED, primals[1], tangents[:2])
        return found, (*changes, none, none)

    point, value, iterations, status = maximum(*vary_together((start, blocks, others, limits)))
    return Solution(layout.model(point), value, iterations, status == CONVERGED, status)


@numpy_rules()
def _run_to_end(
    solver: Solver, schema: Schema, start: Point, blocks: Sequence[Block], limits: Limits
) -> Run:
    """Run the solver to the end. For methods other than EM, one EM step confirms convergence."""
    summary = summarise(solver.layout, schema, blocks, start.dtype)
    data = [(schema, block) for block in blocks]

    def from_point(solver: Solver, point: Point, limits: Limits) -> tuple[Run, Array]:
        run = solver.init(point, Domain.of(solver.layout, summary))
        status = jnp.where(summary.is_usable(solver.layout), RUNNING, FAILED).astype(jnp.int32)
        run = vary_together(run._replace(status=status), blocks)
        return drive(partial(solver.iterate, limits=limits, data=data), run, limits, NO_LIMIT, 2)

    def on_platform(plan: Plan) -> Run:
        own = solver._replace(plan=plan)
        run, _ = from_point(own, start, limits)
        run = run._replace(iterations=jnp.maximum(run.iterations, 0))
        if own.is_em or own.em_checker is None:
            return run
        _, (before, after) = from_point(own.em_checker, run.best.point, Limits(1, 0.0))
        short = (run.status == CONVERGED) & em_still_gains(before, after, limits.tolerance)
        return run._replace(status=jnp.where(short, STALLED, run.status))

    return for_platform(solver.plan, on_platform)
