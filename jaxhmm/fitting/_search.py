"""The search for the best maximum of the likelihood.

Many starts run in a *race*: they advance in stages, and the worse runs are dropped after each
stage. The search then restarts near the best runs, and finally takes the best one to full
convergence.
"""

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
    draw_starts_on_host,
    prepare_starts,
)
from jaxhmm.fitting._excerpt import excerpt
from jaxhmm.models import HMM
from jaxhmm.results import Fit, concluded
from jaxhmm.solvers import (
    DROPPED,
    FAILED,
    GIVEN,
    INTERRUPTED,
    NO_LIMIT,
    ORIGINS,
    RUNNING,
    SAME_MAXIMUM,
    Layout,
    choose_winner,
    confirm_and_sort,
    embed_in_larger_model,
    find_collapsed,
    has_zero_probability,
    lift_zero_probabilities,
    perturb,
    sort_states,
    vary_initial_history,
)

_STAGE_ENDS = (15, 40)
"""The iterations of accelerated EM at which the worse half of a race is dropped."""
_ROUGH_TOLERANCE = 1e-3
"""The tolerance within a race. Only the leading run goes on to the user's tolerance."""
_MIN_GAIN_FROM_LIFTING = 1e-4
"""How much a given start must gain by having its zeros lifted for that run to be kept."""
_CATCH_UP_FACTOR = 10
"""A run is assumed to gain at most this many times what it gained in the last stage."""
# For restarts: the rounds without a gain to allow, the runs to perturb, and the cap on rounds.
_PATIENCE, _LEADERS, _MOST_ROUNDS = 3, 12, 60
_CHEAP_WORK, _COSTLY_WORK = 2e5, 2e7
"""The sizes of a pass (rows times transitions) at which the default number of starts falls."""
_MANY_STARTS = 16
"""A search with fewer starts than this saves passes where it can."""

Nested = Sequence[tuple[HMM, int | None]]
"""Smaller fitted models to start from, each with the state to split, or None to add an order."""


class Search:
    """This class searches for the maximum of one model on one data set.

    Use it inside `source.placement.active`. `is_given` says that the user passed a start, which
    makes one start the default.
    """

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
        """Run the search, and return the fit and the warnings that the caller should raise.

        `given` is a model whose values are one of the starts. Ctrl-C ends the search with the best
        run so far, if any run has a finite objective.
        """
        unfinished = DROPPED
        try:
            self._optimize(given, nested)
        except KeyboardInterrupt:
            if not len(self._runs) or self._runs.state.best.value.max() == -np.inf:
                raise
            unfinished = INTERRUPTED
        layout, summary, settings = self._layout, self._summary, self._settings
        state, origins = self._runs.state, self._origins[: len(self._runs)]
        # Keep the given start's zeros, unless the run with those zeros lifted is clearly better.
        if (
            origins == [ORIGINS[GIVEN]] * 2
            and state.best.value[1] < state.best.value[0] + _MIN_GAIN_FROM_LIFTING
        ):
            state, origins = jax.tree.map(lambda x: x[:1], state), origins[:1]
        found = choose_winner(layout, summary, state)
        status = np.where(state.status == RUNNING, DROPPED, state.status)
        if unfinished == INTERRUPTED:
            status[found.winner] = INTERRUPTED
        found = found._replace(scores=found.scores._replace(status=status))
        may_sort = origins[found.winner] != ORIGINS[GIVEN] and summary.is_symmetric(layout)
        may_sort = may_sort and status[found.winner] != FAILED
        sort = partial(sort_states, layout, summary.terms.mean)
        found = confirm_and_sort(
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
        """Take one step from `point` with the solver that confirms convergence.

        Return the objective before and after the step, and the expected counts of the E-step.
        """
        solver = self._runs.solver
        size = self._size if solver.is_em else 1  # So that EM needs no other program.
        em_checker = (solver.em_checker or solver)._replace(
            plan=self._settings.solver(self._layout).plan
        )
        runs = Runs(em_checker, self._source, self._summary, size)
        limits = replace(self._settings, max_iterations=1, tolerance=0).limits()
        runs.advance(only := runs.add(point[None]), limits)
        return runs.traces.ends(only)[0], jax.tree.map(lambda x: x[0], runs.state.best.visits)

    def _add_first_runs(self, given: HMM | None, nested: Nested) -> np.ndarray:
        """Add the runs of the first race, and return their numbers.

        They start from the given model, from the best fits to an excerpt of the data, from drawn
        points, and from each nested model, both exactly and with noise.
        """
        layout = self._layout
        starts = [] if given is None else [(layout.point(given), ORIGINS[GIVEN])]
        if self._size > 2:
            starts += [(point, "best on a part") for point in self._starts_from_excerpt()]
        if count := self._size - len(starts):
            drawn, codes = draw_starts_on_host(
                layout, self._summary, self._source, self._rng, count
            )
            starts += zip(drawn, np.array(ORIGINS)[codes].tolist(), strict=True)
        if (
            given is not None
            and self._settings.max_iterations
            and has_zero_probability(layout, starts[0][0])
        ):
            starts.append(
                (lift_zero_probabilities(layout, starts[0][0]), ORIGINS[GIVEN])
            )  # EM cannot leave a 0.
        for smaller, split in nested:
            point = embed_in_larger_model(smaller, layout, split)
            noise = self._rng.normal(0, 0.15, len(point)) * layout.free
            nearby = lift_zero_probabilities(
                layout, point + layout.from_standard(self._scales, noise), 0.02
            )
            origin = "lower order" if split is None else f"state {split} split"
            starts += [(point, origin), (nearby, origin)]
        points, origins = zip(*starts, strict=True)
        return self._add_runs(np.array(points), origins)

    def _starts_from_excerpt(self) -> np.ndarray:
        """Search an excerpt of long data, and return up to two of its maxima as starts.

        The result is empty if the data or the model do not allow an excerpt.
        """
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
        search._optimize(None, ())
        return lift_zero_probabilities(
            layout, search._runs.state.best.point[search._leaders(2)].astype(float)
        )

    def _optimize(self, given: HMM | None, nested: Nested) -> None:
        """Race the starts, restart near the best runs, and take the leader to convergence."""
        with compiling_ahead() as start:
            start(*self._runs.compilations(self._settings.limits()))
            alive = self._add_first_runs(given, nested)
        self._race(alive)
        if self._size > 1 and self._runs.state.status[self._ranked()[0]] != FAILED:
            self._restart_near_best()
        if self._size == 1:
            # A given start must finish before its copy with lifted zeros is compared with it.
            self._runs.advance(alive[:1], self._settings.limits(), self._progress)
        # Another run takes the lead if a variance of the leader collapses on the way.
        while self._runs.state.status[leader := self._ranked()[:1]] == RUNNING:
            self._runs.advance(leader, self._settings.limits(), self._progress)

    def _restart_near_best(self) -> None:
        """Restart near the best runs until several rounds in a row find nothing better.

        Each new best maximum is first tried with other initial histories. The other rounds perturb
        the leading runs. They are skipped if most finished runs already agree on the maximum.
        """
        layout, rng, state = self._layout, self._rng, self._runs.state
        done = ~state.is_active(self._settings.limits(NO_LIMIT, _ROUGH_TOLERANCE))
        agree = abs(state.best.value[done] - state.best.value[self._ranked()[0]]) < SAME_MAXIMUM
        is_settled = agree.sum() > 0.75 * done.sum() or not done.any()
        patience = 1 if self._size < _MANY_STARTS else _PATIENCE * (1 + (layout.order > 1))
        patience = 0 if is_settled else patience
        examined_value, idle = -np.inf, 0
        for _ in range(_MOST_ROUNDS):
            best, leaders = self._runs.state.best, self._leaders(_LEADERS)
            if abs(best.value[leaders[0]] - examined_value) > SAME_MAXIMUM:
                if idle and patience > 1:  # Perturbing has paid, so more maxima are likely.
                    patience += _PATIENCE
                examined_value, idle = best.value[leaders[0]], 0
                points = vary_initial_history(layout, best.point[leaders[0]], self._size - 1, rng)
                self._race(self._add_runs(points, ["other initial history"] * len(points)))
            elif idle < patience:
                # The best run is perturbed most often. The others keep the search wide.
                parents = np.take(leaders, (len(leaders) * rng.random(self._size) ** 2).astype(int))
                idle, points = (idle + 1, perturb(layout, self._scales, best.point[parents], rng))
                self._race(self._add_runs(points, ["shaken"] * self._size))
            else:
                return

    def _leaders(self, count: int) -> list[int]:
        """Return the numbers of up to `count` runs, best first, each at a different maximum."""
        values = self._runs.state.best.value
        leaders: list[int] = []
        for run in self._ranked():
            if values[run] > -np.inf and (
                not leaders or values[leaders[-1]] - values[run] > 10 * SAME_MAXIMUM
            ):
                leaders.append(run)
        return leaders[:count]

    def _add_runs(self, points: np.ndarray, origins: Sequence[str]) -> np.ndarray:
        """Add a run for each point, record where it came from, and return the runs' numbers."""
        self._origins += origins
        return self._runs.add(points)

    def _race(self, alive: np.ndarray) -> None:
        """Advance these runs in stages, dropping the worse, until the rest roughly converge."""
        settings = self._settings
        # Slower methods get this many iterations for each one of accelerated EM.
        pace = 6 if settings.optimizer not in ("em", "lbfgs") else 1 if settings.accelerate else 4
        finalists = _MANY_STARTS if self._runs.width > 1 else 2  # Runs in lanes are cheap.
        for stage in _STAGE_ENDS:
            before = self._runs.state.best.value
            self._runs.advance(
                alive, settings.limits(pace * stage, _ROUGH_TOLERANCE), self._progress
            )
            alive = self._ranked(alive)[: max(len(alive) // 2, finalists)]
        limit = pace * _STAGE_ENDS[-1]
        while self._runs.state.is_active(settings.limits(NO_LIMIT, _ROUGH_TOLERANCE))[alive].any():
            values, limit = self._runs.state.best.value, min(2 * limit, NO_LIMIT)
            if self._size < _MANY_STARTS:  # Passes are costly: drop runs that cannot catch up.
                with np.errstate(invalid="ignore"):
                    best_case = values + _CATCH_UP_FACTOR * (values - before)
                alive = alive[~(best_case[alive] < values[self._ranked()[0]])]
            before, until = values, limit if self._size < _MANY_STARTS else NO_LIMIT
            self._runs.advance(alive, settings.limits(until, _ROUGH_TOLERANCE), self._progress)

    def _ranked(self, among: np.ndarray | None = None) -> np.ndarray:
        """Return the runs' numbers, best first. Runs that `find_collapsed` rules out come last."""
        among = np.arange(len(self._runs)) if among is None else among
        best = jax.tree.map(lambda x: x[among], self._runs.state.best)
        return among[
            np.lexsort((-best.value, ~find_collapsed(self._layout, self._summary, best)[1]))
        ]


def _default_starts(work: float, settings: Settings) -> int:
    """Return the default number of starts, which is lower where a pass costs more."""
    count = 32 if work <= _CHEAP_WORK else 8 if work <= _COSTLY_WORK else 4
    if settings.optimizer == "em":
        return count
    return min(count, 4 if settings.batch_size else _MANY_STARTS)
