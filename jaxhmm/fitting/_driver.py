"""The one loop that every fit runs in, and its stopping rule."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxhmm.fitting._em_walk import em_walk
from jaxhmm.fitting._layout import Scales
from jaxhmm.fitting._objective import Evaluation, Objective, Request
from jaxhmm.fitting._settings import Settings
from jaxhmm.models import ROUNDING

CONVERGED, CAPPED, STALLED, FAILED = "converged", "max_iterations", "stalled", "failed"
INTERRUPTED, DROPPED = "interrupted", "dropped"
GIVEN = "given"
"""The origin of the user's own start, whose states keep their numbers."""
_BACKTRACKING = 32
"""More passes than it takes to shorten a numerical M-step all the way."""


class Run:
    """One start on its way up. An iteration is one pass over the data after the first."""

    def __init__(
        self,
        objective: Objective,
        settings: Settings,
        scales: Scales,
        size: float,
        start: np.ndarray,
        origin: str,
        member: int = 0,
    ) -> None:
        self.origin, self.member, self.scales = origin, member, scales
        self.status: str | None = None
        self.best = Evaluation(start, -np.inf, -np.inf, start, None)
        self.trace: list[float] = []
        self._settings, self._size = settings, size
        self._epsilon = float(np.finfo(objective.source.dtype).eps)
        self._fall = 0.0
        optimizer = settings.optimizer
        if optimizer == "em":
            self._window = 9 if settings.accelerate else 3
            self._walk = em_walk(objective, scales, start, settings.accelerate, self._rounding)
        else:
            # Importing Optax is a noticeable part of a first fit, which EM need not pay.
            from jaxhmm.fitting._gradient_walks import lbfgs_walk, optax_walk

            if optimizer == "lbfgs":
                self._window, self._walk = 15, lbfgs_walk(scales, start, size)
            else:
                self._window = 10 if settings.batch_size else 100
                self._walk = optax_walk(optimizer, objective, scales, start, size, settings.seed)
        self._ask(next(self._walk))

    @property
    def iterations(self) -> int:
        return max(len(self.trace) - 1, 0)

    def take(self, evaluation: Evaluation) -> None:
        value, best = evaluation.value, self.best.value
        self._fall = best - value
        # Among equals the latest is best: the parameters settle later than the objective does.
        if abs(value) < np.inf and (value >= best or self._fall <= self._rounding(best) / ROUNDING):
            self.best = evaluation
        self.trace.append(max(self.best.value, self.trace[-1]) if self.trace else self.best.value)
        if self.best.value == -np.inf:
            self.status = FAILED
        elif self.settled(self._settings.tolerance):
            self.status = CONVERGED
        elif self.iterations >= self._settings.max_iterations:
            self.status = CAPPED
        else:
            try:
                self._ask(self._walk.send(evaluation))
            except StopIteration:
                is_noise = self._fall <= max(self._settings.tolerance, 100 * self._rounding(best))
                self.status = CONVERGED if is_noise else STALLED

    def _ask(self, request: Request) -> None:
        left = self._settings.max_iterations + 1 - len(self.trace)
        self.request = request if request.ahead <= left else request._replace(ahead=left)

    def settled(self, tolerance: float) -> bool:
        """Whether the recent gain, and all gains to come at their rate of decay, are negligible.

        A small gain alone proves nothing: EM often creeps, and may speed up again.
        """
        trace, window = self.trace, self._window if self.request.step == 1 else _BACKTRACKING
        if not tolerance or len(trace) <= window or not self._fall <= max(tolerance, self._slack):
            return False
        recent = trace[-1] - trace[-1 - window]
        if recent <= self._rounding(trace[-1]) / ROUNDING:
            return True
        earlier = trace[-1 - window] - trace[max(-1 - 2 * window, -len(trace))]
        return recent < min(tolerance, earlier) and recent**2 / (earlier - recent) < tolerance

    @property
    def _slack(self) -> float:
        """An Optax optimizer hovers below its best point. Other walks must be at theirs."""
        return (
            self._rounding(self.trace[-1])
            if self._settings.optimizer in ("em", "lbfgs")
            else np.inf
        )

    def _rounding(self, value: float) -> float:
        return ROUNDING * self._epsilon * (abs(value) + self._size)


def drive(
    objective: Objective,
    settings: Settings,
    runs: Sequence[Run],
    report: Callable[[Sequence[Run]], None],
    pause: Callable[[Run], Any] = lambda run: False,
) -> None:
    """Advance the runs together until each has ended or should pause."""
    em = settings.optimizer == "em"
    active = list(runs)
    while active := [run for run in active if run.status is None and not pause(run)]:
        requests, members = [run.request for run in active], [run.member for run in active]
        with np.errstate(all="ignore"):  # A wild point is rejected by its value.
            for run, evaluation in zip(
                active, objective.evaluate(em, requests, members), strict=True
            ):
                run.take(evaluation)
        report(runs)
