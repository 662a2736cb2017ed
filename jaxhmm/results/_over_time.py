"""Results with a row for each occasion, computed a slice at a time and never padded."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy
from jax import Array

from jaxhmm import inference
from jaxhmm.data import Block, Data, Schema, blocks_of, by_occasion, schema_of
from jaxhmm.emissions import category_values
from jaxhmm.execution import Placement, bucket_rows, in_precision, plan_for, program
from jaxhmm.inference import Plan
from jaxhmm.models import (
    HMM,
    Forecast,
    coded_responses,
    decoder,
    each_unit,
    predictive_law,
    regression_terms,
    response_columns,
)
from jaxhmm.solvers import Layout


@dataclass(frozen=True)
class Rows:
    """A function of `jaxhmm.inference`, or one field of its result, for every unit of a block."""

    function: Callable
    field: str | None = None

    def __call__(
        self, layout: Layout, schema: Schema, plan: Plan, point: Array, block: Block
    ) -> Array:
        result = each_unit(self.function, layout.model(point), schema, block, plan)
        return result if self.field is None else getattr(result, self.field)


SMOOTHED, FILTERED = Rows(inference.smooth, "marginals"), Rows(inference.filter, "marginals")


def decoded(method: str) -> Rows:
    return Rows(decoder(method))


@program
def _of_block(kind: Rows, layout: Layout, schema: Schema, plan: Plan) -> Callable:
    return lambda point, block: kind(layout, schema, plan, point, block)


def rows(
    kind: Rows, layout: Layout, data: Data, recursion: str, placement: Placement
) -> np.ndarray:
    layout.checked(data)

    def run(block: Block) -> np.ndarray:
        padded = block.padded(len(block.y), bucket_rows(*block.y.shape[:2]))
        return np.asarray(of_block(layout.own_point, in_precision(padded, np.float64)))

    with placement.active():
        plan = plan_for(recursion)._replace(guarded=True)
        of_block = _of_block(kind, layout, schema_of(data), plan)
        blocks = [block.in_numpy() for block in blocks_of(data)]
        return by_occasion(data, [np.concatenate([run(s) for s in b.slices()]) for b in blocks])


def end_to_end(parts: list[tuple[np.ndarray, np.ndarray]], lengths: np.ndarray) -> np.ndarray:
    """From the numbers of some units and their padded `(units, 1, T, ...)` results, in parts."""
    starts, like = np.cumsum(lengths) - lengths, parts[0][1]
    result = np.empty((lengths.sum(), *like.shape[3:]), like.dtype)
    for units, values in parts:
        steps = np.arange(values.shape[2])
        exists = steps < lengths[units, None]
        result[(starts[units, None] + steps)[exists]] = values[:, 0][exists]
    return result


def by_state(values: np.ndarray, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(values, index, pd.RangeIndex(values.shape[1], name="state"), copy=False)


def one_step_forecasts(model: HMM, data: Data) -> Forecast:
    weights = rows(Rows(inference.filter, "predicted"), Layout(model), data, "auto", Placement())
    x = by_occasion(data, [block.x for block in blocks_of(data)]).astype(float)
    terms = {
        name: values[:, None]
        for name, values in regression_terms(model, schema_of(data), x).items()
    }
    return Forecast(model, weights[:, None], terms, False)


def residuals(model: HMM, data: Data, seed: int) -> pd.DataFrame:
    forecast, rng = one_step_forecasts(model, data), np.random.default_rng(seed)
    y = coded_responses(
        model, schema_of(data), by_occasion(data, [b.y for b in blocks_of(data)]).astype(float)
    )
    columns = {}
    for j, position in enumerate(response_columns(model, schema_of(data))):
        law, values = predictive_law(forecast, j), y[:, j]
        if labels := model.emission.describe().categories.get(j):
            values = np.where(
                np.isnan(values), np.nan, category_values(labels)[np.nan_to_num(values).astype(int)]
            )
        # A continuous law has no step, so for it the draw changes nothing.
        share, just_under = rng.random(len(y)), values - 1e-12 * np.abs(values).clip(1)
        discrete = labels or isinstance(getattr(law.parts, "dist", None), scipy.stats.rv_discrete)
        just_under = just_under if discrete else values
        below = share * law.cdf(values) + (1 - share) * law.cdf(just_under)
        above = share * law.sf(values) + (1 - share) * law.sf(just_under)
        normal = scipy.stats.norm
        columns[data.responses[position]] = np.where(
            below < above, normal.ppf(below), normal.isf(above)
        )
    return pd.DataFrame(columns, data.index)
