"""L-BFGS: Optax's directions, with a weak Wolfe line search that keeps within the bounds.

Optax's own line search needs all the data inside one program, and does not support bounds.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Bool, Int

from jaxhmm._tracing import tree_where
from jaxhmm.solvers._layout import Layout
from jaxhmm.solvers._method import Domain, Evaluation, Objective, Point, Request, Scalar, StepResult

_DIRECTIONS = optax.scale_by_lbfgs(memory_size=30)
_TRIALS = 30
"""The most points that one line search evaluates."""
_LONGEST_MOVE = 4.0
"""The most that one line search changes any entry, in standard form."""
_DECREASE, _CURVATURE = 1e-4, 0.9
"""The constants of the two Wolfe conditions."""


class _Line(NamedTuple):
    """The line that is being searched."""

    origin: Evaluation
    direction: Point
    longest: Scalar
    """The limit on the step length."""
    steepest: Bool[Array, ""]
    """Whether the direction is that of steepest ascent, with no history behind it."""
    history: optax.OptState


class _State(NamedTuple):
    """The state of a line search, which brackets the step length between `short` and `long`."""

    line: _Line
    best: Evaluation
    """The furthest point on the line that met the Armijo condition. It is at length `short`."""
    short: Scalar
    length: Scalar
    """The step length that is being evaluated."""
    long: Scalar
    trials: Int[Array, ""]


@dataclass(frozen=True)
class LBFGS:
    """L-BFGS as a `Method`. Each iteration evaluates one trial point of a line search."""

    window = 15
    may_end_below_best = needs_objective = False

    def init(self, start: Point) -> _State:
        pending, zero = Evaluation.pending(start), jnp.zeros((), start.dtype)
        line = _Line(pending, 0 * start, zero, jnp.bool_(False), _DIRECTIONS.init(start))
        return _State(line, pending, zero, zero, zero, jnp.int32(_TRIALS))

    def step(
        self,
        layout: Layout,
        domain: Domain,
        optimizer_state: _State,
        found: Evaluation,
        objective: Objective | None,
    ) -> StepResult:
        line, best, short, length, long, trials = optimizer_state
        origin, first = line.origin, line.origin.value == -jnp.inf
        expected = (origin.ascent * (found.point - origin.point)).sum()
        rose = found.value > origin.value + _DECREASE * expected
        best = tree_where(rose | first, found, best)
        short, long = jnp.where(rose, length, short), jnp.where(rose, long, length)
        slopes = [(end.ascent * line.direction).sum() for end in (origin, found)]
        flat = rose & ((slopes[1] <= _CURVATURE * slopes[0]) | (length >= line.longest))
        search_over = flat | (trials + 1 >= _TRIALS) | ~(slopes[0] > 0)
        length = jnp.where(
            long == jnp.inf, jnp.minimum(3 * length, line.longest), (short + long) / 2
        )

        ended = search_over & (short == 0) & line.steepest
        history = tree_where(short == 0, _DIRECTIONS.init(best.point), line.history)
        next_line = _next_line(layout, domain, best, history, short == 0)
        zero, most = 0 * short, jnp.minimum(1, next_line.longest)
        optimizer_state = tree_where(
            search_over,
            _State(next_line, best, zero, most, zero + jnp.inf, 0 * trials),
            _State(line, best, short, length, long, trials + 1),
        )
        point = (
            optimizer_state.line.origin.point
            + optimizer_state.length * optimizer_state.line.direction
        )
        return StepResult(Request(domain.bounded(point)), optimizer_state, ended)


def _next_line(
    layout: Layout, domain: Domain, here: Evaluation, history: optax.OptState, steepest: Array
) -> _Line:
    """Begin a line search from `here`, leaving out the entries that press against a bound."""
    scales = domain.scales
    blocked = jnp.where(here.ascent < 0, here.point <= scales.lower, here.point >= scales.upper)
    gradient = jnp.where(blocked, 0, here.ascent)
    slope = -layout.standard_gradient(scales, gradient) / domain.size
    direction, history = _DIRECTIONS.update(slope, history, layout.to_standard(scales, here.point))
    direction = jnp.where(blocked | ~layout.free, 0, -jnp.asarray(direction))
    longest = _LONGEST_MOVE / jnp.maximum(abs(direction).max(), jnp.finfo(slope.dtype).eps ** 4)
    direction = layout.from_standard(scales, direction)
    return _Line(here._replace(ascent=gradient), direction, longest, steepest, history)
