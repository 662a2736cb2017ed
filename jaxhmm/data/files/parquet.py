"""Read the columns of a Parquet file."""

from contextlib import suppress
from decimal import Decimal
from itertools import pairwise
from typing import Any

import pandas as pd
import pyarrow as pa

from .arrow import arrow_to_series
from .cells import Cell
from .dates import join_date, split_date
from .numbers import parse_number
from .options import MAX_CELLS, SAMPLE_ROWS, check_size
from .table import Table

_DAMAGED = (pa.ArrowException, OSError, UnicodeError, LookupError, OverflowError)


def parquet_table(data: bytes, wanted: int | None, limit: int | None) -> Table:
    """Return the table in a Parquet file.

    `wanted` is the number of columns that will be loaded. With a `limit`, only the first
    `SAMPLE_ROWS` rows are.
    """
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        schema, length = file.schema_arrow, file.metadata.num_rows
        check_size(length * (wanted or len(schema)), MAX_CELLS, "cells")
        start = next(file.iter_batches(SAMPLE_ROWS), None)
        names = schema.names
        samples: list[list[Cell]] = [
            [value for value in values.to_pylist() if value is not None]
            for values in (start.columns if start else ())
            if pa.types.is_string(values.type) or pa.types.is_large_string(values.type)
        ]
    except _DAMAGED:
        raise ValueError("the Parquet file is damaged or incomplete") from None
    if start is None:
        raise ValueError("there are no rows of data")

    rows = range(1, (len(start) if limit else length) + 1)

    def column(position: int) -> list[Cell] | pd.Series:
        name = names[position]
        try:
            values = start.column(position) if limit else file.read([name]).column(name)
            values.validate(full=True)
            if len(values) == len(rows):
                return _converted(values)
        except _DAMAGED:
            pass
        raise ValueError(f"column {name!r} of the Parquet file is damaged")

    return Table(names, rows, column, samples, exact_text=True)


def _converted(stored: pa.Array | pa.ChunkedArray) -> list[Cell] | pd.Series:
    if pa.types.is_decimal(stored.type) and stored.type.scale == 0:
        with suppress(pa.ArrowInvalid):
            stored = stored.cast(pa.int64())
    values = arrow_to_series(stored)
    if values.dtype.kind in "iufM":
        return values
    if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered:
        levels = list(map(str, values.cat.categories))
        if not _are_ascending_values(levels):
            return values.cat.rename_categories(levels)
    return [_to_cell(value) for value in values.astype(object).where(values.notna(), "")]


def _are_ascending_values(levels: list[str]) -> bool:
    """Return whether the levels are ascending numbers or dates.

    Such levels keep their order without being categories.
    """
    numbers: list[Any] = [parse_number(level, ".") for level in levels]
    dates = [(f := split_date(level)) and f.order and join_date(f, "ymd") for level in levels]
    instants: list[Any] = [date.replace(tzinfo=None) if date else None for date in dates]
    return any(None not in v and all(a < b for a, b in pairwise(v)) for v in (numbers, instants))


def _to_cell(value: object) -> Cell:
    return float(value) if isinstance(value, Decimal | float) else str(value)
