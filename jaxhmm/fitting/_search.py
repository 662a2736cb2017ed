"""The search for the best maximum: a race among starts, then a look around the winner."""

import itertools
from collections.abc import Iterable, Sequence
from functools import partial

import jax
import numpy as np

from jaxhmm.fitting import _neighbours
from jaxhmm.fitting._ahead import AheadObjective
from jaxhmm.fitting._diagnosis import rank
from jaxhmm.fitting._driver import DROPPED, FAILED, GIVEN, INTERRUPTED, Run, drive
from jaxhmm.fitting._layout import Layout
from jaxhmm.fitting._progress import Progress
from jaxhmm.fitting._settings import Settings
from jaxhmm.fitting._source import Source
from jaxhmm.fitting._starts import starts
from jaxhmm.fitting._survey import Survey
from jaxhmm.models import HMM

SAME_MAXIMUM = 0.01
"""Two scores this close count as one maximum."""

_LANES = 16
_HEATS = (15, 40)
"""The iterations of accelerated EM at which the worse half of a race is dropped."""
_ROUGH_TOLERANCE = 1e-3
_MOST_ROUNDS = 30
_CHEAP_WORK, _COSTLY_WORK = 2e5, 2e7


class Search:
    def __init__(
        self,
        layout: Layout,
        source: Source,
        survey: Survey,
        settings: Settings,
        progress: Progress,
        given: bool,
    ) -> None:
        self.layout, self.survey, self.settings, self._progress = layout, survey, settings, progress
        self.scales = survey.scales(layout)
        self.runs: list[Run] = []
        self._rng = np.random.default_rng(settings.seed)
        model = layout.template
        work = survey.cells * layout.histories * model.states
        self.size = settings.starts or (
            1 if given or model.states == 1 else _default_starts(work, settings)
        )
        few_lanes = survey.lanes < _LANES and survey.cells * layout.histories <= 2**19
        side_by_side = (
            self.size > 1
            and not settings.batch_size
            and (few_lanes or survey.cells <= 2**11 or not (jax.default_backend() == "cpu"))
        )
        self.objective = AheadObjective(
            layout, source, settings.recursion, _LANES if side_by_side else 1
        )

    @property
    def best(self) -> Run:
        return max(self.runs, key=self._rank)

    def run(self, given: HMM | None, contained: Sequence[tuple[HMM, int | None]] = ()) -> None:
        """`contained` holds smaller fitted models, each with the state to split, or None."""
        try:
            self._climb(given, contained)
        except KeyboardInterrupt:
            if not any(run.trace for run in self.runs):
                raise
            self.best.status = INTERRUPTED
        for run in self.runs:
            run.status = run.status or DROPPED

    def _climb(self, given: HMM | None, contained: Sequence[tuple[HMM, int | None]]) -> None:
        layout = self.layout
        points = [] if given is None else [(layout.vector(given), GIVEN)]
        supply = starts(layout, self.survey, self.scales, self._rng)
        points += itertools.islice(supply, self.size - len(points))
        for smaller, split in contained:
            point = _neighbours.contained(smaller, layout, split)
            origin = "lower order" if split is None else f"state {split} split"
            jitter = self.scales.coordinates.vector(
                self._rng.normal(0, 0.15, len(point)) * layout.free
            )
            points += [
                (point, origin),
                (layout.vector(_neighbours.revived(layout.model(point + jitter), 0.02)), origin),
            ]
        self._race(points)
        if self.size > 1 and self.best.status != FAILED:
            self._look_around()
        # The lead may change hands, if the leader turns out to collapse.
        while (leader := self.best).status is None:
            drive(self.objective, self.settings, [leader], self._progress)

    def _look_around(self) -> None:
        """Restart near the best fits until that stops paying. Agreement ends it sooner."""
        layout, rng = self.layout, self._rng
        finished = [run for run in self.runs if self._is_done(run)]
        agreed = np.mean(
            [abs(run.best.value - self.best.best.value) < SAME_MAXIMUM for run in finished]
            or [True]
        )
        patience = 0 if agreed > 0.75 else 1 if self.size < _LANES else 3
        examined, idle = -np.inf, 0
        for _ in range(_MOST_ROUNDS):
            best = self.best.best
            if abs(best.value - examined) > SAME_MAXIMUM:
                examined, idle = best.value, 0
                others = _neighbours.other_histories(layout.model(best.point), self.size - 1, rng)
                self._race((layout.vector(model), "other initial history") for model in others)
            elif idle < patience:
                idle, leaders = idle + 1, [layout.model(run.best.point) for run in self._leaders(4)]
                self._race(
                    (
                        _neighbours.shaken(layout, self.scales, leaders[i % len(leaders)], rng),
                        "shaken",
                    )
                    for i in range(self.size)
                )
            else:
                return

    def _leaders(self, count: int) -> list[Run]:
        leaders: list[Run] = []
        for run in sorted(self.runs, key=self._rank, reverse=True):
            if not leaders or leaders[-1].best.value - run.best.value > 10 * SAME_MAXIMUM:
                leaders.append(run)
        return [run for run in leaders[:count] if run.status != FAILED]

    def _race(self, points: Iterable[tuple[np.ndarray, str]]) -> None:
        arguments = self.objective, self.settings, self.scales, self.survey.occasions
        field = [Run(*arguments, point, origin) for point, origin in points]
        self.runs += field
        optimizer, width = self.settings.optimizer, self.objective.width
        pace = 6 if optimizer not in ("em", "lbfgs") else 1 if self.settings.accelerate else 4
        for limit in (*(pace * heat for heat in _HEATS), np.inf):
            drive(self.objective, self.settings, field, self._progress, partial(self._rests, limit))
            # Dropping more than that would only leave lanes empty.
            field = sorted(field, key=self._rank, reverse=True)[: max(len(field) // 2, width, 2)]

    def _rests(self, limit: float, run: Run) -> bool:
        return run.iterations >= limit or self._is_done(run)

    def _is_done(self, run: Run) -> bool:
        return run.status is not None or run.settled(_ROUGH_TOLERANCE)

    def _rank(self, run: Run) -> tuple[bool, float]:
        return rank(self.layout, self.scales, run.best)


def _default_starts(work: float, settings: Settings) -> int:
    count = 32 if work <= _CHEAP_WORK else 8 if work <= _COSTLY_WORK else 4
    return count if settings.optimizer == "em" else min(count, 4 if settings.batch_size else _LANES)
