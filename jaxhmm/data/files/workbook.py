"""Read the rows of one sheet of an xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, datetime, time
from itertools import islice
from typing import Any

from .cells import UNCALCULATED, Cell, Row, is_value
from .names import find, listing, normalize_name
from .options import MAX_CELLS, MAX_UNPACKED_BYTES, SAMPLE_ROWS, Options, check_size, option

_RECALCULATE = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


def sheet_rows(data: bytes, options: Options) -> Iterator[Row]:
    with _parsing():
        archive = zipfile.ZipFile(io.BytesIO(data))
    unpacked = sum(part.file_size for part in archive.infolist())
    check_size(unpacked, MAX_UNPACKED_BYTES, "bytes unpacked")
    with _parsing():
        # openpyxl reports this flag as set where a workbook does not have it.
        books = (name for name in archive.namelist() if name.endswith("workbook.xml"))
        stale = any(_RECALCULATE.search(archive.read(name)) for name in books)
    if not (sheets := _open(data, data_only=False).worksheets):
        raise ValueError("the workbook is damaged, or has no worksheet")
    sheet = _choose_sheet(sheets, options)
    yield from _rows(sheet, _results(data, sheet.title), stale)


@contextmanager
def _parsing() -> Iterator[None]:
    """Turn any exception into an error that says that the workbook is damaged."""
    try:
        yield
    except Exception:  # Damage surfaces as almost anything, in zipfile, the XML parser or openpyxl.
        raise ValueError("damaged, or not an xlsx workbook; save it as xlsx or CSV") from None


def _rows(sheet: Any, results: Iterator[tuple[int, Any]], stale: bool) -> Iterator[Row]:
    """Yield the rows of a sheet, with each formula replaced by its saved result.

    A `stale` workbook asks to be recalculated when it is opened, so its results may be placeholder
    zeros. If all the results in a column are 0, they are marked `UNCALCULATED`.
    """
    held: list[Row] = []
    zeros: list[tuple[list[Cell], int]] = []
    calculated, size = set(), 0
    for number, stored in _numbered(sheet):
        size += len(stored) + 1
        check_size(size, MAX_CELLS, "cells or more")
        cells = [_to_cell(cell.value) for cell in stored]
        formulas = [i for i, cell in enumerate(stored) if cell.data_type == "f"]
        saved = next(row for at, row in results if at == number) if formulas else ()
        for i in formulas:
            cells[i] = _to_cell(saved[i].value)
            if saved[i].value is None and saved[i].data_type == "n":
                cells[i] = UNCALCULATED
            elif stale and (cells[i] == 0 or saved[i].value == time()):  # 0 in a date's format.
                zeros.append((cells, i))
            else:
                calculated.add(i)
        if zeros:
            held.append((number, cells))
        else:
            yield number, cells
    for cells, i in zeros:
        if i not in calculated:
            cells[i] = UNCALCULATED
    yield from held


def _open(data: bytes, data_only: bool) -> Any:
    import openpyxl

    with _parsing(), warnings.catch_warnings(action="ignore"):  # About styles and extensions.
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)


def _numbered(sheet: Any) -> Iterator[tuple[int, Any]]:
    sheet.reset_dimensions()  # Some programs record a range that leaves out part of the data.
    with _parsing():
        yield from enumerate(sheet.iter_rows(), 1)


def _results(data: bytes, title: str) -> Iterator[tuple[int, Any]]:
    """Yield the sheet's rows with results in place of formulas.

    This generator is lazy, so the workbook is opened a second time only if a formula turns up.
    """
    yield from _numbered(_open(data, data_only=True)[title])


def _to_cell(value: object) -> Cell:
    if type(value) is date:
        return datetime.combine(value, time())
    if isinstance(value, int | float | datetime) and not isinstance(value, bool):
        return value
    return "" if value is None else str(value)


def _choose_sheet(sheets: list[Any], options: Options) -> Any:
    """Return the sheet asked for, or else the only visible one that has the columns and data."""
    if options.sheet is not None:
        titles, name = [sheet.title for sheet in sheets], str(options.sheet)
        if name not in titles and name.isdecimal() and 1 <= int(name) <= len(sheets):
            return sheets[int(name) - 1]
        return sheets[find(name, titles, "sheet")]
    scores = {}
    for sheet in sheets:
        start = islice(_numbered(sheet), SAMPLE_ROWS)
        rows = [[_to_cell(cell.value) for cell in cells] for _, cells in start]
        words = {normalize_name(str(cell)) for row in rows for cell in row}
        scores[sheet] = (
            sheet.sheet_state == "visible" and bool(words - {""}),
            all(normalize_name(name) in words for name in options.names),
            sum(any(map(is_value, row)) for row in rows) > 1,
        )
    best = [sheet for sheet in sheets if scores[sheet] == max(scores.values())]
    if len(best) > 1 and scores[best[0]][0]:
        raise ValueError(
            f"the table could be on any of the sheets {listing([sheet.title for sheet in best])}; "
            f"choose one, as in {option('sheet', best[0].title)}"
        )
    return best[0]
