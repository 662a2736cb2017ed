"""Polars and Arrow tables become the same pandas table."""

from datetime import date

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from jaxhmm.data._foreign import as_pandas

COLUMNS = {
    "id": [2**53, None, 2**53 + 1],
    "y": [1, None, 3],
    "day": [date(2024, 1, day) for day in (1, 2, 3)],
    "name": ["p10", "p2", "p1"],
}
HEALTH = pd.Categorical(["good", None, "poor"], ["poor", "fair", "good"], ordered=True)
ARROW = pa.table(COLUMNS | {"h": pa.array(HEALTH)})
POLARS = pl.DataFrame(COLUMNS).with_columns(
    pl.col("name").cast(pl.Categorical),
    h=pl.Series(["good", None, "poor"], dtype=pl.Enum(["poor", "fair", "good"])),
)


@pytest.mark.parametrize(
    "table",
    [lambda: ARROW, lambda: ARROW.to_batches()[0], ARROW.to_reader, lambda: POLARS, POLARS.lazy],
    ids=["table", "batch", "reader", "polars", "lazy"],
)
def test_tables(table):
    expected = pd.DataFrame(COLUMNS | {"id": pd.array(COLUMNS["id"], "Int64"), "h": HEALTH})
    expected = expected.astype({"day": "M8[ms]"})
    pd.testing.assert_frame_equal(as_pandas(table()), expected, check_exact=True)


def test_columns():
    expected = pd.Series([1, None, 3], name="y")
    pd.testing.assert_series_equal(as_pandas(POLARS["y"]), expected)
    pd.testing.assert_series_equal(as_pandas(ARROW["y"]), expected.rename(None))


def test_index_comes_back():
    frame = pd.DataFrame({"y": [0.5, 1.5]}, pd.Index(["b", "a"], name="unit"))
    pd.testing.assert_frame_equal(as_pandas(pa.table(frame)), frame)


def test_empty_tables_and_other_objects():
    assert as_pandas(pl.DataFrame()).empty and as_pandas(pa.table({})).empty
    for other in (None, [1, 2], HEALTH, pl.col("y"), pa.scalar(1)):
        assert as_pandas(other) is other
