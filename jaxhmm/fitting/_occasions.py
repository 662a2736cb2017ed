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
from jaxhmm.data._data import Data
from jaxhmm.fitting._source import bucket_rows, in_precision
from jaxhmm.models import _passes, _reading
from jaxhmm.models._forecast import Forecast
from jaxhmm.models._hmm import HMM
from jaxhmm.models.emissions._categorical import category_values


@eqx.filter_jit
def _each_unit(
    function: Callable, model: HMM, schema: Any, block: Any, part: str | None, **options: Any
) -> Array:
    result = _passes.each_unit(function, model, schema, block, **options)
    return result if part is None else getattr(result, part)


def _by_block(
    function: Callable, model: HMM, data: Data, part: str | None, **options: Any
) -> list[np.ndarray]:
    _reading.checked(model, data)

    def run(block: Any) -> np.ndarray:
        padded = in_precision(
            block.padded(len(block.y), bucket_rows(*block.y.shape[:2])), np.float64
        )
        return np.asarray(_each_unit(function, model, data._schema, padded, part, **options))

    with jax.enable_x64(True):
        return [
            np.concatenate([run(s) for s in jax.tree.map(np.asarray, b).slices()])
            for b in data._blocks
        ]


def rows(
    function: Callable, model: HMM, data: Data, part: str | None = None, **options: Any
) -> np.ndarray:
    return data._by_occasion(_by_block(function, model, data, part, **options))


def one_step_forecasts(model: HMM, data: Data) -> Forecast:
    weights = rows(inference.filter, model, data, "predicted")
    x = data._by_occasion([block.x for block in data._blocks]).astype(float)
    terms = {
        name: values[:, None]
        for name, values in _reading.covariates(model, data._schema, x).items()
    }
    return Forecast(model, weights[:, None], terms, False)


def residuals(model: HMM, data: Data, seed: int) -> pd.DataFrame:
    forecast, rng = one_step_forecasts(model, data), np.random.default_rng(seed)
    y = _reading.responses(
        model, data._schema, data._by_occasion([b.y for b in data._blocks]).astype(float)
    )
    columns = {}
    for j, position in enumerate(_reading.response_columns(model, data._schema)):
        law, values = forecast._law(j), y[:, j]
        if labels := model.emission._categories.get(j):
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
