"""Convert a column of numbers, with one decimal mark for all of them."""

import re
from datetime import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .cells import kind, usual_kind
from .column import Column
from .numbers import parse_number, possible_marks, units
from .options import option
from .table import Table

_BARE = r"^-?\d+\.?\d*([eE][+-]?\d{1,3})?$"
_WHOLE = r"^-?\d{1,17}$"


def to_numbers(column: Column) -> pd.Series:
    values = column.stored if isinstance(column.stored, pd.Series) else _parse(column)
    if values.dtype.kind == "f":
        values = values.astype(float)
    codes = [parse_number(word.replace(",", "."), ".") for word in column.options.missing]
    return values.mask(values.isin([code for code in codes if code is not None]))


def _bare(column: Column, texts: pa.Array) -> pd.Series | None:
    """The quick way, for bare numbers: all whole, or some that need a decimal point, like 12.5."""
    is_bare = pc.match_substring_regex(texts, _BARE)
    if column.without_missing(texts.filter(pc.invert(is_bare)).unique().to_pylist()):
        return None
    numbers = pc.if_else(is_bare, texts, None)
    shown = possible_marks(map(str, column.sample))
    if column.options.decimal != "," and shown == ".":
        return numbers.cast(pa.float64()).to_pandas()
    if pc.all(pc.match_substring_regex(numbers, _WHOLE)).as_py():
        return numbers.cast(pa.int64()).to_pandas()
    return None


def _parse(column: Column) -> pd.Series:
    if column.texts is not None and (quick := _bare(column, column.texts)) is not None:
        return quick
    texts = {i: cell for i, cell in column.present.items() if isinstance(cell, str)}
    mark = column.options.decimal or _decimal_mark(column, texts)
    values: list[float] = [np.nan] * len(column.cells)
    for i, cell in column.present.items():
        value = parse_number(cell, mark) if isinstance(cell, str) else cell
        if value is None and kind(cell) == "number":
            raise column.error(i, f"does not fit the decimal mark {mark!r} (decimal, --decimal)")
        if value is None or isinstance(value, datetime):
            raise column.stray(i, "a number")
        values[i] = value
    signs = units(texts.values())
    if len(signs) > 1 or "%" in signs:
        for i, text in texts.items():
            if min(signs) not in text and values[i] != 0:
                raise column.error(i, f"lacks the {min(signs)} of other rows; use one unit")
    whole = {*map(type, values)} == {int} and max(map(abs, values)) < 2**63
    return pd.Series(np.array(values, dtype=np.int64 if whole else np.float64))


def _decimal_mark(column: Column, texts: dict[int, str]) -> str:
    marks = possible_marks(texts.values())
    if len(marks) == 1:
        return marks
    if not marks:  # Some cell is at fault. The mark that most of them use will show which.
        return max(".,", key=lambda m: sum(m in possible_marks([text]) for text in texts.values()))
    for i, text in texts.items():
        if used := re.search("[.,]", text):
            if mark := _mark_elsewhere(column.table, used[0]):
                return mark
            raise column.error(
                i,
                f"could be {parse_number(text, '.')} or {parse_number(text, ',')}; "
                f"pass {option('decimal', '.')} or {option('decimal', ',')}",
            )
    return "."


def _mark_elsewhere(table: Table, used: str) -> str | None:
    """The decimal mark that the rest of the file suggests for numbers like 1.234 or 1,234."""
    shown = {
        possible_marks(cell.strip() for cell in cells if isinstance(cell, str))
        for cells in table.samples
        if usual_kind(cells) == "number"
    } & {".", ","}
    if len(shown) == 1:
        return shown.pop()
    return "." if used == "." and table.delimiter == "," else None
