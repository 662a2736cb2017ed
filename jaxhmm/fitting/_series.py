"""The series of a batch as one panel, and why some of them cannot be fitted."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm._arguments import as_floats
from jaxhmm.data import Data, blocks_of, labels_of, longest, schema_of, series_of, units_of
from jaxhmm.models import HMM, checked

_INFINITE, _EMPTY = "it holds infinite values", "it is empty"


def as_panel(series: Any) -> tuple[Data, dict[int, str]]:
    """A blank stands for each series that `Data` would refuse."""
    if isinstance(series, pd.DataFrame):
        raise ValueError(
            "for a long table, pass Data.from_frame(frame, response=..., unit=...); "
            "for a series in each column, dict(frame)"
        )
    if isinstance(series, Data):
        return _labelled(series, *labels_of(series)), {}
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
    return _labelled(
        Data.panel(arrays), pd.Index(list(series), name="unit", tupleize_cols=False), times
    ), errors


def _labelled(data: Data, units: pd.Index | None, times: pd.Index | None) -> Data:
    return Data(blocks_of(data), schema_of(data), longest(data), True, units, times)


def unreadable(model: HMM, data: Data) -> dict[int, str]:
    """The series that the model refuses, found by halving."""
    errors: dict[int, str] = {}

    def examine(part: Data, first: int) -> None:
        count = part.n_units
        try:
            checked(model, part if count > 1 else series_of(part, 0))
        except ValueError as error:
            if count == 1:
                errors[first] = str(error)
            else:
                examine(units_of(part, early := np.arange(count) < count // 2), first)
                examine(units_of(part, ~early), first + count // 2)

    examine(data, 0)
    return errors
