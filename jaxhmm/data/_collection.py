"""Collect many separate series, in any of the forms that users hold them, into one panel."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm._arguments import as_floats
from jaxhmm.data._data import Data, as_data, in_time_order, is_panel, labels_of
from jaxhmm.data._foreign import as_pandas
from jaxhmm.data._times import holds_dates, panel_levels

_INFINITE, _EMPTY = "it holds infinite values", "it is empty"


def as_panel(series: Any) -> tuple[Data, dict[int, str]]:
    """Return the series as a panel, and an error message for each bad one, keyed by position.

    A series that `Data` would refuse is replaced by missing values, so that it keeps its position.
    """
    series = as_pandas(series)
    if isinstance(series, pd.Series | pd.DataFrame) and panel_levels(series.index):
        series = panel if is_panel(panel := as_data(series)) else series
    if isinstance(series, pd.DataFrame):
        raise ValueError(
            "for a long table, pass Data.from_frame(frame, response=..., unit=...); "
            "for a series in each column, dict(frame)"
        )
    if isinstance(series, Data):
        return with_units(series, *labels_of(series)), {}
    if getattr(series, "ndim", 0) > 1 and series.size and series.dtype != object:
        y = as_floats(series, "each series")
        if (bad := np.isinf(y).any(tuple(range(1, y.ndim)))).any():
            y = np.where(bad.reshape(-1, *[1] * (y.ndim - 1)), np.nan, y)
        return Data.panel(y), dict.fromkeys(np.flatnonzero(bad).tolist(), _INFINITE)
    given = list(series.values() if isinstance(series, Mapping) else series)
    if not given or all(map(np.isscalar, given)):
        raise ValueError("give a list, a dict or an (n, T) array of series; one series is [y]")
    arrays = list(map(_values_or_error, given))
    errors = {i: fault for i, fault in enumerate(arrays) if isinstance(fault, str)}
    width = next((array.shape[1:] for array in arrays if not isinstance(array, str)), ())
    for i in errors:
        arrays[i] = np.full((1, *width), np.nan)
    times, valid = None, [one for i, one in enumerate(given) if i not in errors]
    are_pandas = bool(valid) and all(isinstance(one, pd.Series | pd.DataFrame) for one in valid)
    if not isinstance(series, Mapping) and not (are_pandas and holds_dates(valid[0].index)):
        return Data.panel(arrays), errors
    if are_pandas:
        spare = valid[0].index[:1]
        first, *others = (spare if i in errors else one.index for i, one in enumerate(given))
        times = first.append(others).to_flat_index()
    if valid and all(isinstance(one, pd.DataFrame) for one in valid):
        columns = valid[0].columns
        arrays = [
            pd.DataFrame(arrays[i], columns=columns) if i in errors else one.reset_index(drop=True)
            for i, one in enumerate(given)
        ]
    units = None
    if isinstance(series, Mapping):
        units = pd.Index(list(series), name="unit", tupleize_cols=False)
    return in_time_order(with_units(Data.panel(arrays), units, times)), errors


def _values_or_error(series: Any) -> Any:
    """Return the series as an array of floats, or a string that says what is wrong with it."""
    try:
        array = as_floats(series, "a series")
    except ValueError as error:
        return str(error)
    if not array.ndim or not array.size:
        return _EMPTY
    return _INFINITE if np.isinf(array).any() else array


def with_units(data: Data, units: pd.Index | None, times: pd.Index | None = None) -> Data:
    """Return the data as a panel with these unit labels, and these times if they are given."""
    times = labels_of(data)[1] if times is None else times
    return replace(data, _is_panel=True, _units=units, _times=times)
