"""The parametric bootstrap: data sets that are simulated on the device, and refitted as lanes."""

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
from jaxhmm.data import Block, Data, Schema, assembled, blocks_of, rows_of, schema_of
from jaxhmm.execution import (
    SHARDED,
    WHOLE,
    Batch,
    Placement,
    Portion,
    Progress,
    Settings,
    Source,
    in_precision,
    joined,
    portion_size,
    program,
    sharded,
)
from jaxhmm.inference import DEFAULT_MEMORY
from jaxhmm.models import HMM, replicate_blocks, replicate_schema
from jaxhmm.parameters import AngleParameter
from jaxhmm.results import _estimates, _over_time
from jaxhmm.results._curvature import flags_of, with_twins
from jaxhmm.solvers import CONVERGED, Layout, Outcome, emission_profiles, revived

_SETTINGS = Settings(tolerance=1e-4, max_iterations=2000)
_MOST_CELLS = 2**28
_NO_COUNT, _BOUNDLESS, _SEPARATED = 1e-2, 30, 5
_MANY_ENDINGS, _FEW_VISITS = 5, 2.5


class Replicates:
    """Data sets like `data`, from `model`. A unit of frequency w becomes w units, each drawn apart.

    If the data's records end on reaching some state, so do the replicates'.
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
        self.visits, self._terminal, ended = _endings(model, data, placement, recursion)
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
            for b in blocks_of(_followed_up(data, ended) if ended.any() else data)
        ]
        self._like = tuple(in_precision(b, float) for b in blocks if len(b.y))
        self.drawn_visits = np.zeros((count, model.states))
        """The occasions in each state, like `visits`, once the replicates have been fitted."""
        self._layout, self._schema = Layout(model), replicate_schema(model, schema_of(data))
        self._settings, self._placement, self.count = (
            replace(_SETTINGS, seed=seed),
            placement,
            count,
        )

    def refitted(
        self,
        layout: Layout,
        given: Float[np.ndarray, "replicate start entry"],
        starts: int,
        recursion: str,
    ) -> Outcome:
        placement, cells = self._placement, sum(block.y[..., 0].size for block in self._like)
        settings = replace(self._settings, recursion=recursion)
        with placement.active(), Progress(None) as progress:
            progress.label = "Bootstrap"
            size = portion_size(self.count, cells, starts, placement, DEFAULT_MEMORY)
            like = jax.device_put(self._like, placement.whole)
            portions = [
                Portion(
                    np.arange(i, min(i + size, self.count)),
                    size,
                    partial(self._drawn, like, i, size),
                )
                for i in range(0, self.count, size)
            ]
            batch = Batch(layout, self._schema, settings, placement, starts, given)
            parts = batch.fitted(portions, progress, sort=False)
        if batch.was_interrupted:
            raise KeyboardInterrupt
        found = joined(parts).outcome
        if unfinished := (found.of_winner(found.scores.status) != CONVERGED).sum():
            warn(f"{unfinished} of {self.count} bootstrap fits did not converge")
        return found

    def _drawn(self, like: tuple[Block, ...], first: int, size: int) -> tuple[Block, ...]:
        layout, numbers = self._layout, np.arange(first, first + size)
        draw = _replicates(layout, self._schema, self._terminal, self._placement.mesh)
        blocks, visits = draw(
            layout.own_point, ~self._settings.key, like, numbers, numbers < self.count
        )
        self.drawn_visits[first : first + size] = np.asarray(visits)[: self.count - first]
        return blocks


def _endings(
    model: HMM, data: Data, placement: Placement, recursion: str
) -> tuple[np.ndarray, tuple[int, ...], np.ndarray]:
    """The occasions in each state; the states that only end records; the units that they end."""
    laws = _over_time.rows(_over_time.SMOOTHED, Layout(model), data, recursion, placement)
    weights, last = data.weights, laws[np.cumsum(data.lengths) - 1]
    visits, endings = weights.repeat(data.lengths) @ laws, weights @ last
    is_terminal = (endings > _MANY_ENDINGS) & (visits - endings < _NO_COUNT * endings)
    is_terminal &= data.lengths.min() < data.lengths.max()
    return visits, tuple(np.flatnonzero(is_terminal).tolist()), last @ is_terminal > 0.5


def _followed_up(data: Data, ended: np.ndarray) -> Data:
    """A record that its outcome cut short runs as long as the longest, on its last row."""
    rows = rows_of(data)
    longer = rows._replace(
        owner=np.arange(len(ended)).repeat(np.where(ended, rows.lengths.max(), rows.lengths))
    )
    places = rows.starts[longer.owner] + np.minimum(
        longer.positions, rows.lengths[longer.owner] - 1
    )
    return assembled(rows.taken(places), True)


@program
def _replicates(
    layout: Layout, schema: Schema, terminal: tuple[int, ...], mesh: Mesh | None
) -> Callable:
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
    return sharded(draw, mesh, (WHOLE, WHOLE, WHOLE, SHARDED, SHARDED), SHARDED)


def refits(
    model: HMM, data: Data, placement: Placement, recursion: str, count: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The replicates' points, and their visits to each state as a multiple of the data's.

    States are matched to the model's by emission. A replicate that all but misses a state says
    nothing about it, and would split another in two, so it is left out.
    """
    layout = Layout(model)
    replicates = Replicates(model, data, placement, recursion, count, seed)
    point, summary = layout.point(model), Source(data, Placement()).summary(layout)
    given = np.broadcast_to(revived(layout, point), (count, 1, layout.size))
    found = replicates.refitted(layout, given, 1, recursion)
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
    """Percentile intervals. An emission's errors are for as many visits as the data made."""
    layout, (points, ratios) = Layout(model), refits(model, data, placement, recursion, count, seed)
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

    # With no Hessian, the data's silence shows in the size of a value or in its spread.
    scales = summary.scales(layout)
    silent = layout.may_vanish & (values * summary.occasions < _NO_COUNT)
    silent |= ~layout.may_vanish & (points.std(0) > _BOUNDLESS * scales.unit) & ~layout.is_plain
    silent |= layout.is_logit & (abs(point) > _SEPARATED * scales.unit) & layout.is_slope
    flags = with_twins(layout, summary, point[None], flags_of(layout, summary, point[None], silent))
    return _estimates.table(layout, point[None], errors, flags, level, interval)
