"""The EM algorithm, plain or accelerated by SQUAREM (Varadhan and Roland 2008).

SQUAREM extrapolates from three successive EM iterates, which is called a *jump* here. A jump is
kept only if it, or the EM step after it, is no worse than the point that it left.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from jaxhmm._tracing import namespace, tree_where
from jaxhmm.models import SMALLEST_STEP, STEP_SHRINK_FACTOR
from jaxhmm.parameters import finite_log
from jaxhmm.solvers._layout import Layout
from jaxhmm.solvers._method import Domain, Evaluation, Objective, Point, Request, Scalar, StepResult

# The phase says what is being evaluated: the current point, the EM step from it, a jump, or the EM
# step after a jump.
_HERE, _STEP, _JUMP, _LANDING = range(4)
_GROWTH = 4.0
"""The factor by which the limit on a jump's length grows or shrinks."""
_SMALLEST_SHARE = 0.1
"""A jump keeps at least this share of a probability's square root, since EM cannot leave 0."""


class _Squarem(NamedTuple):
    """The state of SQUAREM."""

    landed: Evaluation
    """The better of the latest jump and the EM step after it."""
    length: Scalar
    reach: Scalar
    """The limit on the length of the next jump."""


class _State(NamedTuple):
    phase: Int[Array, ""]
    here: Evaluation
    """The latest point that was accepted."""
    step: Scalar
    """The step size of a numerical M-step, which is 1 for a full step."""
    jumping: _Squarem | None


@dataclass(frozen=True)
class EM:
    """EM as a `Method`. With `accelerate`, it tries SQUAREM jumps between its steps."""

    accelerate: bool = True
    may_end_below_best = needs_objective = False

    @property
    def window(self) -> int:
        return 9 if self.accelerate else 3

    def init(self, start: Point) -> _State:
        xp, stack = namespace(start), start.shape[:-1]
        pending, one = Evaluation.pending(start), xp.ones(stack, start.dtype)
        jumping = _Squarem(pending, one, _GROWTH * one) if self.accelerate else None
        return _State(xp.full(stack, _HERE, "int32"), pending, one, jumping)

    def step(
        self,
        layout: Layout,
        domain: Domain,
        optimizer_state: _State,
        found: Evaluation,
        objective: Objective | None,
    ) -> StepResult:
        phase, before, step, jumping = optimizer_state
        found = found._replace(ascent=domain.bounded(found.ascent))
        rose = (phase == _STEP) & (
            found.value >= before.value - domain.rounding_error(before.value)
        )
        fell = (phase == _STEP) & ~rose
        here = tree_where((phase == _HERE) | rose, found, before)
        # After a fall, the same point is evaluated again with a shorter M-step.
        step = jnp.where(
            fell, step * STEP_SHRINK_FACTOR, jnp.where(rose, jnp.minimum(1, 2 * step), step)
        )
        after, point = jnp.where(fell, _HERE, _STEP), jnp.where(fell, here.point, here.ascent)

        if jumping is not None:
            lands = (phase == _JUMP) & jnp.isfinite(found.value)
            jump_over = (phase >= _JUMP) & ~lands
            better = (phase == _JUMP) | (found.value >= jumping.landed.value)
            landed = tree_where(better, found, jumping.landed)
            kept = jump_over & (landed.value >= here.value)
            here = tree_where(kept, landed, here)
            grown = jumping.reach * jnp.where(jumping.length == jumping.reach, _GROWTH, 1)
            reach = jnp.where(kept, grown, jnp.maximum(2, jumping.length / _GROWTH))
            reach = jnp.where(jump_over, reach, jumping.reach)

            target, length = _jump(layout, domain, reach, before.point, found.point, found.ascent)
            jumps = rose & (length > 1)
            jumping = _Squarem(landed, jnp.where(jumps, length, jumping.length), reach)
            after = jnp.where(jumps, _JUMP, jnp.where(lands, _LANDING, after))
            point = jnp.where(jumps, target, jnp.where(lands | kept, landed.ascent, point))

        speculative = (after >= _JUMP) | ((step == 1) & (not layout.closed_form))
        ended = fell & ((step < SMALLEST_STEP) | layout.closed_form)
        return StepResult(
            Request(point, step, speculative), _State(after, here, step, jumping), ended
        )


def _jump(layout: Layout, domain: Domain, reach: Scalar, *points: Point) -> tuple[Point, Scalar]:
    """Return SQUAREM's extrapolation of three EM iterates, and its step length.

    Probabilities are extrapolated as square roots. On that scale every value is valid, distance is
    the Fisher metric, and a probability that tends to 0 converges like any other, whereas its
    logarithm would run off to -inf.
    """
    stacked, as_root = jnp.stack(points), layout.may_vanish
    standard = layout.to_standard(domain.scales, stacked)
    first, second, third = jnp.where(as_root, jnp.exp(jnp.where(as_root, stacked, 0) / 2), standard)
    move, curvature = second - first, third - 2 * second + first
    ratio = (move**2).sum() / jnp.maximum((curvature**2).sum(), jnp.finfo(curvature.dtype).tiny)
    length = jnp.minimum(reach, jnp.sqrt(ratio))
    target = first + 2 * length * move + length**2 * curvature
    logs = finite_log(jnp.maximum(target, _SMALLEST_SHARE * third) ** 2)
    target = jnp.where(as_root, logs, layout.from_standard(domain.scales, target))
    moves = layout.free & (points[0] != points[2])
    return jnp.where(moves, domain.bounded(target), points[0]), length
