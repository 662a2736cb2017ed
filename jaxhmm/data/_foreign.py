"""Tables of other libraries."""

from typing import Any

import pandas as pd
import pyarrow as pa

from jaxhmm.data.files.arrow import column_in_pandas


def in_pandas(table: Any) -> Any:
    """A Polars or Arrow table or column as pandas has it. Anything else is left alone."""
    if type(table).__module__.partition(".")[0] not in ("polars", "pyarrow"):
        return table
    if hasattr(table, "collect"):  # A lazy frame.
        table = table.collect()
    name = getattr(table, "name", None)
    table = table.to_arrow() if hasattr(table, "to_arrow") else table
    if isinstance(table, pa.Array | pa.ChunkedArray):
        return column_in_pandas(table).rename(name or None)
    table = pa.table(table)
    if table.schema.pandas_metadata:  # It knows its index.
        return table.to_pandas()
    return pd.concat(map(column_in_pandas, table.columns), axis=1, keys=table.column_names)
