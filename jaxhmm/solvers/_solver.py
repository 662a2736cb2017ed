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

from jaxhmm._arguments import require
from jaxhmm._tracing import Alike, choose, namespace, vary_together
from jaxhmm.data import Block, Schema
from jaxhmm.inference import Plan
from jaxhmm.models import ROUNDING, emission_is_closed_form, maximized
from jaxhmm.parameters import MOST_NEWTON_PARAMETERS
from jaxhmm.solvers import _sums
from jaxhmm.solvers._em import EM
from jaxhmm.solvers._layout import Layout
from jaxhmm.solvers._method import Domain, Evaluation, Method, Objective, Point, Request, Scalar

STATUSES = ("running", "converged", "max_iterations", "stalled", "failed", "interrupted", "dropped")
RUNNING, CONVERGED, CAPPED, STALLED, FAILED, INTERRUPTED, DROPPED, UNPROVED = range(8)
"""A run is UNPROVED if it waits for a guarded plan."""

ENDLESS = 2**31 - 2
_BACKTRACKING = 32
"""More passes than it takes to shorten a numerical M-step all the way."""
_EM_GAIN_AT_A_MAXIMUM = 2e-3


class Limits(NamedTuple):
    max_iterations: ArrayLike
    tolerance: ArrayLike
    pause_at: ArrayLike = ENDLESS
    """The iteration at which a run waits for the search to judge it."""
    pause_within: ArrayLike = 0.0
    """It also waits once it has converged to this looser tolerance."""


class Best(NamedTuple):
    point: Point
    value: Scalar
    log_likelihood: Scalar
    visits: Float[Array, " move"] | None
    """From an E-step: the expected starts and then the expected moves, flat."""


class Run(NamedTuple):
    """One start on its way up, or a stack of them."""

    request: Request
    memory: PyTree
    domain: Domain
    best: Best
    recent: Float[Array, " iteration"]
    """The best value at each of the last few iterations."""
    outlook: Scalar
    """The least tolerance to which it has converged."""
    iterations: Int[Array, ""]
    """Passes over the data after the first."""
    status: Int[Array, ""]

    def is_active(self, limits: Limits) -> Bool[Alike, "*lanes"]:
        waits = (self.iterations >= limits.pause_at) | (self.outlook < limits.pause_within)
        return (self.status == RUNNING) & ~waits


def method_for(optimizer: Any, accelerate: bool = True, minibatches: bool = False) -> Method:
    if isinstance(optimizer, str):
        require(optimizer, ("em", "lbfgs", "adam"), "optimizer")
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
    """Static. Its methods are pure functions of one run."""

    layout: Layout
    method: Method
    plan: Plan

    @property
    def is_em(self) -> bool:
        return isinstance(self.method, EM)

    @property
    def sums(self) -> _sums.Sums:
        """What a step needs from the data."""
        return _sums.e_step if self.is_em else _sums.gradient

    @property
    def checker(self) -> "Solver | None":
        """Plain EM, if it can be had. An optimizer's plateau must also stop its step."""
        layout = self.layout
        is_numerical = not emission_is_closed_form(layout.template)
        if is_numerical and layout.in_emission.sum() > MOST_NEWTON_PARAMETERS:
            return None
        return self if self.is_em else self._replace(method=EM(False))

    def guarded(self) -> "Solver":
        return self._replace(plan=self.plan._replace(guarded=True))

    def init(self, start: Point, domain: Domain) -> Run:
        """Make the run that begins at a point. For EM, it may be a stack of points in NumPy.

        A value that begins out of bounds is not forced in, which could lower the likelihood.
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
        """A pass over the data and a step. With `axis`, the units are sharded along it."""

        def total(kind: _sums.Sums, plan: Plan, point: Point) -> PyTree:
            parts = [kind(self.layout, s, plan, vary_together(point, b), b) for s, b in data]
            summed = jax.tree.map(lambda first, *others: sum(others, first), *parts)
            return summed if axis is None else lax.psum(summed, axis)

        def objective(point: Point) -> Scalar:
            value = total(_sums.log_likelihood, self.guarded().plan, point)
            return value + _sums.log_prior(self.layout, point)

        return self.step(run, total(self.sums, self.plan, run.request.point), limits, objective)

    def step(self, run: Run, sums: PyTree, limits: Limits, objective: Objective | None) -> Run:
        """Take in the sums at the requested point, and ask for the next."""
        found, visits = self.evaluation(run.request, sums)
        fall, noise = run.best.value - found.value, run.domain.rounding(run.best.value)
        # Among equals the latest is best: the parameters settle later than the objective does.
        improved = jnp.isfinite(found.value) & (fall <= noise / ROUNDING)
        best = choose(improved, Best(found.point, found.value, sums[0], visits), run.best)
        record = jnp.maximum(best.value, run.recent[-1])
        recent = jnp.append(jnp.where(run.iterations < 0, record, run.recent[1:]), record)
        after = run._replace(best=best, recent=recent, iterations=run.iterations + 1)
        outlook = self._outlook(after, fall)

        request, memory, ended = self.method.step(
            self.layout, run.domain, run.memory, found, objective
        )
        is_noise = fall <= jnp.maximum(limits.tolerance, 100 * noise)
        status = jnp.where(ended, jnp.where(is_noise, CONVERGED, STALLED), RUNNING)
        status = jnp.where(after.iterations >= limits.max_iterations, CAPPED, status)
        status = jnp.where(outlook < limits.tolerance, CONVERGED, status)
        status = jnp.where(best.value == -jnp.inf, FAILED, status)
        # A lane that has stopped is still evaluated beside the others, so it rests somewhere tame.
        request = request._replace(point=jnp.where(status == RUNNING, request.point, best.point))
        after = after._replace(request=request, memory=memory, outlook=outlook, status=status)
        if not self.plan.guarded:
            unproved = jnp.isnan(sums[0]) & ~jnp.asarray(run.request.speculative)
            after = choose(unproved, run._replace(status=jnp.int32(UNPROVED)), after)
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), after, run)

    def minibatch_step(self, run: Run, gradient: PyTree, occasions: Scalar) -> Run:
        """An Optax step, from the value and gradient on a part with so many occasions."""
        scaled = jax.tree.map(lambda x: x * (run.domain.size / occasions), gradient)
        found, _ = self.evaluation(run.request, scaled)
        point, memory = self.method.moved(self.layout, run.domain, run.memory, found, None)  # type: ignore[attr-defined]
        moved = run._replace(request=run.request._replace(point=point), memory=memory)
        moved = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), moved, run)
        return choose(occasions > 0, moved, run)

    def evaluation(self, request: Request, sums: PyTree) -> tuple[Evaluation, Array | None]:
        layout, point = self.layout, request.point
        prior, slope = jax.value_and_grad(lambda x: _sums.log_prior(layout, x))(point)
        if not self.is_em:
            return Evaluation(
                point, sums[0] + prior, jnp.where(layout.free, sums[1] + slope, 0)
            ), None
        onward = layout.point(maximized(layout.model(point), sums[1], request.step))
        onward = jnp.where(layout.free, onward, point)
        return Evaluation(point, sums[0] + prior, onward), ravel_pytree(sums[1][0])[0]

    @property
    def _windows(self) -> tuple[int, int]:
        """With a whole M-step, and with a shortened one."""
        backtracks = self.is_em and not self.layout.closed_form
        return self.method.window, _BACKTRACKING if backtracks else self.method.window

    def _outlook(self, run: Run, fall: Scalar) -> Scalar:
        """The larger of the recent gain and of all gains to come at their rate of decay.

        A small gain alone proves nothing: EM often creeps, and may speed up again.
        """
        trace, noise = run.recent, run.domain.rounding(run.recent[-1])

        def over(window: int) -> Scalar:
            gain = trace[-1] - trace[-1 - window]
            earlier = trace[-1 - window] - trace[-1 - 2 * window]
            to_come = jnp.where(gain < earlier, gain**2 / (earlier - gain), jnp.inf)
            outlook = jnp.where(gain <= noise / ROUNDING, 0, jnp.maximum(gain, to_come))
            return jnp.where(run.iterations >= window, outlook, jnp.inf)

        whole, shortened = map(over, self._windows)
        outlook = jnp.where(run.request.step == 1, whole, shortened)
        at_best = fall <= (jnp.inf if self.method.hovers else noise)
        return jnp.maximum(outlook, jnp.where(at_best, 0, jnp.nan_to_num(fall, nan=jnp.inf)))


def drive(
    iterate: Callable[[Run], Run], runs: Run, limits: Limits, passes: ArrayLike, record: int = 1
) -> tuple[Run, Float[Array, "*lanes record"]]:
    """Iterate one run, or a stack, for at most `passes` or until none is active.

    Also gives the best value after each of the first `record` passes, or NaN for a run at rest.
    """

    def goes_on(carry: tuple[Array, Run, Array]) -> Array:
        return (carry[0] < passes) & carry[1].is_active(limits).any()

    def advance(carry: tuple[Array, Run, Array]) -> tuple[Array, Run, Array]:
        count, before, trace = carry
        after = iterate(before)
        if before.status.ndim:
            after = jax.vmap(choose)(before.is_active(limits), after, before)
        values = jnp.where(after.iterations > before.iterations, after.recent[..., -1], jnp.nan)
        return count + 1, after, lax.dynamic_update_index_in_dim(trace, values, count, 0)

    blank = jnp.full((record, *runs.status.shape), jnp.nan, runs.recent.dtype)
    _, runs, trace = lax.while_loop(goes_on, advance, vary_together((jnp.int32(0), runs, blank)))
    return runs, jnp.moveaxis(trace, 0, -1)


def falls_short(
    before: Float[Alike, "*lanes"], after: Float[Alike, "*lanes"], tolerance: ArrayLike
) -> Bool[Alike, "*lanes"]:
    """Whether the gain of one EM step shows that a plateau was no maximum."""
    with np.errstate(invalid="ignore"):
        gain, noise = after - before, ROUNDING * np.finfo(before.dtype).eps * abs(before)
    return (gain > _EM_GAIN_AT_A_MAXIMUM) & (gain > tolerance) & (gain > noise)
