"""The runs from many starts on one data set, which advance in *rounds* of a bounded length.

Between rounds the host holds the runs' small states, so it can compare them, show progress and
respond to Ctrl-C.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import Float, Int, PyTree

from jaxhmm.data import Block, Schema
from jaxhmm.execution._compiling import program
from jaxhmm.execution._devices import REPLICATED, SHARDED, UNITS, in_threads, sharded
from jaxhmm.execution._progress import Progress
from jaxhmm.execution._source import Source
from jaxhmm.execution._totals import totals, vmap_lanes
from jaxhmm.execution._traces import Traces
from jaxhmm.inference import Plan
from jaxhmm.models import bytes_per_unit
from jaxhmm.solvers import (
    DROPPED,
    RUNNING,
    UNPROVED,
    DataSummary,
    Domain,
    Layout,
    Limits,
    Run,
    Solver,
    drive,
)

_CPU_RUNS = 4
"""How many runs a CPU takes side by side. In a wider group, more of them wait for the slowest."""
_BEGUN_AT_ONCE = 16
_LONGEST_ROUND = 128
_ROUND_WORK = 2**28
"""The work in a round: about a second on a CPU. Each round pays to touch its memory again."""
_THREAD_WORK = 2**19
"""The work in a pass above which sharing it among threads repays a separate call for each pass."""

Numbers = Int[np.ndarray, " run"]


class Runs:
    """The runs of one search. Call its methods inside `source.placement.active`."""

    def __init__(
        self, solver: Solver, source: Source, summary: DataSummary, expected: int, seed: int = 0
    ) -> None:
        layout, plan, placement = solver.layout, solver.plan, source.placement
        self._source, self._rng = source, np.random.default_rng(seed)
        self._domain = source.cast(Domain.of(layout, summary))
        self._work = summary.cells * layout.moves * (4 - 3 * layout.closed_form)
        self._minibatches = getattr(solver.method, "minibatches", False)
        self.traces = Traces()
        self.state: Any = None
        """A stack of `Run`s in NumPy, once any have been added."""

        plan = plan._replace(memory_limit=plan.memory_limit // placement.threads)
        self.width = _group_width(layout, plan, source, summary, expected)
        self.solver, is_wide = (
            solver._replace(plan=plan._replace(copies=self.width)),
            self.width > 1,
        )

        in_memory = source.resident and not source.batch_size and not placement.distributed
        shared = placement.threads > 1 and summary.sequences > 1 and self._work >= _THREAD_WORK
        self._on_device = in_memory and (solver.method.needs_objective or is_wide or not shared)
        if solver.method.needs_objective and not in_memory:
            raise ValueError(
                "an Optax optimizer that evaluates the loss itself needs one data set, in "
                'memory, with no batch_size; optimizer="lbfgs" has no such limit'
            )
        if self._minibatches and placement.distributed:
            raise ValueError("minibatch steps need all the units in one process")

    def __len__(self) -> int:
        return 0 if self.state is None else len(self.state.status)

    def add(self, points: Float[np.ndarray, "run entry"]) -> Numbers:
        """Add a run for each point, and return the numbers of the new runs."""
        first, groups = len(self), self._init_runs(points)
        parts = groups if self.state is None else [self.state, *groups]
        self.state = jax.tree.map(lambda *x: np.concatenate(x)[: first + len(points)], *parts)
        return np.arange(first, len(self))

    def compilations(self, limits: Limits) -> list[Callable[[], None]]:
        """Return the jobs for `compiling_ahead` that prepare what `advance` will call."""
        if not self._on_device:
            return []
        run, *arguments = self._round()

        def prepare() -> None:
            runs = self._init_runs(np.zeros((self.width, self.solver.layout.size)))[0]
            group = jax.tree.map(lambda x: np.resize(x, (self.width, *x.shape[1:])), runs)
            run.prepare(group, limits, *arguments)

        return [prepare]

    def advance(self, numbers: Numbers, limits: Limits, progress: Progress | None = None) -> None:
        """Advance these runs until each has ended or paused."""
        while len(active := numbers[self.state.is_active(limits)[numbers]]):
            groups = [self._take_group(active, rows) for rows in _groups(len(active), self.width)]
            results = (self._device_round if self._on_device else self._host_pass)(groups, limits)
            moved, values = jax.tree.map(lambda *x: np.concatenate(x)[: len(active)], *results)
            if (unproved := moved.status == UNPROVED).any():
                self.solver, moved.status[unproved] = self.solver.guarded(), RUNNING
            state = jax.tree.map(np.copy, self.state)  # Ctrl-C must not find it half written.
            jax.tree.map(lambda old, new: old.__setitem__(active, new), state, moved)
            self.state = state
            self.traces.add(active, values)
            if progress is not None:
                note = f"iteration {state.iterations.max()}, best {state.best.value.max():.3f}"
                progress((state.status != RUNNING).sum(), len(self), note)

    def _init_runs(self, points: Float[np.ndarray, "run entry"]) -> list[Run]:
        """Return stacks of new runs, of which the last may be padded. EM makes them in NumPy."""
        points = points.astype(self._source.dtype)
        if self.solver.is_em:
            return [self.solver.init(points, self._domain)]  # type: ignore[arg-type]
        begin = _begin(self.solver._replace(plan=Plan()))
        return [begin(points[rows], self._domain) for rows in _groups(len(points), _BEGUN_AT_ONCE)]

    def _take_group(self, numbers: Numbers, rows: Numbers) -> Run:
        """Return the runs `numbers[rows]` as a group, with its padding marked as DROPPED."""
        group = jax.tree.map(lambda x: x[numbers[rows]], self.state)
        group.status[1:][np.diff(rows) == 0] = DROPPED
        return group

    def _round(self) -> tuple[Any, np.int32, tuple[Block, ...]]:
        """Return the program for a round, the number of passes in a round, and the data."""
        schemas, blocks = zip(*self._source.chunks(whole=True), strict=True)
        budget = _ROUND_WORK * (1 if self.solver.plan.on_cpu else 8)
        passes = np.int32(np.clip(budget // (self._work * self.width), 1, _LONGEST_ROUND))
        return _round(self.solver, schemas, self._source.placement.mesh), passes, blocks

    def _device_round(self, groups: list[Run], limits: Limits) -> list[tuple[Run, Array]]:
        """Advance each group by one round, which runs wholly on the device."""
        run, *arguments = self._round()

        def finished(group: Run) -> tuple[Run, Array]:
            return jax.block_until_ready(run(group, limits, *arguments))

        return list(in_threads(finished, groups, self._source.placement.threads))

    def _host_pass(self, groups: list[Run], limits: Limits) -> list[tuple[Run, Array]]:
        """Advance each group by one pass, whose sums over the chunks are added up by the host.

        With minibatches, an epoch of steps comes before every pass but the first.
        """
        solver, source = self.solver, self._source
        if self._minibatches:
            groups = [self._epoch(group) if group.iterations[0] >= 0 else group for group in groups]
        points = [np.asarray(group.request.point) for group in groups]
        sums = totals(
            solver.sums, solver.layout, solver.plan, points, source.chunks(), source.placement
        )
        sums = source.cast(sums)
        return [_step(solver)(*pair, limits) for pair in zip(groups, sums, strict=True)]

    def _epoch(self, group: Run) -> Run:
        """Take one step for each minibatch of the data, in random order."""
        mesh = self._source.placement.mesh
        for schema, block in self._source.shuffled(self._rng):
            group = _minibatch(self.solver.guarded(), schema, mesh)(group, block)
        return jax.device_get(group)


def _group_width(
    layout: Layout, plan: Plan, source: Source, summary: DataSummary, starts: int
) -> int:
    """Choose how many runs share each pass over the data."""
    if starts == 1 or source.batch_size:
        return 1
    unit_bytes = bytes_per_unit(layout.template, plan, source.longest, len(layout.responses))
    if not plan.on_cpu:
        # A group grows only while all the units still fit in memory at once, since a second tile
        # would cost the kernel launches that grouping saves.
        units = -(-int(summary.sequences) // source.placement.shards)
        groups = -(-starts // max(plan.memory_limit // (unit_bytes * units), 1))
        return -(-starts // groups)
    # The units of a panel fill the vector registers as well as starts would.
    is_narrow = summary.sequences < 16 and summary.cells * layout.moves <= 2**19 * layout.states
    gains = is_narrow or summary.cells <= 2**11
    return _CPU_RUNS if gains and _CPU_RUNS * unit_bytes <= plan.memory_limit else 1


def _groups(count: int, width: int) -> Iterator[Numbers]:
    """Split the runs into groups of `width`.

    The last group is padded with its last run, so that all groups share one compiled program.
    """
    return (np.arange(i, i + width).clip(0, count - 1) for i in range(0, count, width))


@program
def _begin(solver: Solver) -> Callable:
    return jax.vmap(solver.init, (0, None))


@partial(program, has_solver_loop=True)
def _round(solver: Solver, schemas: tuple[Schema, ...], mesh: Mesh | None) -> Callable:
    """Build the program that advances a group of runs by up to `passes` passes."""

    def run(runs: Run, limits: Limits, passes: Array, blocks: tuple[Block, ...]) -> PyTree:
        data = list(zip(schemas, blocks, strict=True))
        iterate = partial(solver.iterate, limits=limits, data=data, axis=UNITS if mesh else None)
        return drive(vmap_lanes(iterate), runs, limits, passes, _LONGEST_ROUND)

    return sharded(
        run, mesh, (REPLICATED, REPLICATED, REPLICATED, SHARDED), REPLICATED, checked=True
    )


@program
def _step(solver: Solver) -> Callable:
    """Build the program that takes one step, from sums that the host has added up."""

    def run(runs: Run, sums: PyTree, limits: Limits) -> PyTree:
        step = vmap_lanes(partial(solver.step, limits=limits, objective=None))
        return drive(lambda runs: step(runs, sums), runs, limits, 1)

    return run


@program
def _minibatch(solver: Solver, schema: Schema, mesh: Mesh | None) -> Callable:
    """Build the program that takes one Optax step on a minibatch."""

    def step(run: Run, block: Block) -> Run:
        sums = solver.sums(solver.layout, schema, solver.plan, run.request.point, block)
        seen = block.observed() & (block.y == block.y).any(-1)
        both = sums, (seen * block.weights[:, None]).sum()
        return solver.minibatch_step(run, *(both if mesh is None else lax.psum(both, UNITS)))

    def run(runs: Run, block: Block) -> Run:
        return vmap_lanes(partial(step, block=block))(runs)

    return sharded(run, mesh, (REPLICATED, SHARDED), REPLICATED)
