"""Convert an Arrow column to pandas."""

import pandas as pd
import pyarrow as pa


def arrow_to_series(values: pa.Array | pa.ChunkedArray) -> pd.Series:
    """Convert an Arrow column to a Series, keeping large integers exact even if it has nulls."""
    if pa.types.is_dictionary(values.type):  # pandas takes only signed codes.
        values = values.cast(pa.dictionary(pa.int32(), values.type.value_type, values.type.ordered))
    column = values.to_pandas(date_as_object=False)
    if pa.types.is_integer(values.type) and values.null_count and column.abs().max() >= 2**53:
        exact = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
        return values.to_pandas(types_mapper=exact.get)
    return column
