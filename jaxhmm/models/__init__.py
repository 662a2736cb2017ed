"""`HMM`, which joins a chain and an emission, with its E-step, simulation, forecasts and stream."""

from jaxhmm.models._checks import checked, first_time
from jaxhmm.models._em import ROUNDING, SHRINK, SMALLEST_STEP, column_spread, em_step, maximized
from jaxhmm.models._forecast import Forecast, predictive_law, with_labels
from jaxhmm.models._forecasting import forecast, forecast_arrays, forecast_each
from jaxhmm.models._future import as_terms, needed_columns, own_schema
from jaxhmm.models._hmm import HMM
from jaxhmm.models._model import (
    columns_of,
    emission_is_closed_form,
    inner_size,
    is_closed_form,
    is_timed,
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
from jaxhmm.models._past import contexts, with_past
from jaxhmm.models._posteriors import (
    Reading,
    class_marginals,
    decoder,
    filtered,
    predicted,
    smoothed,
)
from jaxhmm.models._printing import family_name
from jaxhmm.models._reading import (
    as_read_by,
    coded_responses,
    regression_terms,
    response_columns,
    rows_in_use,
    state_mask,
    unfilled_tile,
    with_columns,
)
from jaxhmm.models._simulation import replicate_blocks, replicate_schema
from jaxhmm.models._stream import Stream, stream_after

__all__ = [
    "HMM",
    "ROUNDING",
    "SHRINK",
    "SMALLEST_STEP",
    "Forecast",
    "Reading",
    "Stream",
    "as_read_by",
    "as_terms",
    "block_log_likelihood",
    "bytes_for",
    "checked",
    "class_marginals",
    "coded_responses",
    "column_spread",
    "columns_of",
    "contexts",
    "decoder",
    "each_unit",
    "em_step",
    "emission_is_closed_form",
    "expectations",
    "family_name",
    "filtered",
    "first_time",
    "forecast",
    "forecast_arrays",
    "forecast_each",
    "inner_size",
    "is_closed_form",
    "is_timed",
    "lanes_for",
    "maximized",
    "needed_columns",
    "own_schema",
    "path_entropy",
    "predicted",
    "predictive_law",
    "regression_terms",
    "relabelled",
    "replicate_blocks",
    "replicate_schema",
    "response_columns",
    "response_labels",
    "response_names",
    "rows_in_use",
    "smoothed",
    "state_mask",
    "stream_after",
    "sum_over_tiles",
    "terms_of",
    "tile_log_likelihood",
    "unfilled_tile",
    "with_columns",
    "with_labels",
    "with_past",
    "with_schema",
]
