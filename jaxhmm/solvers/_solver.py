"""The state of a run, the step that every method shares, and the one loop that drives it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, PyTree

from jaxhmm._arguments import check_choice
from jaxhmm._tracing import Alike, namespace, tree_where, vary_together
from jaxhmm.data import Block, Schema
from jaxhmm.inference import Plan
from jaxhmm.models import ROUNDING_ULPS, emission_is_closed_form, model_m_step
from jaxhmm.parameters import MAX_NEWTON_PARAMETERS
from jaxhmm.solvers import _sums
from jaxhmm.solvers._em import EM
from jaxhmm.solvers._layout import Layout
from jaxhmm.solvers._method import Domain, Evaluation, Method, Objective, Point, Request, Scalar

STATUSES = ("running", "converged", "max_iterations", "stalled", "failed", "interrupted", "dropped")
RUNNING, CONVERGED, CAPPED, STALLED, FAILED, INTERRUPTED, DROPPED, UNPROVED = range(8)
"""The codes of `STATUSES`, and UNPROVED, which users never see.

A run is UNPROVED if the fast recursion could not rule out underflow. It waits until the host goes
on with a guarded plan, which includes the log-space fallback.
"""

NO_LIMIT = 2**31 - 2
"""A number of iterations that stands for no limit, and fits in an int32."""
_BACKTRACKING = 32
"""More passes than it takes to shrink a numerical M-step to its smallest size."""
_EM_GAIN_AT_A_MAXIMUM = 2e-3
"""The most that one EM step may gain at a point that counts as a maximum."""


class Limits(NamedTuple):
    """When a run ends, and when it pauses."""

    max_iterations: ArrayLike
    tolerance: ArrayLike
    pause_at: ArrayLike = NO_LIMIT
    """The iteration at which a run pauses, so that the search can compare it with others."""
    pause_tolerance: ArrayLike = 0.0
    """A looser tolerance. A run also pauses once it has converged to this."""


class Best(NamedTuple):
    """The best point that a run has evaluated."""

    point: Point
    value: Scalar
    log_likelihood: Scalar
    visits: Float[Array, " move"] | None
    """The E-step's expected counts of initial histories and then of transitions, flattened.

    It is None for methods other than EM.
    """


class Run(NamedTuple):
    """The state of one start on its way to a maximum, or of a stack of them."""

    request: Request
    optimizer_state: PyTree
    """The state of the method."""
    domain: Domain
    best: Best
    recent: Float[Array, " iteration"]
    """The best value at each of the last few iterations."""
    remaining_gain: Scalar
    """An estimate of the gain still to come. The run has converged to any tolerance above it."""
    iterations: Int[Array, ""]
    """The number of passes over the data after the first. It is -1 before the first."""
    status: Int[Array, ""]

    def is_active(self, limits: Limits) -> Bool[Alike, "*lanes"]:
        waits = (self.iterations >= limits.pause_at) | (
            self.remaining_gain < limits.pause_tolerance
        )
        return (self.status == RUNNING) & ~waits


def method_for(optimizer: Any, accelerate: bool = True, minibatches: bool = False) -> Method:
    """Return the method that the user's `optimizer` argument asks for."""
    if isinstance(optimizer, str):
        check_choice(optimizer, ("em", "lbfgs", "adam"), "optimizer")
    elif not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(f"optimizer must be a name or an Optax transformation, not {optimizer!r}")
    if optimizer == "em":
        return EM(bool(accelerate))
    # Importing Optax is a noticeable part of a first fit, which EM need not pay.
    from jaxhmm.solvers._lbfgs import LBFGS
    from jaxhmm.solvers._optax import ADAM, Optax

    if optimizer == "lbfgs":
        return LBFGS()
    return Optax(ADAM if optimizer == "adam" else optimizer, minibatches)


class Solver(NamedTuple):
    """A method applied to one form of model. It is static, and its functions act on one run."""

    layout: Layout
    method: Method
    plan: Plan

    @property
    def is_em(self) -> bool:
        return isinstance(self.method, EM)

    @property
    def sums(self) -> _sums.Sums:
        """The function that gives a step its sums over the data: the E-step or the gradient."""
        return _sums.e_step if self.is_em else _sums.gradient

    @property
    def em_checker(self) -> "Solver | None":
        """An EM solver that confirms convergence, or None if the M-step would be too large.

        Another optimizer may stop on a plateau, so an EM step from its result must gain little too.
        An EM solver is its own checker.
        """
        layout = self.layout
        is_numerical = not emission_is_closed_form(layout.template)
        if is_numerical and layout.in_emission.sum() > MAX_NEWTON_PARAMETERS:
            return None
        return self if self.is_em else self._replace(method=EM(False))

    def guarded(self) -> "Solver":
        """Return this solver with the log-space fallback compiled in."""
        return self._replace(plan=self.plan._replace(guarded=True))

    def init(self, start: Point, domain: Domain) -> Run:
        """Make the run that begins at `start`. For EM, that may be a stack of points in NumPy.

        If an entry begins out of bounds, its bound is widened, since clipping the entry could lower
        the likelihood.
        """
        layout, xp, stack = self.layout, namespace(start, domain), start.shape[:-1]

        def filled(value: ArrayLike, *shape: int, dtype: Any = start.dtype) -> Alike:
            return xp.broadcast_to(xp.asarray(value, dtype), stack + shape)

        domain = jax.tree.map(lambda x: filled(x, *np.shape(x)), domain)
        scales, lowest = domain.scales, filled(-np.inf)
        lower, upper = xp.minimum(scales.lower, start), xp.maximum(scales.upper, start)
        visits = filled(0, layout.histories * (1 + layout.states)) if self.is_em else None
        return Run(
            Request(start, filled(1), filled(False, dtype=bool)),
            self.method.init(start),
            domain._replace(scales=scales._replace(lower=lower, upper=upper)),
            Best(start, lowest, lowest, visits),
            filled(-np.inf, 2 * max(self._windows) + 1),
            -lowest,
            filled(-1, dtype=np.int32),
            filled(RUNNING, dtype=np.int32),
        )

    def iterate(
        self,
        run: Run,
        limits: Limits,
        data: Sequence[tuple[Schema, Block]],
        axis: str | None = None,
    ) -> Run:
        """Make one pass over the data and take a step. The units may be sharded along `axis`."""

        def total(kind: _sums.Sums, plan: Plan, point: Point) -> PyTree:
            parts = [kind(self.layout, s, plan, vary_together(point, b), b) for s, b in data]
            summed = jax.tree.map(lambda first, *others: sum(others, first), *parts)
            return summed if axis is None else lax.psum(summed, axis)

        def objective(point: Point) -> Scalar:
            value = total(_sums.log_likelihood, self.guarded().plan, point)
            return value + _sums.log_prior(self.layout, point)

        return self.step(run, total(self.sums, self.plan, run.request.point), limits, objective)

    def step(self, run: Run, sums: PyTree, limits: Limits, objective: Objective | None) -> Run:
        """Update a run with the sums at its requested point, and request the next point."""
        found, visits = self.evaluation(run.request, sums)
        fall, noise = run.best.value - found.value, run.domain.rounding_error(run.best.value)
        # A tie goes to the latest point, because the parameters converge later than the objective.
        improved = jnp.isfinite(found.value) & (fall <= noise / ROUNDING_ULPS)
        best = tree_where(improved, Best(found.point, found.value, sums[0], visits), run.best)
        record = jnp.maximum(best.value, run.recent[-1])
        recent = jnp.append(jnp.where(run.iterations < 0, record, run.recent[1:]), record)
        after = run._replace(best=best, recent=recent, iterations=run.iterations + 1)
        remaining_gain = self._estimate_remaining_gain(after, fall)

        request, optimizer_state, ended = self.method.step(
            self.layout, run.domain, run.optimizer_state, found, objective
        )
        is_noise = fall <= jnp.maximum(limits.tolerance, 100 * noise)
        status = jnp.where(ended, jnp.where(is_noise, CONVERGED, STALLED), RUNNING)
        status = jnp.where(after.iterations >= limits.max_iterations, CAPPED, status)
        status = jnp.where(remaining_gain < limits.tolerance, CONVERGED, status)
        status = jnp.where(best.value == -jnp.inf, FAILED, status)
        # A run that has stopped is still evaluated beside the others, so it stays at a safe point.
        request = request._replace(point=jnp.where(status == RUNNING, request.point, best.point))
        after = after._replace(
            request=request,
            optimizer_state=optimizer_state,
            remaining_gain=remaining_gain,
            status=status,
        )
        if not self.plan.guarded:
            unproved = jnp.isnan(sums[0]) & ~jnp.asarray(run.request.speculative)
            after = tree_where(unproved, run._replace(status=jnp.int32(UNPROVED)), after)
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), after, run)

    def minibatch_step(self, run: Run, gradient: PyTree, occasions: Scalar) -> Run:
        """Take an Optax step from the value and gradient on a minibatch of size `occasions`."""
        scaled = jax.tree.map(lambda x: x * (run.domain.size / occasions), gradient)
        found, _ = self.evaluation(run.request, scaled)
        point, optimizer_state = self.method.moved(  # type: ignore[attr-defined]
            self.layout, run.domain, run.optimizer_state, found, None
        )
        moved = run._replace(
            request=run.request._replace(point=point), optimizer_state=optimizer_state
        )
        moved = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), moved, run)
        return tree_where(occasions > 0, moved, run)

    def evaluation(self, request: Request, sums: PyTree) -> tuple[Evaluation, Array | None]:
        """Turn the sums into an `Evaluation`. For EM, do the M-step and return the counts too."""
        layout, point = self.layout, request.point
        prior, slope = jax.value_and_grad(lambda x: _sums.log_prior(layout, x))(point)
        if not self.is_em:
            return Evaluation(
                point, sums[0] + prior, jnp.where(layout.free, sums[1] + slope, 0)
            ), None
        ascent = layout.point(model_m_step(layout.model(point), sums[1], request.step))
        ascent = jnp.where(layout.free, ascent, point)
        return Evaluation(point, sums[0] + prior, ascent), ravel_pytree(sums[1][0])[0]

    @property
    def _windows(self) -> tuple[int, int]:
        """The windows for judging convergence, with a full M-step and with a shortened one."""
        backtracks = self.is_em and not self.layout.closed_form
        return self.method.window, _BACKTRACKING if backtracks else self.method.window

    def _estimate_remaining_gain(self, run: Run, fall: Scalar) -> Scalar:
        """Estimate how much more a run can gain, for comparison with the tolerance.

        The estimate is the larger of the gain over the last window, and the sum of all later gains
        if they go on decaying geometrically. A small gain alone proves nothing: EM often creeps,
        and may speed up again. `fall` is how far the latest value lies below the best. Unless the
        method `may_end_below_best`, the estimate is at least that.
        """
        trace, noise = run.recent, run.domain.rounding_error(run.recent[-1])

        def over(window: int) -> Scalar:
            gain = trace[-1] - trace[-1 - window]
            earlier = trace[-1 - window] - trace[-1 - 2 * window]
            to_come = jnp.where(gain < earlier, gain**2 / (earlier - gain), jnp.inf)
            remaining_gain = jnp.where(gain <= noise / ROUNDING_ULPS, 0, jnp.maximum(gain, to_come))
            return jnp.where(run.iterations >= window, remaining_gain, jnp.inf)

        whole, shortened = map(over, self._windows)
        remaining_gain = jnp.where(run.request.step == 1, whole, shortened)
        at_best = fall <= (jnp.inf if self.method.may_end_below_best else noise)
        return jnp.maximum(remaining_gain, jnp.where(at_best, 0, jnp.nan_to_num(fall, nan=jnp.inf)))


def drive(
    iterate: Callable[[Run], Run], runs: Run, limits: Limits, passes: ArrayLike, record: int = 1
) -> tuple[Run, Float[Array, "*lanes record"]]:
    """Iterate one run, or a stack, until none is active or `passes` passes have been made.

    Return the runs, and their best values after each of the first `record` passes. The value is NaN
    for a pass in which a run was not active.
    """

    def goes_on(carry: tuple[Array, Run, Array]) -> Array:
        return (carry[0] < passes) & carry[1].is_active(limits).any()

    def advance(carry: tuple[Array, Run, Array]) -> tuple[Array, Run, Array]:
        count, before, trace = carry
        after = iterate(before)
        if before.status.ndim:
            after = jax.vmap(tree_where)(before.is_active(limits), after, before)
        values = jnp.where(after.iterations > before.iterations, after.recent[..., -1], jnp.nan)
        return count + 1, after, lax.dynamic_update_index_in_dim(trace, values, count, 0)

    blank = jnp.full((record, *runs.status.shape), jnp.nan, runs.recent.dtype)
    _, runs, trace = lax.while_loop(goes_on, advance, vary_together((jnp.int32(0), runs, blank)))
    return runs, jnp.moveaxis(trace, 0, -1)


def em_still_gains(
    before: Float[Alike, "*lanes"], after: Float[Alike, "*lanes"], tolerance: ArrayLike
) -> Bool[Alike, "*lanes"]:
    """Return whether one EM step gained so much that the point before it was not a maximum."""
    with np.errstate(invalid="ignore"):
        gain, noise = after - before, ROUNDING_ULPS * np.finfo(before.dtype).eps * abs(before)
    return (gain > _EM_GAIN_AT_A_MAXIMUM) & (gain > tolerance) & (gain > noise)
