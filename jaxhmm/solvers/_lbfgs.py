"""Optax's L-BFGS directions, with a weak Wolfe search that keeps within the bounds.

Optax's own line search needs all the data inside one program, and knows no bounds.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Bool, Int

from jaxhmm._tracing import choose
from jaxhmm.solvers._layout import Layout
from jaxhmm.solvers._method import Domain, Evaluation, Move, Objective, Point, Request, Scalar

_DIRECTIONS = optax.scale_by_lbfgs(memory_size=30)
_TRIALS = 30
_LONGEST_MOVE = 4.0
_DECREASE, _CURVATURE = 1e-4, 0.9


class _Line(NamedTuple):
    origin: Evaluation
    direction: Point
    longest: Scalar
    steepest: Bool[Array, ""]
    """Whether the direction owes nothing to earlier ones."""
    history: optax.OptState


class _Memory(NamedTuple):
    line: _Line
    best: Evaluation
    """The furthest point of the line that rose enough, at length `short`."""
    short: Scalar
    length: Scalar
    long: Scalar
    trials: Int[Array, ""]


@dataclass(frozen=True)
class LBFGS:
    window = 15
    hovers = needs_objective = False

    def init(self, start: Point) -> _Memory:
        pending, zero = Evaluation.pending(start), jnp.zeros((), start.dtype)
        line = _Line(pending, 0 * start, zero, jnp.bool_(False), _DIRECTIONS.init(start))
        return _Memory(line, pending, zero, zero, zero, jnp.int32(_TRIALS))

    def step(
        self,
        layout: Layout,
        domain: Domain,
        memory: _Memory,
        found: Evaluation,
        objective: Objective | None,
    ) -> Move:
        line, best, short, length, long, trials = memory
        origin, first = line.origin, line.origin.value == -jnp.inf
        expected = (origin.onward * (found.point - origin.point)).sum()
        rose = found.value > origin.value + _DECREASE * expected
        best = choose(rose | first, found, best)
        short, long = jnp.where(rose, length, short), jnp.where(rose, long, length)
        slopes = [(end.onward * line.direction).sum() for end in (origin, found)]
        flat = rose & ((slopes[1] <= _CURVATURE * slopes[0]) | (length >= line.longest))
        over = flat | (trials + 1 >= _TRIALS) | ~(slopes[0] > 0)
        length = jnp.where(
            long == jnp.inf, jnp.minimum(3 * length, line.longest), (short + long) / 2
        )

        ended = over & (short == 0) & line.steepest
        history = choose(short == 0, _DIRECTIONS.init(best.point), line.history)
        turned = _line(layout, domain, best, history, short == 0)
        zero, most = 0 * short, jnp.minimum(1, turned.longest)
        memory = choose(
            over,
            _Memory(turned, best, zero, most, zero + jnp.inf, 0 * trials),
            _Memory(line, best, short, length, long, trials + 1),
        )
        point = memory.line.origin.point + memory.length * memory.line.direction
        return Move(Request(domain.bounded(point)), memory, ended)


def _line(
    layout: Layout, domain: Domain, here: Evaluation, history: optax.OptState, steepest: Array
) -> _Line:
    scales = domain.scales
    blocked = jnp.where(here.onward < 0, here.point <= scales.lower, here.point >= scales.upper)
    gradient = jnp.where(blocked, 0, here.onward)
    slope = -layout.standard_gradient(scales, gradient) / domain.size
    direction, history = _DIRECTIONS.update(slope, history, layout.to_standard(scales, here.point))
    direction = jnp.where(blocked | ~layout.free, 0, -jnp.asarray(direction))
    longest = _LONGEST_MOVE / jnp.maximum(abs(direction).max(), jnp.finfo(slope.dtype).eps ** 4)
    direction = layout.from_standard(scales, direction)
    return _Line(here._replace(onward=gradient), direction, longest, steepest, history)
