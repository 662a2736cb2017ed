"""The host's side of a batch of fits, which sends the data sets to the device in chunks.

`_batch_programs.py` is the device's side.
"""

from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxhmm.data import Schema
from jaxhmm.execution import _batch_programs
from jaxhmm.execution._batch_chunks import BatchChunk
from jaxhmm.execution._devices import Placement, with_current_settings
from jaxhmm.execution._progress import Progress
from jaxhmm.execution._settings import Settings
from jaxhmm.execution._traces import Traces
from jaxhmm.solvers import (
    FAILED,
    GIVEN,
    INTERRUPTED,
    RUNNING,
    UNPROVED,
    DataSummary,
    Layout,
    Limits,
    Moments,
    Outcome,
    Run,
    Scores,
    Solver,
    confirm_and_sort,
    sort_states,
)

_BURST_PASSES = 8
"""The passes in a burst, after which the device packs the unfinished runs into tiles again."""
_REFRESH = 0.1
"""The seconds between updates of the progress bar."""


class BatchResult(NamedTuple):
    """The results of a batch in NumPy, with a row for each data set whose fit was begun."""

    numbers: Int[np.ndarray, " member"]
    """The position of each data set in the batch."""
    outcome: Outcome
    origins: Int[np.ndarray, "member start"]
    summary: DataSummary
    """The summary of each data set, without its sample."""
    trace_lengths: Int[np.ndarray, " member"]
    traces: Float[np.ndarray, " value"]
    """The winning runs' traces of the objective, concatenated."""


def join_results(parts: Iterable[BatchResult]) -> BatchResult:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


class Batch:
    """This class fits one form of model to many data sets. Use it inside `placement.active`.

    Each data set is fitted from its `given` points, and from enough drawn ones to make `starts`
    runs in all. A given point that is NaN counts as absent.
    """

    def __init__(
        self,
        layout: Layout,
        schema: Schema,
        settings: Settings,
        placement: Placement,
        starts: int,
        given: Float[np.ndarray, "member start entry"],
    ) -> None:
        solver = settings.solver(layout)
        # Half of the memory is for the passes. The other half holds the runs and the data.
        memory_limit = solver.plan.memory_limit // (2 * placement.threads)
        self._solver = solver._replace(plan=solver.plan._replace(memory_limit=memory_limit))
        self._schema, self._settings, self._placement = schema, settings, placement
        self._starts, self._given = starts, given
        self._form = layout.template_point.astype(settings.dtype)
        self._done: dict[int, int] = {}
        self._stop = self.was_interrupted = False

    def fitted(self, chunks: list[BatchChunk], progress: Progress, sort: bool) -> list[BatchResult]:
        """Fit the chunks, sharing them among the threads.

        After Ctrl-C, the chunks that were begun return their results so far, and the others are
        left out.
        """
        data_sets, fit = sum(len(p.numbers) for p in chunks), with_current_settings(self._fit)
        with ThreadPoolExecutor(self._placement.threads, "jaxhmm") as executor:
            jobs = [executor.submit(fit, chunk, sort) for chunk in chunks]
            try:
                waiting = set(jobs)
                while waiting:
                    ended, waiting = wait(waiting, _REFRESH, FIRST_EXCEPTION)
                    for job in ended:
                        job.result()
                    done = sum(list(self._done.values()))
                    progress(done, data_sets, f"{done:,} of {data_sets:,}")
            except KeyboardInterrupt:
                self.was_interrupted = True
            finally:
                self._stop = True
        return [result for job in jobs if (result := job.result()) is not None]

    def failed_row(self) -> BatchResult:
        """Return a placeholder of one row, as for a data set on which every run failed."""
        layout, shape = self._solver.layout, (1, self._starts)
        lowest, zeros = np.full(shape, -np.inf), np.zeros(shape, np.int8)
        scores = Scores(lowest, lowest, zeros, zeros + FAILED, zeros > 0)
        visits = np.zeros((1, layout.histories * (1 + layout.states)))
        found = Outcome(
            scores,
            zeros[:, 0],
            self._form[None],
            visits if self._solver.em_checker or self._solver.is_em else None,
        )
        moments = (Moments(*np.zeros((3, 1, len(c)))) for c in (layout.responses, layout.terms))
        summary = DataSummary(*[zeros[:, 0]] * 4, *moments, None)  # type: ignore[arg-type, call-arg]
        return BatchResult(zeros[:, 0], found, zeros, summary, zeros[:, 0], np.zeros(0))

    def _fit(self, chunk: BatchChunk, sort: bool) -> BatchResult | None:
        if self._stop:
            return None
        solver, mesh, count = self._solver, self._placement.mesh, len(chunk.numbers)
        blocks, layout = chunk.load(), solver.layout

        def report(active: int) -> None:
            self._done[int(chunk.numbers[0])] = max(count - -(-active // self._starts), 0)

        def step_from(points: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
            em_checker, traces = solver.em_checker or solver, Traces()
            runs, _, _ = self._init_runs(em_checker, blocks, points[:, None], 1)
            limits = replace(self._settings, max_iterations=1, tolerance=0).limits()
            runs = self._advance(em_checker, runs, blocks, limits, traces)
            return traces.ends(np.arange(chunk.size)), jax.device_get(runs.best.visits)

        def sorted_(found: Outcome) -> Outcome:
            means = summary.terms.mean
            if layout.traits.stackable:
                return jax.device_get(_batch_programs.sorting(layout)(means, found))
            rows = (jax.tree.map(itemgetter(i), (means, found)) for i in range(chunk.size))
            return jax.tree.map(
                lambda *x: np.stack(x), *(sort_states(layout, *row) for row in rows)
            )

        traces = Traces()
        runs, *facts = self._init_runs(solver, blocks, chunk.filled(self._given), self._starts)
        runs = self._advance(solver, runs, blocks, self._settings.limits(), traces, report)
        found = _batch_programs.winners(solver, self._schema, mesh)(runs, blocks)
        found, (origins, summary) = jax.device_get((found, facts))
        status = found.scores.status
        status = np.where(np.isin(status, (RUNNING, UNPROVED)), INTERRUPTED, status)
        found = found._replace(scores=found.scores._replace(status=status))
        is_symmetric = layout.symmetric and blocks[0].allowed is None
        may_sort = (found.of_winner(origins) != GIVEN) & (sort and is_symmetric)
        may_sort &= found.of_winner(found.scores.value) > -np.inf
        found = confirm_and_sort(
            solver, found, self._settings.tolerance, may_sort, sorted_, step_from
        )
        values, lengths = traces.of(np.arange(count) * self._starts + found.winner[:count])
        found, origins, summary = jax.tree.map(lambda x: x[:count], (found, origins, summary))
        return BatchResult(chunk.numbers, found, origins, summary, lengths, values)

    def _init_runs(
        self, solver: Solver, blocks: _batch_programs.Blocks, given: np.ndarray, starts: int
    ) -> tuple:
        """Return the new runs of a chunk, their origins, and the summary of each data set."""
        draws = starts - (0 if np.isnan(given).any() else given.shape[1])
        begin = _batch_programs.begin(solver, self._schema, self._placement.mesh, starts, draws)
        given = self._placement.put(given.astype(self._settings.dtype))
        return begin(self._form, self._settings.key, blocks, given)

    def _advance(
        self,
        solver: Solver,
        runs: Run,
        blocks: _batch_programs.Blocks,
        limits: Limits,
        traces: Traces,
        report: Callable[[int], None] = lambda active: None,
    ) -> Run:
        """Advance the runs until all have ended, or for one burst if the batch is stopping."""
        shards = self._placement.shards
        limits, passes = jax.device_put((limits, np.int32(_BURST_PASSES)), self._placement.whole)
        while True:
            burst = _batch_programs.burst(solver, self._schema, self._placement.mesh)
            runs, found = burst(runs, blocks, limits, passes)
            counts, numbers, values, active, unproved = map(np.asarray, found)
            for shard, count in enumerate(counts):
                rows = slice(first := shard * len(numbers) // shards, first + count)
                traces.add(numbers[rows] + shard * len(runs.status) // shards, values[rows])
            report(left := active.sum() + unproved.sum())
            if not left or (self._stop and not unproved.any()):
                return runs
            if unproved.any():
                solver = solver.guarded()
