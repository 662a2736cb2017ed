"""The parametric bootstrap. Replicates are simulated on the device, and refitted as one batch."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float

from jaxhmm._arguments import check_whole
from jaxhmm._warnings import warn
from jaxhmm.data import Block, Data, Schema, blocks_of, data_from_rows, rows_of, schema_of
from jaxhmm.execution import (
    REPLICATED,
    SHARDED,
    Batch,
    BatchChunk,
    Placement,
    Progress,
    Settings,
    Source,
    batch_chunk_size,
    in_precision,
    join_results,
    program,
    sharded,
)
from jaxhmm.inference import DEFAULT_MEMORY
from jaxhmm.models import HMM, replicate_blocks, replicate_schema
from jaxhmm.parameters import AngleParameter
from jaxhmm.results import _estimates, _over_time
from jaxhmm.results._curvature import flag_entries, flag_identical_states
from jaxhmm.solvers import CONVERGED, Layout, Outcome, emission_profiles, lift_zero_probabilities

_SETTINGS = Settings(tolerance=1e-4, max_iterations=2000)
_MOST_CELLS = 2**28
# An expected count that amounts to none. Then, on the standardized scale, the spread above which
# an entry is unidentified, and the size above which a logit's slope is separated.
_NEGLIGIBLE_COUNT, _UNIDENTIFIED_SPREAD, _SEPARATED_SLOPE = 1e-2, 30, 5
# A terminal state must end more units than the first number. A replicate misses a state if it
# spends no more occasions there than the second.
_MANY_ENDINGS, _FEW_VISITS = 5, 2.5


class Replicates:
    """This class simulates data sets shaped like `data` from `model`, and fits models to them.

    A unit with frequency weight w becomes w units, which are drawn independently. If units in the
    data end on reaching some state, such as death, so do those of the replicates.
    """

    def __init__(
        self, model: HMM, data: Data, placement: Placement, recursion: str, count: int, seed: int
    ) -> None:
        check_whole("replicates", count, 2)
        source = Source(data, placement)
        (data,) = source.parts()
        copies = data.weights > 0 if schema_of(data).survey else data.weights
        if (copies % 1).any():
            raise ValueError(
                "a bootstrap needs frequencies that are whole numbers, or survey weights"
            )
        self.visits, self._terminal, ended = _find_terminal_states(
            model, data, placement, recursion
        )
        if (
            cells := count * (copies @ np.where(ended, data.lengths.max(), data.lengths))
        ) > _MOST_CELLS:
            raise ValueError(
                f"a bootstrap of {cells:,.0f} occasions is over the limit of {_MOST_CELLS:,}"
            )
        blocks = [
            b._replace(weights=b.weights / np.maximum(n := copies[b.units].astype(int), 1)).take(
                np.arange(len(n)).repeat(n)
            )
            for b in blocks_of(_extend_ended_units(data, ended) if ended.any() else data)
        ]
        self._like = tuple(in_precision(b, float) for b in blocks if len(b.y))
        self.drawn_visits = np.zeros((count, model.states))
        """Each replicate's occasions in each state, set by `fit_each`. `visits` has the data's."""
        self._layout, self._schema = Layout(model), replicate_schema(model, schema_of(data))
        self._settings, self._placement, self.count = (
            replace(_SETTINGS, seed=seed),
            placement,
            count,
        )

    def fit_each(
        self,
        layout: Layout,
        given: Float[np.ndarray, "replicate start entry"],
        starts: int,
        recursion: str,
    ) -> Outcome:
        """Fit the model of `layout` to every replicate, from `given` points and then drawn ones.

        Each replicate gets `starts` starts in all. Every call simulates the same replicates.
        """
        placement, cells = self._placement, sum(block.y[..., 0].size for block in self._like)
        settings = replace(self._settings, recursion=recursion)
        with placement.active(), Progress(None) as progress:
            progress.label = "Bootstrap"
            size = batch_chunk_size(self.count, cells, starts, placement, DEFAULT_MEMORY)
            like = jax.device_put(self._like, placement.whole)
            portions = [
                BatchChunk(
                    np.arange(i, min(i + size, self.count)),
                    size,
                    partial(self._simulate, like, i, size),
                )
                for i in range(0, self.count, size)
            ]
            batch = Batch(layout, self._schema, settings, placement, starts, given)
            parts = batch.fitted(portions, progress, sort=False)
        if batch.was_interrupted:
            raise KeyboardInterrupt
        found = join_results(parts).outcome
        if unfinished := (found.of_winner(found.scores.status) != CONVERGED).sum():
            warn(f"{unfinished} of {self.count} bootstrap fits did not converge")
        return found

    def _simulate(self, like: tuple[Block, ...], first: int, size: int) -> tuple[Block, ...]:
        """Simulate `size` replicates, numbered from `first`, and record their visits."""
        layout, numbers = self._layout, np.arange(first, first + size)
        draw = _replicates(layout, self._schema, self._terminal, self._placement.mesh)
        blocks, visits = draw(
            layout.template_point, ~self._settings.key, like, numbers, numbers < self.count
        )
        self.drawn_visits[first : first + size] = np.asarray(visits)[: self.count - first]
        return blocks


def _find_terminal_states(
    model: HMM, data: Data, placement: Placement, recursion: str
) -> tuple[np.ndarray, tuple[int, ...], np.ndarray]:
    """Find the terminal states: those that occur almost only in the last row of a unit.

    Return the expected occasions in each state, the terminal states, and whether each unit ends in
    one. There are none if all units have the same length.
    """
    marginals = _over_time.rows(_over_time.SMOOTHED, Layout(model), data, recursion, placement)
    weights, last = data.weights, marginals[np.cumsum(data.lengths) - 1]
    visits, endings = weights.repeat(data.lengths) @ marginals, weights @ last
    is_terminal = (endings > _MANY_ENDINGS) & (visits - endings < _NEGLIGIBLE_COUNT * endings)
    is_terminal &= data.lengths.min() < data.lengths.max()
    return visits, tuple(np.flatnonzero(is_terminal).tolist()), last @ is_terminal > 0.5


def _extend_ended_units(data: Data, ended: np.ndarray) -> Data:
    """Extend each unit that `ended` in a terminal state to the length of the longest unit.

    Its last row is repeated. A replicate of the unit can then reach that state later, or never.
    """
    rows = rows_of(data)
    longer = rows._replace(
        owner=np.arange(len(ended)).repeat(np.where(ended, rows.lengths.max(), rows.lengths))
    )
    places = rows.starts[longer.owner] + np.minimum(
        longer.positions, rows.lengths[longer.owner] - 1
    )
    return data_from_rows(rows.select_rows(places), True)


@program
def _replicates(
    layout: Layout, schema: Schema, terminal: tuple[int, ...], mesh: Mesh | None
) -> Callable:
    """Build the program that simulates replicates, and counts their visits to each state.

    Each unit is cut off at its first `terminal` state. A replicate that only pads the batch has
    `counts` false, and gets weights of 0.
    """

    def one(
        point: Array, key: Array, like: tuple[Block, ...], number: Array, counts: Array
    ) -> tuple:
        key = jax.random.fold_in(jax.random.wrap_key_data(key, impl="threefry2x32"), number)
        blocks, visits = [], jnp.zeros(layout.states)
        for block, states in zip(
            *replicate_blocks(layout.model(point), schema, key, like), strict=True
        ):
            if terminal:
                ends = jnp.isin(states, np.array(terminal, np.int32))
                rows = jnp.where(ends.any(1), ends.argmax(1) + 1, block.lengths)
                block = block._replace(
                    lengths=jnp.minimum(rows, block.lengths).astype(block.lengths.dtype)
                )
            weights = jnp.where(block.observed(), block.weights[:, None], 0)
            visits += jnp.bincount(states.ravel(), weights.ravel(), length=layout.states)
            blocks.append(block._replace(weights=block.weights * counts))
        return tuple(blocks), visits

    draw = jax.vmap(one, (None, None, None, 0, 0))
    return sharded(draw, mesh, (REPLICATED, REPLICATED, REPLICATED, SHARDED, SHARDED), SHARDED)


def bootstrap_points(
    model: HMM, data: Data, placement: Placement, recursion: str, count: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each replicate's fitted point, and its visits to each state relative to the data's.

    A replicate's states are relabelled to match the model's, by their emissions. A replicate that
    hardly visits some state is left out: it says nothing about that state, and its fit would split
    another state in two.
    """
    layout = Layout(model)
    replicates = Replicates(model, data, placement, recursion, count, seed)
    point, summary = layout.point(model), Source(data, Placement()).summary(layout)
    given = np.broadcast_to(lift_zero_probabilities(layout, point), (count, 1, layout.size))
    found = replicates.fit_each(layout, given, 1, recursion)
    is_used = replicates.visits > 2 * _FEW_VISITS
    kept = (replicates.drawn_visits > _FEW_VISITS)[:, is_used].all(1)
    kept &= found.of_winner(found.scores.value) > -np.inf
    if kept.sum() < 2:
        raise ValueError(f"only {kept.sum()} of {count} replicates visit every state; ask for more")
    if kept.mean() < 0.5:
        warn(
            f"only {kept.sum()} of {count} replicates visit every state, and the rest are left out"
        )
    points = found.point[kept]
    ratios = np.where(is_used, replicates.drawn_visits[kept] / np.maximum(replicates.visits, 1), 1)
    if summary.is_symmetric(layout):
        profiles = partial(emission_profiles, layout, summary.scales(layout))
        costs = ((profiles(point)[:, None] - profiles(points)[:, None]) ** 2).sum(-1)
        orders = np.array([scipy.optimize.linear_sum_assignment(cost)[1] for cost in costs])
        for order in np.unique(orders, axis=0):
            alike = (orders == order).all(1)
            points[alike] = layout.point(layout.model(points[alike]).relabel(order))
    return points, ratios


def estimates(
    model: HMM,
    data: Data,
    placement: Placement,
    recursion: str,
    level: float,
    count: int,
    seed: int,
) -> pd.DataFrame:
    """Return the table of estimates, with bootstrap standard errors and percentile intervals.

    A replicate's error in an emission parameter is rescaled to what it would be if the replicate
    had visited that state as often as the data did.
    """
    layout, (points, ratios) = (
        Layout(model),
        bootstrap_points(model, data, placement, recursion, count, seed),
    )
    point, summary = layout.point(model), Source(data, Placement()).summary(layout)
    is_scaled = layout.in_emission & (layout.state >= 0) & ~layout.may_vanish & ~layout.is_plain
    points = np.where(
        is_scaled, point + (points - point) * np.sqrt(ratios)[:, layout.state], points
    )
    is_angle = layout.per_entry(lambda p: isinstance(p, AngleParameter))
    draws, values = layout.natural(points), layout.natural(point)
    draws[:, is_angle] = values[is_angle] + np.angle(
        np.exp(1j * (draws[:, is_angle] - values[is_angle]))
    )
    draws[:, ~layout.free] = 0  # Some are infinite.
    interval = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0, keepdims=True)
    interval = np.where(layout.free, interval, values)
    errors = np.where(layout.free, draws.std(0, ddof=1), np.nan)

    # There is no Hessian to show which entries the data say nothing about. So they are recognised
    # by an extreme value, or by a huge spread over the replicates.
    scales = summary.scales(layout)
    uninformed = layout.may_vanish & (values * summary.occasions < _NEGLIGIBLE_COUNT)
    uninformed |= (
        ~layout.may_vanish & (points.std(0) > _UNIDENTIFIED_SPREAD * scales.unit) & ~layout.is_plain
    )
    uninformed |= layout.is_logit & (abs(point) > _SEPARATED_SLOPE * scales.unit) & layout.is_slope
    flags = flag_identical_states(
        layout, summary, point[None], flag_entries(layout, summary, point[None], uninformed)
    )
    return _estimates.table(layout, point[None], errors, flags, level, interval)
