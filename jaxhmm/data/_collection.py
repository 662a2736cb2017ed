"""Many separate series, in any of the forms that users hold them, as one panel."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm._arguments import as_floats
from jaxhmm.data._data import Data, labels_of

_INFINITE, _EMPTY = "it holds infinite values", "it is empty"


def as_panel(series: Any) -> tuple[Data, dict[int, str]]:
    """A blank stands for each series that `Data` would refuse."""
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
    arrays, errors = [as_floats(one, "each series") for one in given], {}
    width = next((array.shape[1:] for array in arrays if array.size), ())
    for i, array in enumerate(arrays):
        if not array.size or np.isinf(array).any():
            errors[i] = _INFINITE if array.size else _EMPTY
            arrays[i] = np.full((1, *width), np.nan)
    if not isinstance(series, Mapping):
        return Data.panel(arrays), errors
    times = None
    if all(isinstance(one, pd.Series | pd.DataFrame) for one in given) and len(errors) < len(given):
        spare = next(one.index[:1] for one in given if len(one))
        first, *others = (spare if i in errors else one.index for i, one in enumerate(given))
        times = first.append(others).to_flat_index()
    if all(isinstance(one, pd.DataFrame) for one in given):
        columns = next(one.columns for one in given if one.size)
        arrays = [
            pd.DataFrame(arrays[i], columns=columns) if i in errors else one
            for i, one in enumerate(given)
        ]
    units = pd.Index(list(series), name="unit", tupleize_cols=False)
    return with_units(Data.panel(arrays), units, times), errors


def with_units(data: Data, units: pd.Index | None, times: pd.Index | None = None) -> Data:
    """As a panel, under these labels."""
    times = labels_of(data)[1] if times is None else times
    return replace(data, _is_panel=True, _units=units, _times=times)
