"""Convert Polars and Arrow tables to pandas."""

from typing import Any

import pandas as pd
import pyarrow as pa

from jaxhmm.data.files.arrow import arrow_to_series


def as_pandas(table: Any) -> Any:
    """Convert a Polars or Arrow table or column to pandas. Anything else is returned as it is."""
    library = type(table).__module__.partition(".")[0]
    if library == "polars":
        return _from_polars(table)
    if library != "pyarrow":
        return table
    if isinstance(table, pa.Array | pa.ChunkedArray):
        return arrow_to_series(table).rename(None)
    if isinstance(table, pa.RecordBatchReader):
        table = table.read_all()
    if not isinstance(table, pa.Table | pa.RecordBatch):
        return table
    if table.schema.pandas_metadata:  # The metadata let Arrow restore the pandas index.
        return table.to_pandas()
    frame = pd.DataFrame(dict(enumerate(map(arrow_to_series, table.columns))))
    return frame.set_axis(table.schema.names, axis=1)


def _from_polars(table: Any) -> Any:
    import polars as pl

    if isinstance(table, pl.LazyFrame):
        table = table.collect()
    if isinstance(table, pl.DataFrame):
        return pd.DataFrame({column.name: _from_polars(column) for column in table})
    if not isinstance(table, pl.Series):
        return table
    if table.dtype == pl.Categorical:  # Its levels are only in order of first appearance.
        table = table.cast(pl.String)
    column = arrow_to_series(table.to_arrow()).rename(table.name or None)
    return column.cat.as_ordered() if table.dtype == pl.Enum else column
