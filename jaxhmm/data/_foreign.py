"""Tables of other libraries."""

from typing import Any

import pandas as pd
import pyarrow as pa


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


def column_in_pandas(values: pa.Array | pa.ChunkedArray) -> pd.Series:
    """With no digit lost from large whole numbers that have gaps."""
    if pa.types.is_dictionary(values.type):  # pandas takes only signed codes.
        values = values.cast(pa.dictionary(pa.int32(), values.type.value_type, values.type.ordered))
    column = values.to_pandas(date_as_object=False)
    if pa.types.is_integer(values.type) and values.null_count and column.abs().max() >= 2**53:
        exact = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
        return values.to_pandas(types_mapper=exact.get)
    return column
