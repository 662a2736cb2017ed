"""Read the table in a text file, detecting its delimiter."""

import csv
import io
import math
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from statistics import mode
from typing import cast

import numpy as np

from .body import NO_BODY, split_off_body
from .cells import Cell, Row, is_empty, is_value, kind
from .header import find_header
from .layout import cut_table
from .options import MAX_CELLS, SAMPLE_ROWS, Options, check_size
from .r_style import has_row_names, mark_unquoted_na, quotes_text
from .spaces import spaced_header
from .table import Table
from .volumes import ABBREVIATED

_START = 1_000_000
"""The number of characters, from the start of the file, in which the first rows are sought."""
_TRAILING = re.compile(r" (?<!  ) *+(?![^\r\n])")
_EXCEL_HINT = re.compile(r'"?sep=([^"\r\n])"?[^\w\r\n]*(?=[\r\n])', re.I)


def text_readings(
    text: str, guessed_encoding: bool, options: Options, limit: int | None
) -> list[Callable[[], Table]]:
    """Return one or two functions that parse the table in `text`, or its first `limit` rows.

    There are two if the first splits at spaces on a guess. The second is then a fallback that
    leaves the spaces within the cells.
    """
    delimiter, table = options.delimiter, partial(_table, limit=limit, guessed=guessed_encoding)
    if hint := _EXCEL_HINT.match(text):
        text, delimiter = text[hint.end() :], delimiter or hint[1]
    if delimiter:
        return [partial(table, text, delimiter, options)]
    delimiter, header_row = _find_delimiter(text[:_START], options, quiet=bool(limit))
    plain = partial(table, text, delimiter, options)
    if header_row is None:
        return [plain]
    spaced = replace(options, header_row=header_row or options.header_row)
    return [partial(table, _TRAILING.sub("", text), " ", spaced), plain]


def _table(text: str, delimiter: str, options: Options, limit: int | None, guessed: bool) -> Table:
    lines = max(text.count("\n"), text.count("\r"))
    # Spaces that line columns up do not add cells.
    fields = text.count(delimiter) if delimiter != " " else _count_gaps(text)
    check_size(lines + fields, MAX_CELLS, "cells")
    exact, row_names, start = _conventions(text[:_START], delimiter, options)
    if exact:
        text = mark_unquoted_na(text, delimiter, start)
    text, body = (
        (text, NO_BODY) if limit else split_off_body(text, delimiter, options.header_row or 0)
    )
    first, count = body.numbers.start, len(body.numbers)
    rows = ((n + count * (n >= first), cells) for n, cells in _split(text, delimiter))
    table = cut_table(rows, options, delimiter, limit, body, row_names)
    return replace(table, exact_text=exact, guessed_encoding=guessed)


def _count_gaps(text: str) -> int:
    """Count the groups of consecutive spaces."""
    spaces = np.frombuffer(text.encode(errors="replace"), np.uint8) == ord(" ")
    return int(np.count_nonzero(spaces[1:] & ~spaces[:-1]))


def _conventions(text: str, delimiter: str, options: Options) -> tuple[bool, bool, int]:
    """Return whether quotes mark text, whether rows have names, and where the data start.

    The first two are conventions of R. The last is a position in `text`.
    """
    sample = _sample(text, delimiter, options.header_row or 0)
    if not (sample := [row for row in sample if not all(map(is_empty, row[1]))]):
        return False, False, 0
    try:
        header = find_header(sample, options)
    except ValueError:  # `cut_table` sees more of the file, and reports the error.
        return False, False, 0
    if not header[0] or not (rows := [row for row in sample if row[0] > header[0]]):
        return False, False, 0
    lines = io.StringIO(text, newline="").readlines()
    # Titles and notes are not quoted as data are.
    table = [row for row in rows if len(row[1]) >= len(header[1])] or rows
    data = "".join(lines[table[0][0] - 1 : table[-1][0]])
    return (
        quotes_text(lines[header[0] - 1], data, table, delimiter),
        has_row_names(header, rows, data.startswith('"'), delimiter),
        sum(map(len, lines[: rows[0][0] - 1])),
    )


def _sample(text: str, delimiter: str, first: int = 0) -> list[Row]:
    """Return the first rows from line `first` on, without empty lines."""
    rows = []
    # The text may end inside a quote, and a wrong delimiter misplaces quotes.
    with suppress(ValueError):
        for row in islice((r for r in _split(text, delimiter) if r[0] >= first), SAMPLE_ROWS):
            if row[1]:
                rows.append(row)
    return rows


def _split(text: str, delimiter: str) -> Iterator[Row]:
    """Split the text into numbered rows with the `csv` module."""
    # A space after a closing quote is harmless, but a strict reader stops at it.
    if '" ' in text and delimiter != " ":
        field = rf'(?<![^{re.escape(delimiter)}\r\n])( *"(?:[^"]|"")*+") *'
        text = re.sub(field, r"\1", text)
    lines = io.StringIO(text, newline="").readlines()
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    number = 1
    try:
        for cells in reader:
            # A line of "" is how CSV writers tell a lone missing value from an empty line.
            lone = cells == [""] and '"' in lines[number - 1]
            yield number, [math.nan] if lone else cast(list[Cell], cells)
            number = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"row {number} has an unmatched quote or a huge cell ({error})") from None


def _find_delimiter(text: str, options: Options, quiet: bool) -> tuple[str, int | None]:
    """Find the delimiter that splits the header like the data and leaves the most values whole.

    Return that delimiter and None, unless the columns seem to be separated by spaces instead. In
    that case the delimiter is only a fallback, and the second result is the number of the header's
    row, or 0 if no rows are to be skipped.
    """
    scores = {}
    for delimiter in "\t;|,":
        rows = [cells for _, cells in _sample(text, delimiter)]
        width = mode(map(len, reversed(rows))) if rows else 0
        worded = [len(row) for row in rows if any(map(_is_name, row))]
        # A tab is in no number, so one name above two fields is a header with row names.
        named = delimiter == "\t" and width == 2
        if width > 1 and (not worded or max(worded) > 1 or named):
            values = sum(len(str(cell)) for row in rows for cell in row if is_value(cell))
            scores[delimiter] = (values, sum(len(row) == width for row in rows))
    best = max(scores, key=scores.__getitem__, default=None)
    # With one column, a comma outside quotes is part of a number. But notes can outnumber the rows
    # under a header such as ",Mom".
    numbers = not best and re.search(r"\d,\d", text) and not re.search(r"^, *[A-Za-z]", text, re.M)
    delimiter = best or (";" if numbers else ",")
    if " " in text and best in (None, ","):
        trimmed = _TRAILING.sub("", text)
        lines = io.StringIO(trimmed, newline="").readlines()
        sample = _sample(trimmed, " ", options.header_row or 0)
        # Commas are then decimal marks or within quotes, so the first line has none.
        if sample and (
            not best or (options.header_row != 0 and "," not in lines[sample[0][0] - 1])
        ):
            row = spaced_header(sample, lines, options, quiet)
            if row is not None and not (best and row != sample[0][0]):
                return delimiter, 0 if row == sample[0][0] else row
    return delimiter, None


def _is_name(cell: Cell) -> bool:
    return kind(cell) == "word" and not ABBREVIATED.fullmatch(str(cell))
