"""EM as a walk: a generator that yields each point to evaluate, and is sent its evaluation."""

from collections.abc import Callable, Generator

import numpy as np

from jaxhmm.fitting._layout import Layout, Scales
from jaxhmm.fitting._objective import Evaluation, Objective, Request
from jaxhmm.models import SHRINK, SMALLEST_STEP
from jaxhmm.parameters import finite_log

Walk = Generator[Request, Evaluation, None]

_GROWTH = 4.0
_SMALLEST_SHARE = 0.1
"""A jump never shrinks the root of a probability by more than this, since EM cannot leave 0."""


def em_walk(
    objective: Objective, scales: Scales, start: np.ndarray, accelerate: bool, rounding: Callable
) -> Walk:
    """Ends only if no step can raise the objective.

    Acceleration is SQUAREM (Varadhan and Roland 2008). A jump is kept only if it, or the EM step
    after it, is no worse than the point it left.
    """
    lower, upper = np.minimum(scales.lower, start), np.maximum(scales.upper, start)
    layout, run = (
        objective.layout,
        min(objective.most_ahead, 2) if accelerate else objective.most_ahead,
    )
    closed_form, step, reach = layout.closed_form, 1.0, _GROWTH

    def bounded(point: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(point, lower), upper)

    here = yield Request(start, ahead=run)
    while True:
        point = bounded(here.onward)
        ahead = run if run > 2 and (point == here.onward).all() else 1
        after = yield Request(point, step, not closed_form and step == 1, ahead)
        if not after.value >= here.value - rounding(here.value):
            step *= SHRINK
            if closed_form or step < SMALLEST_STEP:
                return
            here = yield Request(here.point, step)
            continue
        before, here, step = here, after, min(1.0, 2 * step)
        if not accelerate:
            continue
        point, length = _jump(layout, scales, reach, before.point, here.point, bounded(here.onward))
        if length <= 1:
            continue
        landed = yield Request(bounded(point), step, speculative=True, ahead=run)
        if np.isfinite(landed.value):
            settled = yield Request(bounded(landed.onward), step, speculative=True)
            landed = settled if settled.value >= landed.value else landed
        if landed.value >= here.value:
            here, reach = landed, reach * (_GROWTH if length == reach else 1)
        else:
            reach = max(2.0, length / _GROWTH)


def _jump(
    layout: Layout, scales: Scales, reach: float, *points: np.ndarray
) -> tuple[np.ndarray, float]:
    """Extrapolate three EM iterates.

    Probabilities go by their square roots. There every value is valid, distance is Fisher's, and
    one that is on its way to 0 converges like any other instead of running off to -inf.
    """
    stacked, roots = np.array(points), layout.may_vanish
    plain = [scales.coordinates.of(point) for point in points]
    first, second, third = np.where(roots, np.exp(np.where(roots, stacked, 0) / 2), plain)
    move, bend = second - first, third - 2 * second + first
    length = min(reach, float(np.sqrt(move @ move / max(bend @ bend, 1e-300))))
    target = first + 2 * length * move + length**2 * bend
    logs = finite_log(np.maximum(target, _SMALLEST_SHARE * third) ** 2)
    return np.where(roots, logs, scales.coordinates.vector(target)), length
