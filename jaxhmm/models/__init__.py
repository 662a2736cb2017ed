"""`HMM`, which joins a chain and an emission, with its E-step, simulation, forecasts and stream."""

from jaxhmm.models._checks import checked, first_time
from jaxhmm.models._em import (
    ROUNDING_ULPS,
    SMALLEST_STEP,
    STEP_SHRINK_FACTOR,
    column_spread,
    em_step,
    model_m_step,
)
from jaxhmm.models._forecast import Forecast, predictive_distribution, with_labels
from jaxhmm.models._forecasting import forecast, forecast_arrays, forecast_each
from jaxhmm.models._future import needed_columns, schema_for_model, with_indicator_terms
from jaxhmm.models._hmm import HMM
from jaxhmm.models._model import (
    emission_is_closed_form,
    fitted_schema,
    inner_size,
    is_closed_form,
    is_continuous_time,
    permute_states,
    response_labels,
    response_names,
    terms_of,
    with_schema,
)
from jaxhmm.models._passes import (
    block_e_step,
    block_log_likelihood,
    bytes_per_unit,
    map_over_units,
    path_entropy,
    sum_over_tiles,
    tile_log_likelihood,
    units_per_tile,
)
from jaxhmm.models._past import contexts, with_past
from jaxhmm.models._posteriors import (
    TileFunction,
    class_marginals,
    decoder,
    filtered,
    predicted,
    smoothed,
)
from jaxhmm.models._printing import family_name
from jaxhmm.models._reading import (
    adapt_data_to_model,
    coded_responses,
    raw_tile,
    regression_terms,
    response_columns,
    rows_in_use,
    state_mask,
    with_default_schema,
)
from jaxhmm.models._simulation import replicate_blocks, replicate_schema
from jaxhmm.models._stream import Stream, stream_after

__all__ = [
    "HMM",
    "ROUNDING_ULPS",
    "SMALLEST_STEP",
    "STEP_SHRINK_FACTOR",
    "Forecast",
    "Stream",
    "TileFunction",
    "adapt_data_to_model",
    "block_e_step",
    "block_log_likelihood",
    "bytes_per_unit",
    "checked",
    "class_marginals",
    "coded_responses",
    "column_spread",
    "contexts",
    "decoder",
    "em_step",
    "emission_is_closed_form",
    "family_name",
    "filtered",
    "first_time",
    "fitted_schema",
    "forecast",
    "forecast_arrays",
    "forecast_each",
    "inner_size",
    "is_closed_form",
    "is_continuous_time",
    "map_over_units",
    "model_m_step",
    "needed_columns",
    "path_entropy",
    "permute_states",
    "predicted",
    "predictive_distribution",
    "raw_tile",
    "regression_terms",
    "replicate_blocks",
    "replicate_schema",
    "response_columns",
    "response_labels",
    "response_names",
    "rows_in_use",
    "schema_for_model",
    "smoothed",
    "state_mask",
    "stream_after",
    "sum_over_tiles",
    "terms_of",
    "tile_log_likelihood",
    "units_per_tile",
    "with_default_schema",
    "with_indicator_terms",
    "with_labels",
    "with_past",
    "with_schema",
]
