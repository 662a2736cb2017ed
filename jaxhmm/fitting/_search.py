"""The search for the best maximum: a race among starts, then a look around the winner."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from jaxhmm.chains import LatentClasses, transitions_of
from jaxhmm.execution import (
    Progress,
    Runs,
    Settings,
    Source,
    compiling_ahead,
    drawn_starts,
    prepare_starts,
)
from jaxhmm.fitting._excerpt import excerpt
from jaxhmm.models import HMM
from jaxhmm.results import Fit, concluded
from jaxhmm.solvers import (
    DROPPED,
    ENDLESS,
    FAILED,
    GIVEN,
    INTERRUPTED,
    ORIGINS,
    RUNNING,
    SAME_MAXIMUM,
    Layout,
    contained,
    has_vanished,
    in_order,
    judged,
    other_histories,
    outcome,
    revived,
    shaken,
    verified,
)

_HEATS = (15, 40)
"""The iterations of accelerated EM at which the worse half of a race is dropped."""
_ROUGH_TOLERANCE = 1e-3
_WORTH_FREEING = 1e-4
_HOPE = 10
"""How many times its gain in the last heat a run may still gain."""
_PATIENCE, _LEADERS, _MOST_ROUNDS = 3, 12, 60
_CHEAP_WORK, _COSTLY_WORK = 2e5, 2e7
_MANY_STARTS = 16
"""A search with fewer starts than this saves passes where it can."""

Nested = Sequence[tuple[HMM, int | None]]
"""Smaller fitted models, each with the state to split, or None for one order higher."""


class Search:
    """Use it inside `source.placement.active`. With `is_given`, one start is the default."""

    def __init__(
        self, model: HMM, source: Source, settings: Settings, progress: Progress, is_given: bool
    ) -> None:
        self._layout = layout = Layout(model)
        self._source, self._settings, self._progress = source, settings, progress
        self._summary = summary = source.summary(layout).checked(layout)
        self._scales, self._rng = summary.scales(layout), np.random.default_rng(settings.seed)
        work = summary.cells * layout.moves
        default = 1 if is_given or layout.states == 1 else _default_starts(work, settings)
        self._size = settings.starts or default
        self._runs = Runs(settings.solver(layout), source, summary, self._size, settings.seed)
        self._origins: list[str] = []

    def fit(self, given: HMM | None, nested: Nested = ()) -> tuple[Fit, list[str]]:
        """The fit, and its grave warnings."""
        unfinished = DROPPED
        try:
            self._climb(given, nested)
        except KeyboardInterrupt:
            if not len(self._runs) or self._runs.state.best.value.max() == -np.inf:
                raise
            unfinished = INTERRUPTED
        layout, summary, settings = self._layout, self._summary, self._settings
        state, origins = self._runs.state, self._origins[: len(self._runs)]
        if (
            origins == [ORIGINS[GIVEN]] * 2
            and state.best.value[1] < state.best.value[0] + _WORTH_FREEING
        ):
            state, origins = jax.tree.map(lambda x: x[:1], state), origins[:1]
        found = outcome(layout, summary, state)
        status = np.where(state.status == RUNNING, DROPPED, state.status)
        if unfinished == INTERRUPTED:
            status[found.winner] = INTERRUPTED
        found = found._replace(scores=found.scores._replace(status=status))
        may_sort = origins[found.winner] != ORIGINS[GIVEN] and summary.is_symmetric(layout)
        may_sort = may_sort and status[found.winner] != FAILED
        sort = partial(in_order, layout, summary.terms.mean)
        found = verified(
            self._runs.solver, found, settings.tolerance, may_sort, sort, self._step_from
        )
        trace, _ = self._runs.traces.of(found.winner[None])
        details = self._source, settings.recursion, self._source.dtype.name
        return concluded(layout, summary, found, origins, trace, *details)

    def compilations(self) -> list[Callable[[], None]]:
        """Return the jobs for `compiling_ahead` that prepare a search from drawn starts."""
        starts = partial(prepare_starts, self._layout, self._summary, self._source)
        return [*self._runs.compilations(self._settings.limits()), starts]

    def _step_from(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        solver = self._runs.solver
        size = self._size if solver.is_em else 1  # So that EM needs no other program.
        checker = (solver.checker or solver)._replace(plan=self._settings.solver(self._layout).plan)
        runs = Runs(checker, self._source, self._summary, size)
        limits = replace(self._settings, max_iterations=1, tolerance=0).limits()
        runs.advance(only := runs.add(point[None]), limits)
        return runs.traces.ends(only)[0], jax.tree.map(lambda x: x[0], runs.state.best.visits)

    def _first_field(self, given: HMM | None, nested: Nested) -> np.ndarray:
        layout = self._layout
        field = [] if given is None else [(layout.point(given), ORIGINS[GIVEN])]
        if self._size > 2:
            field += [(point, "best on a part") for point in self._best_on_a_part()]
        if count := self._size - len(field):
            drawn, codes = drawn_starts(layout, self._summary, self._source, self._rng, count)
            field += zip(drawn, np.array(ORIGINS)[codes].tolist(), strict=True)
        if (
            given is not None
            and self._settings.max_iterations
            and has_vanished(layout, field[0][0])
        ):
            field.append((revived(layout, field[0][0]), ORIGINS[GIVEN]))  # EM cannot leave a 0.
        for smaller, split in nested:
            point = contained(smaller, layout, split)
            noise = self._rng.normal(0, 0.15, len(point)) * layout.free
            nearby = revived(layout, point + layout.from_standard(self._scales, noise), 0.02)
            origin = "lower order" if split is None else f"state {split} split"
            field += [(point, origin), (nearby, origin)]
        points, origins = zip(*field, strict=True)
        return self._entered(np.array(points), origins)

    def _best_on_a_part(self) -> np.ndarray:
        layout, source, none = self._layout, self._source, np.zeros((0, self._layout.size))
        if source.data is None or not source.resident or source.placement.distributed:
            return none
        chain = layout.template.chain
        if transitions_of(chain).occasions or isinstance(chain, LatentClasses):
            return none
        if not (part := excerpt(source.data)):
            return none
        settings = replace(self._settings, starts=None, batch_size=None)
        source = Source(part, source.placement, None, source.dtype)
        if not source.summary(layout).is_usable(layout):
            return none
        search = Search(layout.template, source, settings, self._progress, False)
        search._climb(None, ())
        return revived(layout, search._runs.state.best.point[search._leaders(2)].astype(float))

    def _climb(self, given: HMM | None, nested: Nested) -> None:
        with compiling_ahead() as start:
            start(*self._runs.compilations(self._settings.limits()))
            field = self._first_field(given, nested)
        self._race(field)
        if self._size > 1 and self._runs.state.status[self._ranked()[0]] != FAILED:
            self._look_around()
        if self._size == 1:  # A given start must end before its freed twin is judged against it.
            self._runs.advance(field[:1], self._settings.limits(), self._progress)
        # The lead may change hands, if the leader turns out to collapse.
        while self._runs.state.status[leader := self._ranked()[:1]] == RUNNING:
            self._runs.advance(leader, self._settings.limits(), self._progress)

    def _look_around(self) -> None:
        """Restart near the best fits until that stops paying. Agreement ends it sooner."""
        layout, rng, state = self._layout, self._rng, self._runs.state
        done = ~state.is_active(self._settings.limits(ENDLESS, _ROUGH_TOLERANCE))
        agree = abs(state.best.value[done] - state.best.value[self._ranked()[0]]) < SAME_MAXIMUM
        is_settled = agree.sum() > 0.75 * done.sum() or not done.any()
        patience = 1 if self._size < _MANY_STARTS else _PATIENCE * (1 + (layout.order > 1))
        patience = 0 if is_settled else patience
        examined, idle = -np.inf, 0
        for _ in range(_MOST_ROUNDS):
            best, leaders = self._runs.state.best, self._leaders(_LEADERS)
            if abs(best.value[leaders[0]] - examined) > SAME_MAXIMUM:
                if idle and patience > 1:  # Where shaking has paid, more maxima are likely.
                    patience += _PATIENCE
                examined, idle = best.value[leaders[0]], 0
                points = other_histories(layout, best.point[leaders[0]], self._size - 1, rng)
                self._race(self._entered(points, ["other initial history"] * len(points)))
            elif idle < patience:
                # The best has most offspring, and the others keep the search wide.
                parents = np.take(leaders, (len(leaders) * rng.random(self._size) ** 2).astype(int))
                idle, points = idle + 1, shaken(layout, self._scales, best.point[parents], rng)
                self._race(self._entered(points, ["shaken"] * self._size))
            else:
                return

    def _leaders(self, count: int) -> list[int]:
        values = self._runs.state.best.value
        leaders: list[int] = []
        for run in self._ranked():
            if values[run] > -np.inf and (
                not leaders or values[leaders[-1]] - values[run] > 10 * SAME_MAXIMUM
            ):
                leaders.append(run)
        return leaders[:count]

    def _entered(self, points: np.ndarray, origins: Sequence[str]) -> np.ndarray:
        self._origins += origins
        return self._runs.add(points)

    def _race(self, field: np.ndarray) -> None:
        settings = self._settings
        pace = 6 if settings.optimizer not in ("em", "lbfgs") else 1 if settings.accelerate else 4
        finalists = _MANY_STARTS if self._runs.width > 1 else 2  # Runs side by side are cheap.
        for heat in _HEATS:
            before = self._runs.state.best.value
            self._runs.advance(
                field, settings.limits(pace * heat, _ROUGH_TOLERANCE), self._progress
            )
            field = self._ranked(field)[: max(len(field) // 2, finalists)]
        limit = pace * _HEATS[-1]
        while self._runs.state.is_active(settings.limits(ENDLESS, _ROUGH_TOLERANCE))[field].any():
            values, limit = self._runs.state.best.value, min(2 * limit, ENDLESS)
            if self._size < _MANY_STARTS:  # Passes are dear, so a run that cannot catch up goes.
                with np.errstate(invalid="ignore"):
                    reach = values + _HOPE * (values - before)
                field = field[~(reach[field] < values[self._ranked()[0]])]
            before, until = values, limit if self._size < _MANY_STARTS else ENDLESS
            self._runs.advance(field, settings.limits(until, _ROUGH_TOLERANCE), self._progress)

    def _ranked(self, among: np.ndarray | None = None) -> np.ndarray:
        """The runs' numbers, best first."""
        among = np.arange(len(self._runs)) if among is None else among
        best = jax.tree.map(lambda x: x[among], self._runs.state.best)
        return among[np.lexsort((-best.value, ~judged(self._layout, self._summary, best)[1]))]


def _default_starts(work: float, settings: Settings) -> int:
    count = 32 if work <= _CHEAP_WORK else 8 if work <= _COSTLY_WORK else 4
    if settings.optimizer == "em":
        return count
    return min(count, 4 if settings.batch_size else _MANY_STARTS)
