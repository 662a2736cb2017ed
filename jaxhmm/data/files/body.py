"""Parse the regular middle (the body) of a long text file quickly, with Arrow.

The two ends of the file, which may hold titles and notes, are left to the slower general parser.
"""

import csv
import io
from functools import reduce
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow.csv import ConvertOptions, ParseOptions, ReadOptions, read_csv

from .cells import Cell
from .options import SAMPLE_ROWS

_END = 3 * SAMPLE_ROWS
"""The number of lines at each end of the file that may be irregular.

The general parser gets twice as many, so that it also sees regular lines for context.
"""


class Body(NamedTuple):
    """The middle rows of a file, as columns of text."""

    numbers: range
    """The numbers of these rows in the file."""
    columns: list[pa.ChunkedArray]

    def between(
        self, before: list[Cell], after: list[Cell], position: int
    ) -> list[Cell] | pa.Array:
        """Return the whole column at `position`: `before`, the body's cells, and then `after`."""
        if position >= len(self.columns):
            return [*before, *[""] * len(self.numbers), *after]
        own = pc.utf8_ltrim(self.columns[position], " ")
        if not all(isinstance(cell, str) for cell in before + after):
            return [*before, *own.to_pylist(), *after]
        ends = [pa.array(cells, own.type) for cells in (before, after)]
        return pa.concat_arrays([ends[0], *own.chunks, ends[1]])


NO_BODY = Body(range(0), [])


def split_off_body(text: str, delimiter: str, header_row: int) -> tuple[str, Body]:
    """Return the text with its body cut out, and the parsed body.

    The body is empty unless the file is long and its middle rows all have the same number of
    fields, hold no quotes and are not blank.
    """
    whole = text, NO_BODY
    if text.count("\n") < 8 * _END or header_row > _END or not "\t" <= delimiter <= "~":
        return whole
    starts, ends = [0], [len(text)]
    for _ in range(2 * _END):
        starts.append(text.index("\n", starts[-1]) + 1)
        ends.append(text.rindex("\n", 0, ends[-1] - 1) + 1)
    head, tail, middle = text[: starts[-1]], text[ends[-1] :], text[starts[_END] : ends[_END]]
    if '"' in middle or middle.count("\r") != middle.count("\r\n"):
        return whole
    if delimiter == " " and ("  " in middle or "\n " in middle or middle.startswith(" ")):
        return whole
    names = list(map(str, range(1 + middle.count(delimiter, 0, middle.index("\n")))))
    try:
        columns = read_csv(
            pa.BufferReader(middle.encode()),
            ReadOptions(column_names=names),
            ParseOptions(delimiter=delimiter, quote_char=False, ignore_empty_lines=False),
            ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        ).columns
    except (pa.ArrowInvalid, UnicodeError):
        return whole
    filled = reduce(pc.or_, (pc.match_substring_regex(column, "[!-~]") for column in columns))
    longest = max(pc.max(pc.binary_length(column)).as_py() for column in columns)
    if not pc.all(filled).as_py() or longest >= csv.field_size_limit():
        return whole
    first, count = len(io.StringIO(head, newline="").readlines()) + 1, len(filled) - 2 * _END
    return head + tail, Body(range(first, first + count), [c[_END:-_END] for c in columns])
