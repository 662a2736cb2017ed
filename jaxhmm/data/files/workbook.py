"""The rows of one sheet of an xlsx workbook."""

import io
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from datetime import date, datetime, time
from itertools import islice
from typing import Any

from .cells import Cell, Row, is_value
from .names import find, fold, listing
from .options import MAX_CELLS, MAX_UNPACKED_BYTES, SAMPLE_ROWS, Options, check_size, option

# SyntaxError covers the parse errors of both XML libraries that openpyxl can use.
_DAMAGED = (zipfile.BadZipFile, zlib.error, LookupError, OSError, SyntaxError, TypeError)


def sheet_rows(data: bytes, options: Options) -> Iterator[Row]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(part.file_size for part in archive.infolist())
        check_size(unpacked, MAX_UNPACKED_BYTES, "bytes unpacked")
        sheet = _choose_sheet(_open(data, data_only=False).worksheets, options)
        results, size = _results(data, sheet.title), 0
        for number, cells in _numbered(sheet):
            size += len(cells) + 1
            check_size(size, MAX_CELLS, "cells or more")
            if any(cell.data_type == "f" for cell in cells):
                saved = next(row for at, row in results if at == number)
                # A formula that was never calculated stays visible. It is not a missing value.
                cells = [
                    cell if result.value is None and result.data_type == "n" else result
                    for cell, result in zip(cells, saved, strict=True)
                ]
            yield number, [_to_cell(cell.value) for cell in cells]
    except _DAMAGED:
        raise ValueError("damaged, or not an xlsx workbook; save it as xlsx or CSV") from None


def _open(data: bytes, data_only: bool) -> Any:
    import openpyxl

    with warnings.catch_warnings(action="ignore"):  # They concern styles and extensions.
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)


def _numbered(sheet: Any) -> Iterator[tuple[int, Any]]:
    sheet.reset_dimensions()  # Some programs record a range that leaves out part of the data.
    return enumerate(sheet.iter_rows(), 1)


def _results(data: bytes, title: str) -> Iterator[tuple[int, Any]]:
    """The sheet with results in place of formulas, opened only if a formula turns up."""
    yield from _numbered(_open(data, data_only=True)[title])


def _to_cell(value: object) -> Cell:
    if type(value) is date:
        return datetime.combine(value, time())
    if isinstance(value, int | float | datetime) and not isinstance(value, bool):
        return value
    return "" if value is None else str(value)


def _choose_sheet(sheets: list[Any], options: Options) -> Any:
    """The sheet asked for, or else the only visible one that has the columns and holds data."""
    if options.sheet is not None:
        titles, name = [sheet.title for sheet in sheets], str(options.sheet)
        if name not in titles and name.isdecimal() and 1 <= int(name) <= len(sheets):
            return sheets[int(name) - 1]
        return sheets[find(name, titles, "sheet")]
    scores = {}
    for sheet in sheets:
        start = islice(_numbered(sheet), SAMPLE_ROWS)
        rows = [[_to_cell(cell.value) for cell in cells] for _, cells in start]
        words = {fold(str(cell)) for row in rows for cell in row}
        scores[sheet] = (
            sheet.sheet_state == "visible" and bool(words - {""}),
            all(fold(name) in words for name in options.names),
            sum(any(map(is_value, row)) for row in rows) > 1,
        )
    best = [sheet for sheet in sheets if scores[sheet] == max(scores.values())]
    if len(best) > 1 and scores[best[0]][0]:
        raise ValueError(
            f"the table could be on any of the sheets {listing([sheet.title for sheet in best])}; "
            f"choose one, as in {option('sheet', best[0].title)}"
        )
    return best[0]
