"""The columns of a Parquet file."""

from decimal import Decimal

import pandas as pd

from .cells import Cell
from .options import MAX_CELLS, SAMPLE_ROWS, check_size
from .table import Table


def parquet_table(data: bytes, wanted: int | None, limit: int | None) -> Table:
    """The table, of which `wanted` columns (None for all) and `limit` rows will be loaded."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        schema, length = file.schema_arrow, file.metadata.num_rows
        check_size(length * (wanted or len(schema)), MAX_CELLS, "cells")
        start = next(file.iter_batches(SAMPLE_ROWS), None)
    except (pa.ArrowException, OSError):
        raise ValueError("the Parquet file is damaged or incomplete") from None
    if start is None:
        raise ValueError("there are no rows of data")

    def column(position: int) -> list[Cell] | pd.Series:
        name = schema.names[position]
        try:
            source = start if limit else file.read([name])
        except (pa.ArrowException, OSError):
            raise ValueError(f"column {name!r} of the Parquet file is damaged") from None
        values = source.column(position if limit else 0).to_pandas(date_as_object=False)
        if values.dtype.kind in "iufM":
            return values
        return [_to_cell(value) for value in values.astype(object).where(values.notna(), "")]

    samples: list[list[Cell]] = [
        [value for value in values.to_pylist() if value is not None]
        for values in start.columns
        if pa.types.is_string(values.type) or pa.types.is_large_string(values.type)
    ]
    return Table(schema.names, range(1, (len(start) if limit else length) + 1), column, samples)


def _to_cell(value: object) -> Cell:
    return float(value) if isinstance(value, Decimal | float) else str(value)
