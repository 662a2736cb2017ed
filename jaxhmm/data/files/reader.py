"""Read a table from a text, xlsx, Parquet, Stata or SPSS file."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from jaxhmm._warnings import warn

from .column import Column
from .date_column import DATE_NAME, holds_dates, to_dates
from .delimited import text_readings
from .encoding import check_guessed_encoding, decode
from .labelled import labelled_table, program_of
from .layout import cut_table
from .names import find, normalize_name
from .number_column import to_numbers, to_volumes
from .options import MAX_BYTES, SAMPLE_ROWS, Options, check_size, option
from .packed import GZIP, ZIP, unpacked
from .parquet import parquet_table
from .table import Table
from .workbook import sheet_rows

_T = TypeVar("_T")
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an xls or password-protected workbook; save it as plain xlsx or CSV",
    GZIP: "packed twice; unpack it first",
}


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Iterable[str] | None = None,
    text: Iterable[str] = (),
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    date_order: str | None = None,
    header_row: int | None = None,
    missing: Iterable[str | float] | float | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx, Parquet, Stata or SPSS file into numbers, dates and text.

    Rows stay in file order. What an option leaves open is recognised from the file. Where the file
    is ambiguous, a `FitWarning` or a `ValueError` names the cause and the option that settles it.

    Args:
        path: The file. Its content decides the format, whatever its extension. It may be packed
            with gzip, or be the one table in a zip archive.
        columns: The columns to return, under these spellings; by default all. A name matches
            exactly, or else up to letter case and stray spaces.
        text: Columns to keep as text, so that "007" and "NA" stay labels.
        delimiter: The character between fields, or "tab".
        decimal: The decimal mark, "." or ",".
        encoding: The encoding of a text file without a byte-order mark, such as "cp1250".
        sheet: The name of a worksheet, or its position counted from 1.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
        header_row: The row of column names, counted from 1, or 0 if there is none.
        missing: More spellings of a missing value, such as -999.
    """
    wanted, labels = None if columns is None else _strings(columns), _strings(text)
    options = _options(
        (*(wanted or ()), *labels),
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        date_order=date_order,
        header_row=header_row,
        missing=missing,
    )
    with _errors_with_path(path):
        readings = _readings(Path(path), options, wanted=len(wanted) if wanted else None)
        return _try_readings(readings, lambda table: _frame(table, wanted, labels, options))


def _frame(
    table: Table, wanted: tuple[str, ...] | None, labels: tuple[str, ...], options: Options
) -> pd.DataFrame:
    as_text = {_position(name, table): name for name in labels}
    if wanted is None:
        wanted = tuple(as_text.get(i, name) for i, name in enumerate(table.names))
        if table.guessed_encoding:
            check_guessed_encoding(name for name in wanted if name not in labels)
    frame = {}
    for name in wanted:
        position = _position(name, table)
        frame[name] = _converted(Column(table, position, options), position in as_text)
    return pd.DataFrame(frame)


def _converted(column: Column, as_text: bool) -> pd.Series:
    column.check_formulas()
    if not (as_text or column.is_ordered):
        if holds_dates(column):
            return to_dates(column)
        if column.kind != "word":
            return to_numbers(column)
        if (volumes := to_volumes(column)) is not None:
            return volumes
    labels = column.labels(as_text)
    if column.table.guessed_encoding:
        check_guessed_encoding(labels.unique())
    return labels


def date_columns(
    path: str | os.PathLike[str],
    *,
    columns: Iterable[str] | None = None,
    text: Iterable[str] = (),
    **options: Any,
) -> list[str]:
    """Name the columns that hold dates, judging by the first rows of the file.

    A column of numbers counts if its name says that they are dates, as with Unix times under
    "timestamp". The options are those of `read_table`. `columns` helps to find the sheet and the
    header but does not restrict the answer, and columns in `text` are left out.
    """
    labels = _strings(text)
    settings = _options((*_strings(columns), *labels), **options)

    def dated(table: Table) -> list[str]:
        as_text = {_position(name, table) for name in labels}
        every = (Column(table, i, settings) for i in range(len(table.names)) if i not in as_text)
        return [
            column.name
            for column in every
            if holds_dates(column)
            or (column.kind == "number" and DATE_NAME.fullmatch(normalize_name(column.name)))
        ]

    with _errors_with_path(path):
        return _try_readings(_readings(Path(path), settings, 1, 2 * SAMPLE_ROWS), dated, quiet=True)


def column_names(
    path: str | os.PathLike[str], *, columns: Iterable[str] | None = None, **options: Any
) -> list[str]:
    """Return the names in the file's header.

    `columns` helps to find the header, and the options are those of `read_table`.
    """
    with _errors_with_path(path):
        readings = _readings(Path(path), _options(_strings(columns), **options), 1, 2 * SAMPLE_ROWS)
        return _try_readings(readings, lambda table: table.names, quiet=True)


def _strings(values: Iterable[object] | float | None) -> tuple[str, ...]:
    if isinstance(values, str | int | float):
        return (str(values),)
    return () if values is None else tuple(map(str, values))


def _options(
    names: tuple[str, ...], delimiter: str | None = None, missing: Any = None, **others: Any
) -> Options:
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter
    return Options(names, _strings(missing), delimiter, **others)


@contextmanager
def _errors_with_path(path: str | os.PathLike[str]) -> Iterator[None]:
    """Start each error message with the path of the file that it is about."""
    try:
        yield
    except FileNotFoundError:
        raise FileNotFoundError(f"{path}: no such file") from None
    except OSError as error:
        raise ValueError(f"{path}: cannot be read ({error.strerror})") from None
    except ValueError as error:
        raise ValueError(f"{path}: {str(error).splitlines()[0]}") from None


def _position(name: str, table: Table) -> int:
    try:
        return find(name, table.names, "column")
    except ValueError:
        if table.guessed_encoding and not name.isascii():
            check_guessed_encoding(table.names)
        raise


def _try_readings(
    readings: list[Callable[[], Table]], job: Callable[[Table], _T], quiet: bool = False
) -> _T:
    """Return `job(table)` for the first reading of the file, or the second if only that works."""
    try:
        return job(readings[0]())
    except ValueError as error:
        for other in readings[1:]:
            with suppress(ValueError):
                result = job(other())
                break
        else:
            raise
        if not quiet:
            warn(
                f"spaces are kept within cells, because splitting at them fails ({error}); "
                f"pass {option('delimiter', ' ')} if they separate columns, or else another "
                "delimiter"
            )
        return result


def _readings(
    path: Path, options: Options, wanted: int | None, limit: int | None = None
) -> list[Callable[[], Table]]:
    """Detect the file's format, and return one or two functions that parse it to a `Table`.

    `wanted` is the number of columns that will be loaded, and `limit` the number of rows. None
    means all. Only a text file can have a second reading: see `text_readings`.
    """
    check_size(path.stat().st_size, MAX_BYTES, "bytes")
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    check_size(len(data), MAX_BYTES, "bytes or more")  # A pipe has no size until it is read.
    data = unpacked(data)
    for signature, what in _UNSUPPORTED.items():
        if data.startswith(signature):
            raise ValueError(f"the file is {what}")
    if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or b"\0" in data[:4000]):
        return [lambda: parquet_table(data, wanted, limit)]
    if program := program_of(data):
        return [lambda: labelled_table(data, program, options, wanted, limit)]
    if data.startswith(ZIP):
        return [lambda: cut_table(sheet_rows(data, options), options, None, limit)]
    content, guessed = decode(data, options)
    return text_readings(content, guessed, options, limit)
