"""EM, plain or accelerated by SQUAREM (Varadhan and Roland 2008).

A jump is kept only if it, or the EM step after it, is no worse than the point it left.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from jaxhmm._tracing import choose, namespace
from jaxhmm.models import SHRINK, SMALLEST_STEP
from jaxhmm.parameters import finite_log
from jaxhmm.solvers._layout import Layout
from jaxhmm.solvers._method import Domain, Evaluation, Move, Objective, Point, Request, Scalar

# What is being evaluated: the point to go on from, an EM step, a jump, or the step after a jump.
_HERE, _STEP, _JUMP, _LANDING = range(4)
_GROWTH = 4.0
_SMALLEST_SHARE = 0.1
"""A jump never shrinks the root of a probability by more than this, since EM cannot leave 0."""


class _Jumping(NamedTuple):
    landed: Evaluation
    length: Scalar
    reach: Scalar
    """The longest jump allowed."""


class _Memory(NamedTuple):
    phase: Int[Array, ""]
    here: Evaluation
    step: Scalar
    jumping: _Jumping | None


@dataclass(frozen=True)
class EM:
    accelerate: bool = True
    hovers = needs_objective = False

    @property
    def window(self) -> int:
        return 9 if self.accelerate else 3

    def init(self, start: Point) -> _Memory:
        xp, stack = namespace(start), start.shape[:-1]
        pending, one = Evaluation.pending(start), xp.ones(stack, start.dtype)
        jumping = _Jumping(pending, one, _GROWTH * one) if self.accelerate else None
        return _Memory(xp.full(stack, _HERE, "int32"), pending, one, jumping)

    def step(
        self,
        layout: Layout,
        domain: Domain,
        memory: _Memory,
        found: Evaluation,
        objective: Objective | None,
    ) -> Move:
        phase, before, step, jumping = memory
        found = found._replace(onward=domain.bounded(found.onward))
        rose = (phase == _STEP) & (found.value >= before.value - domain.rounding(before.value))
        fell = (phase == _STEP) & ~rose
        here = choose((phase == _HERE) | rose, found, before)
        # After a fall, the same point is evaluated again with a shorter M-step.
        step = jnp.where(fell, step * SHRINK, jnp.where(rose, jnp.minimum(1, 2 * step), step))
        after, point = jnp.where(fell, _HERE, _STEP), jnp.where(fell, here.point, here.onward)

        if jumping is not None:
            lands = (phase == _JUMP) & jnp.isfinite(found.value)
            judged = (phase >= _JUMP) & ~lands
            better = (phase == _JUMP) | (found.value >= jumping.landed.value)
            landed = choose(better, found, jumping.landed)
            kept = judged & (landed.value >= here.value)
            here = choose(kept, landed, here)
            grown = jumping.reach * jnp.where(jumping.length == jumping.reach, _GROWTH, 1)
            reach = jnp.where(kept, grown, jnp.maximum(2, jumping.length / _GROWTH))
            reach = jnp.where(judged, reach, jumping.reach)

            target, length = _jump(layout, domain, reach, before.point, found.point, found.onward)
            jumps = rose & (length > 1)
            jumping = _Jumping(landed, jnp.where(jumps, length, jumping.length), reach)
            after = jnp.where(jumps, _JUMP, jnp.where(lands, _LANDING, after))
            point = jnp.where(jumps, target, jnp.where(lands | kept, landed.onward, point))

        speculative = (after >= _JUMP) | ((step == 1) & (not layout.closed_form))
        ended = fell & ((step < SMALLEST_STEP) | layout.closed_form)
        return Move(Request(point, step, speculative), _Memory(after, here, step, jumping), ended)


def _jump(layout: Layout, domain: Domain, reach: Scalar, *points: Point) -> tuple[Point, Scalar]:
    """Extrapolate three EM iterates.

    Probabilities go by their square roots. There every value is valid, distance is Fisher's, and
    one that is on its way to 0 converges like any other instead of running off to -inf.
    """
    stacked, roots = jnp.stack(points), layout.may_vanish
    standard = layout.to_standard(domain.scales, stacked)
    first, second, third = jnp.where(roots, jnp.exp(jnp.where(roots, stacked, 0) / 2), standard)
    move, bend = second - first, third - 2 * second + first
    ratio = (move**2).sum() / jnp.maximum((bend**2).sum(), jnp.finfo(bend.dtype).tiny)
    length = jnp.minimum(reach, jnp.sqrt(ratio))
    target = first + 2 * length * move + length**2 * bend
    logs = finite_log(jnp.maximum(target, _SMALLEST_SHARE * third) ** 2)
    target = jnp.where(roots, logs, layout.from_standard(domain.scales, target))
    moves = layout.free & (points[0] != points[2])
    return jnp.where(moves, domain.bounded(target), points[0]), length
