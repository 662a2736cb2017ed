"""Data, frames and labels as plain parts, free of how they are laid out in memory."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from jaxhmm.data import (
    Data,
    blocks_of,
    by_occasion,
    by_unit,
    from_rows,
    is_panel,
    labels_of,
    longest,
    rows_of,
    schema_of,
)
from jaxhmm.execution import Placement, Source
from jaxhmm.results import Fits
from jaxhmm.storage._batches import batch_from_parts, batch_parts

Parts = dict[str, Any]


def _data_parts(source: Source) -> Parts:
    data = source.data
    assert data is not None
    y, x, allowed, lengths, weights, offsets, _ = zip(*blocks_of(data), strict=True)
    return {
        "responses": by_occasion(data, y),
        "covariates": by_occasion(data, x),
        "allowed_states": None if allowed[0] is None else by_occasion(data, allowed),
        "times": labels_of(data)[1],
        "lengths": by_unit(data, lengths),
        "weights": by_unit(data, weights),
        "offsets": by_unit(data, offsets),
        "units": labels_of(data)[0],
        "columns": schema_of(data),
        "panel": is_panel(data),
        "padded_length": longest(data),
        "notes": rows_of(data).notes,
    }


def _data(parts: Parts) -> Source:
    arrays = ("responses", "covariates", "allowed_states", "lengths", "weights", "offsets")
    others = ("columns", "padded_length", "panel", "units", "times", "notes")
    blocks = from_rows(*(parts[name] for name in arrays))
    return Source(Data(blocks, *(parts[name] for name in others)), Placement())


def _table_parts(frame: pd.DataFrame) -> Parts:
    return {"index": frame.index, "columns": tuple(pd.Index(frame[name]) for name in frame)}


def _table(parts: Parts) -> pd.DataFrame:
    return pd.DataFrame({column.name: column for column in parts["columns"]}, parts["index"])


def _label_parts(index: pd.Index) -> Parts:
    def parts(kind: str, values: Any, detail: Any = None) -> Parts:
        return {"kind": kind, "name": index.name, "values": values, "detail": detail}

    match index:
        case pd.MultiIndex():
            return parts("levels", tuple(map(index.get_level_values, range(index.nlevels))))
        case pd.RangeIndex():
            return parts("range", (index.start, index.stop, index.step))
        case pd.CategoricalIndex():
            return parts("categories", index.codes, (index.categories, index.ordered))
        case pd.PeriodIndex():
            return parts("periods", index.asi8, index.freqstr)
        case pd.DatetimeIndex():
            nameable = index.freq is not None and to_offset(index.freqstr) == index.freq
            utc = (index if index.tz is None else index.tz_convert(None)).to_numpy()
            return parts("dates", utc, (_zone(index), index.freqstr if nameable else None))
    if isinstance(index.dtype, np.dtype) and index.dtype != object:
        return parts("numbers", index.to_numpy())
    return parts("objects", tuple(index.to_numpy(object, na_value=None)), str(index.dtype))


def _zone(index: pd.DatetimeIndex) -> str | None:
    """Return the time zone's name. A zone without one is saved as UTC, which keeps the instants."""
    try:
        return None if index.tz is None else str(index[:0].tz_convert(str(index.tz)).tz)
    except (KeyError, ValueError):
        return "UTC"


def _labels(parts: Parts) -> pd.Index:
    values, detail, name = parts["values"], parts["detail"], parts["name"]
    match parts["kind"]:
        case "levels":
            return pd.MultiIndex.from_arrays(values)
        case "range":
            return pd.RangeIndex(*values, name=name)
        case "categories":
            return pd.Index(pd.Categorical.from_codes(values, *detail), name=name)
        case "periods":
            return pd.PeriodIndex.from_ordinals(values, freq=detail, name=name)
        case "dates":
            zone, frequency = detail
            dates = pd.DatetimeIndex(values, tz="UTC").tz_convert(zone)
            return pd.DatetimeIndex(dates, freq=frequency, name=name)
    return pd.Index(values, detail, name=name, tupleize_cols=False)


TABLES: dict[str, tuple[type, Any, Any]] = {
    "data": (Source, _data_parts, _data),
    "fits": (Fits, batch_parts, batch_from_parts),
    "table": (pd.DataFrame, _table_parts, _table),
    "labels": (pd.Index, _label_parts, _labels),
}
"""Each `type` that is not saved field by field, with its class and the functions that take an
instance apart and put it together."""
