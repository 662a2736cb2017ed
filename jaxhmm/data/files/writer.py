"""Write a table as CSV."""

import os
from pathlib import Path

import pandas as pd

from .atomic import write_atomically
from .labels import mark


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write `frame` as CSV that `read_table` gives back, replacing `path` only once complete.

    Floats keep every digit. A label that a spreadsheet would run as a formula or turn into a
    number or a date gets a leading apostrophe. The index becomes the first columns unless it is
    unnamed and holds integers, which only count rows.
    """
    if Path(path).suffix.lower() in (".xlsx", ".xls", ".parquet", ".tsv"):
        raise ValueError(f"{path}: tables are written as CSV; use a name that ends in .csv")
    write_atomically(path, as_csv(frame))


def as_csv(frame: pd.DataFrame) -> bytes:
    """Return the bytes that `write_table` writes."""
    if frame.index.name is not None or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)
    table = pd.DataFrame({i: _to_written(column) for i, (_, column) in enumerate(frame.items())})
    names = [" ".join(map(str, n)).strip() if isinstance(n, tuple) else str(n) for n in frame]
    # A header of nothing but numbers would look like data.
    header = ["'" + name if name.isdecimal() else mark(name) for name in names]
    # A row of empty cells would be skipped as an empty row.
    missing = "NaN" if table.isna().all(axis=1).any() else ""
    content = table.to_csv(index=False, header=header, na_rep=missing, lineterminator="\r\n")
    # Excel needs the byte-order mark to recognise UTF-8.
    return content.encode("utf-8" if content.isascii() else "utf-8-sig")


def _to_written(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "f":
        return column.astype(float)
    if column.dtype.kind != "O":
        return column
    marked = {label: mark(label) for label in column.unique() if isinstance(label, str)}
    return pd.Series([marked.get(cell, cell) for cell in column], column.index, dtype=object)
