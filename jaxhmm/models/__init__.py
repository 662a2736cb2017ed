"""`HMM`: a chain and an emission, with the E-step, simulation, forecasts and the stream."""

from jaxhmm.models._em import ROUNDING, SHRINK, SMALLEST_STEP, column_spread, em_step, maximized
from jaxhmm.models._forecast import Forecast, predictive_law, with_labels
from jaxhmm.models._forecasting import forecast_each
from jaxhmm.models._future import as_terms, needed_columns, own_schema
from jaxhmm.models._hmm import HMM, decoder
from jaxhmm.models._model import (
    columns_of,
    is_closed_form,
    relabelled,
    response_labels,
    response_names,
    terms_of,
    with_schema,
)
from jaxhmm.models._passes import (
    block_log_likelihood,
    bytes_for,
    each_unit,
    expectations,
    lanes_for,
    path_entropy,
    sum_over_tiles,
    tile_log_likelihood,
)
from jaxhmm.models._reading import (
    checked,
    coded_responses,
    first_time,
    regression_terms,
    response_columns,
    state_mask,
    with_columns,
)
from jaxhmm.models._simulation import replicate_blocks, replicate_schema
from jaxhmm.models._stream import Stream

__all__ = [
    "HMM",
    "ROUNDING",
    "SHRINK",
    "SMALLEST_STEP",
    "Forecast",
    "Stream",
    "as_terms",
    "block_log_likelihood",
    "bytes_for",
    "checked",
    "coded_responses",
    "column_spread",
    "columns_of",
    "decoder",
    "each_unit",
    "em_step",
    "expectations",
    "first_time",
    "forecast_each",
    "is_closed_form",
    "lanes_for",
    "maximized",
    "needed_columns",
    "own_schema",
    "path_entropy",
    "predictive_law",
    "regression_terms",
    "relabelled",
    "replicate_blocks",
    "replicate_schema",
    "response_columns",
    "response_labels",
    "response_names",
    "state_mask",
    "sum_over_tiles",
    "terms_of",
    "tile_log_likelihood",
    "with_columns",
    "with_labels",
    "with_schema",
]
