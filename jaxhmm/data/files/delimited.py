"""The rows of a CSV or TSV file."""

import csv
import io
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from statistics import mode
from typing import cast

from .body import Body, without_body
from .cells import Cell, Row, is_value, kind
from .options import MAX_CELLS, SAMPLE_ROWS, Options, check_size

_EXCEL_HINT = re.compile(r'"?sep=([^"\r\n])"?[^\w\r\n]*(?=[\r\n])', re.I)


def text_rows(text: str, options: Options) -> tuple[Iterator[Row], str, Body]:
    """The rows but for those of the body, and the delimiter that splits them."""
    delimiter = options.delimiter
    if hint := _EXCEL_HINT.match(text):
        text, delimiter = text[hint.end() :], delimiter or hint[1]
    delimiter = delimiter or _find_delimiter(text[:1_000_000])
    lines = max(text.count("\n"), text.count("\r"))
    check_size(lines + text.count(delimiter), MAX_CELLS, "cells")
    text, body = without_body(text, delimiter, options.header_row or 0)
    first, count = body.numbers.start, len(body.numbers)
    rows = ((n + count * (n >= first), cells) for n, cells in _split(text, delimiter))
    return rows, delimiter, body


def _split(text: str, delimiter: str) -> Iterator[Row]:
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


def _find_delimiter(text: str) -> str:
    """The delimiter that splits the header like the data and leaves the most values whole."""
    scores = {}
    for delimiter in "\t;|,":
        rows: list[list[Cell]] = []
        # The sample may end inside a quote, and a wrong delimiter misplaces quotes.
        with suppress(ValueError):
            for _, cells in islice(_split(text, delimiter), SAMPLE_ROWS):
                rows += [cells] if cells else []
        width = mode(map(len, reversed(rows))) if rows else 0
        worded = [len(row) for row in rows if any(kind(cell) == "word" for cell in row)]
        if width > 1 and (not worded or max(worded) > 1):
            values = sum(len(str(cell)) for row in rows for cell in row if is_value(cell))
            scores[delimiter] = (values, sum(len(row) == width for row in rows))
    if scores:
        return max(scores, key=scores.__getitem__)
    # There is one column, so a comma outside quotes is part of a number.
    return ";" if re.search(r"\d,\d", text) else ","
