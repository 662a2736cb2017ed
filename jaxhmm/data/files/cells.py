"""Classify a cell as a number, a date, a missing value or a word."""

from collections import Counter
from collections.abc import Iterable
from datetime import datetime
from typing import Literal

from .dates import split_date
from .numbers import parse_number

# Text files hold only strings. An empty cell is "".
Cell = str | int | float | datetime
# A row's number, as an editor or a spreadsheet shows it, and its cells.
Row = tuple[int, list[Cell]]
Kind = Literal["number", "date", "missing", "word"]

# These markers are missing values even in a column of labels. They stand for R's unquoted NA and
# for a formula that has no result. They start with NUL, which is removed from all decoded text.
ABSENT, UNCALCULATED = "\0na", "\0="

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "#nv", "nan", "-nan", "nat", "null", "none"}
    | {"nil", "missing", "\\n", "?", ".", "..", "...", "-", "--", "---", "\u2013", "\u2014"}
    | {ABSENT, UNCALCULATED}
)


def is_empty(cell: Cell) -> bool:
    return isinstance(cell, str) and not cell.strip()


def kind(cell: Cell) -> Kind:
    if not isinstance(cell, str):
        return "date" if isinstance(cell, datetime) else "number" if cell == cell else "missing"
    cell = cell.strip()
    if cell.lower() in MISSING:
        return "missing"
    if any(parse_number(cell, mark) is not None for mark in ".,"):
        return "number"
    return "date" if split_date(cell) else "word"


def is_value(cell: Cell) -> bool:
    """Return whether the cell is a number or a date."""
    return kind(cell) in ("number", "date")


def usual_kind(cells: Iterable[Cell]) -> Kind:
    """Return the commonest kind, ignoring missing values. Numbers and dates win ties with words."""
    counts = Counter(map(kind, cells))
    if counts["missing"] == counts.total():
        return "missing"
    kinds: tuple[Kind, ...] = ("date", "number", "word")
    return max(kinds, key=counts.__getitem__)
