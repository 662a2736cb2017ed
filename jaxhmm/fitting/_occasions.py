"""Results with a row for each occasion, computed a slice at a time and never padded."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import scipy
from jax import Array

from jaxhmm import inference
from jaxhmm.data import Data, blocks_of, by_occasion, schema_of
from jaxhmm.emissions import category_values
from jaxhmm.fitting._source import bucket_rows, in_precision
from jaxhmm.inference import Plan
from jaxhmm.models import (
    HMM,
    Forecast,
    checked,
    coded_responses,
    each_unit,
    predictive_law,
    regression_terms,
    response_columns,
)


@eqx.filter_jit
def _each_unit(
    function: Callable, model: HMM, schema: Any, block: Any, part: str | None, **options: Any
) -> Array:
    result = each_unit(function, model, schema, block, Plan(options.get("recursion", "auto"), True))
    return result if part is None else getattr(result, part)


def _by_block(
    function: Callable, model: HMM, data: Data, part: str | None, **options: Any
) -> list[np.ndarray]:
    checked(model, data)

    def run(block: Any) -> np.ndarray:
        padded = in_precision(
            block.padded(len(block.y), bucket_rows(*block.y.shape[:2])), np.float64
        )
        return np.asarray(_each_unit(function, model, schema_of(data), padded, part, **options))

    with jax.enable_x64(True):
        return [
            np.concatenate([run(s) for s in jax.tree.map(np.asarray, b).slices()])
            for b in blocks_of(data)
        ]


def rows(
    function: Callable, model: HMM, data: Data, part: str | None = None, **options: Any
) -> np.ndarray:
    return by_occasion(data, _by_block(function, model, data, part, **options))


def one_step_forecasts(model: HMM, data: Data) -> Forecast:
    weights = rows(inference.filter, model, data, "predicted")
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
        share, just_under = rng.random(len(y)), values - 1e-12 * np.maximum(abs(values), 1)
        discrete = labels or isinstance(getattr(law.parts, "dist", None), scipy.stats.rv_discrete)
        just_under = just_under if discrete else values
        below = share * law.cdf(values) + (1 - share) * law.cdf(just_under)
        above = share * law.sf(values) + (1 - share) * law.sf(just_under)
        normal = scipy.stats.norm
        columns[data.responses[position]] = np.where(
            below < above, normal.ppf(below), normal.isf(above)
        )
    return pd.DataFrame(columns, data.index)
