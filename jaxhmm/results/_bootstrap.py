"""The parametric bootstrap: data sets that are simulated on the device, and refitted as lanes."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd
import scipy
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float

from jaxhmm._arguments import check_whole
from jaxhmm._warnings import FitWarning
from jaxhmm.data import Block, Data, Schema, blocks_of, schema_of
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
from jaxhmm.results import _estimates
from jaxhmm.results._curvature import flags_of, with_twins
from jaxhmm.results._diagnosis import emission_profiles
from jaxhmm.solvers import CONVERGED, Layout, Outcome, revived

_SETTINGS = Settings(tolerance=1e-4, max_iterations=2000)
_MOST_CELLS = 2**28
_NO_COUNT, _BOUNDLESS, _SEPARATED = 1e-2, 30, 5


class Replicates:
    """Data sets like `data`, from `model`. A unit of weight w becomes w units, each drawn apart."""

    def __init__(self, model: HMM, data: Data, placement: Placement, count: int, seed: int) -> None:
        check_whole("replicates", count, 2)
        if (data.weights % 1).any():
            raise ValueError("a bootstrap needs weights that are whole numbers of units")
        if (cells := count * data.weights @ data.lengths) > _MOST_CELLS:
            raise ValueError(
                f"a bootstrap of {cells:,.0f} occasions is over the limit of {_MOST_CELLS:,}"
            )
        blocks = [
            b.take(np.repeat(np.arange(len(b.y)), np.asarray(b.weights, int)))
            for b in blocks_of(data)
        ]
        self._like = tuple(
            in_precision(b._replace(weights=np.ones(len(b.y))), float) for b in blocks if len(b.y)
        )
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
            message = f"{unfinished} of {self.count} bootstrap fits did not converge"
            warnings.warn(message, FitWarning, stacklevel=4)
        return found

    def _drawn(self, like: tuple[Block, ...], first: int, size: int) -> tuple[Block, ...]:
        layout, numbers = self._layout, np.arange(first, first + size)
        draw = _replicates(layout, self._schema, self._placement.mesh)
        point = layout.own_point
        return draw(point, ~self._settings.key, like, numbers, numbers < self.count)


@program
def _replicates(layout: Layout, schema: Schema, mesh: Mesh | None) -> Callable:
    def one(
        point: Array, key: Array, like: tuple[Block, ...], number: Array, counts: Array
    ) -> tuple:
        key = jax.random.fold_in(jax.random.wrap_key_data(key, impl="threefry2x32"), number)
        blocks = replicate_blocks(layout.model(point), schema, key, like)
        return tuple(block._replace(weights=block.weights * counts) for block in blocks)

    draw = jax.vmap(one, (None, None, None, 0, 0))
    return sharded(draw, mesh, (WHOLE, WHOLE, WHOLE, SHARDED, SHARDED), SHARDED)


def estimates(
    model: HMM,
    data: Data,
    placement: Placement,
    recursion: str,
    level: float,
    count: int,
    seed: int,
) -> pd.DataFrame:
    """Percentile intervals. Each replicate's states are matched to the model's by emission."""
    layout, replicates = Layout(model), Replicates(model, data, placement, count, seed)
    point, summary = layout.point(model), Source(data, Placement()).summary(layout)
    given = np.broadcast_to(revived(layout, point), (count, 1, layout.size))
    found = replicates.refitted(layout, given, 1, recursion)
    points = found.point[found.of_winner(found.scores.value) > -np.inf]
    if summary.is_symmetric(layout):
        profiles = partial(emission_profiles, layout, summary.scales(layout))
        costs = ((profiles(point)[:, None] - profiles(points)[:, None]) ** 2).sum(-1)
        orders = np.array([scipy.optimize.linear_sum_assignment(cost)[1] for cost in costs])
        for order in np.unique(orders, axis=0):
            alike = (orders == order).all(1)
            points[alike] = layout.point(layout.model(points[alike]).relabel(order))
    draws = layout.natural(points)
    interval = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0, keepdims=True)
    errors = np.where(layout.free, draws.std(0, ddof=1), np.nan)

    # With no Hessian, the data's silence shows in the size of a value or in its spread.
    values, scales = layout.natural(point), summary.scales(layout)
    silent = layout.may_vanish & (values * summary.occasions < _NO_COUNT)
    silent |= ~layout.may_vanish & (points.std(0) > _BOUNDLESS * scales.unit) & ~layout.is_plain
    silent |= layout.is_logit & (abs(point) > _SEPARATED * scales.unit) & layout.is_slope
    flags = with_twins(layout, summary, point[None], flags_of(layout, summary, point[None], silent))
    return _estimates.table(layout, point[None], errors, flags, level, interval)
