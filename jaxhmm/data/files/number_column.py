"""Convert a column of numbers, with one decimal mark for all of them."""

import re
from datetime import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxhmm._warnings import warn

from .arrow import arrow_to_series
from .cells import is_value, kind, usual_kind
from .column import Column
from .numbers import parse_number, possible_decimal_marks, units
from .options import option, quote
from .table import Table
from .volumes import ABBREVIATED, are_volumes, split_volume, times_power_of_ten

_BARE = r"^-?\d+\.?\d*([eE][+-]?\d{1,3})?$"
_WHOLE = r"^-?\d{1,18}$"


def to_numbers(column: Column) -> pd.Series:
    values = column.stored if isinstance(column.stored, pd.Series) else _parse(column)
    if values.dtype.kind == "f":
        values = values.astype(float)
    codes = [parse_number(word.replace(",", "."), ".") for word in column.options.missing]
    gaps = values.isin([code for code in codes if code is not None])
    if values.dtype.kind in "iu" and gaps.any() and values.astype(float).abs().max() >= 2**53:
        values = values.convert_dtypes()
    values = values.mask(gaps)
    for code in column.table.noted_missing:
        if (values == code).any():
            warn(
                f"column {quote(column.name)} holds {code:g}, which a note in the file calls "
                f"missing; pass {option('missing', f'{code:g}')} to leave it out"
            )
    return values


def to_volumes(column: Column) -> pd.Series | None:
    """Convert a column that looks like text but holds numbers such as 850K and 1.2M.

    Return None if it does not hold such numbers.
    """
    short = [bool(ABBREVIATED.fullmatch(str(cell))) for cell in column.sample]
    if column.marked or not any(short):
        return None
    if 2 * (sum(short) + sum(map(is_value, column.sample))) <= len(short):
        return None
    if not are_volumes(map(str, column.present.values()), column.name):
        return None
    try:
        return to_numbers(column)
    except ValueError as error:
        warn(f"column {quote(column.name)} is kept as text because of {error}")
        return None


def _parse_bare_numbers(column: Column, texts: pa.Array) -> pd.Series | None:
    """Parse a column of bare numbers quickly with Arrow, or return None if that is not possible.

    Either all must be whole, or some must show that the decimal mark is a point, as 12.5 does.
    """
    is_bare = pc.match_substring_regex(texts, _BARE)
    if column.without_missing(texts.filter(pc.invert(is_bare)).unique().to_pylist()):
        return None
    numbers = pc.if_else(is_bare, texts, None)
    shown = possible_decimal_marks(map(str, column.sample))
    if column.options.decimal != "," and shown == ".":
        return numbers.cast(pa.float64()).to_pandas()
    if pc.all(pc.match_substring_regex(numbers, _WHOLE)).as_py():
        return arrow_to_series(numbers.cast(pa.int64()))
    return None


def _parse(column: Column) -> pd.Series:
    if (
        column.texts is not None
        and (quick := _parse_bare_numbers(column, column.texts)) is not None
    ):
        return quick
    texts = {i: cell for i, cell in column.present.items() if isinstance(cell, str)}
    powers = {}
    if are_volumes(texts.values(), column.name):
        for i, text in texts.items():
            texts[i], powers[i] = split_volume(text)
    mark = column.options.decimal or _decimal_mark(column, texts)
    values: list[float] = [np.nan] * len(column.cells)
    for i, cell in column.present.items():
        value = parse_number(texts[i], mark) if isinstance(cell, str) else cell
        if value is None and kind(texts[i]) == "number":
            raise column.error(i, f"does not fit the decimal mark {mark!r} (decimal, --decimal)")
        if value is None or isinstance(value, datetime):
            raise column.wrong_kind_error(i, "a number")
        values[i] = times_power_of_ten(value, powers[i]) if powers.get(i) else value
    signs = units(texts.values())
    if len(signs) > 1 or "%" in signs:
        for i, text in texts.items():
            if min(signs) not in text and values[i] != 0:
                raise column.error(i, f"lacks the {min(signs)} of other rows; use one unit")
    present = [values[i] for i in column.present]
    if {*map(type, present)} == {int} and max(map(abs, present)) < 2**63:
        return arrow_to_series(pa.array(values, pa.int64(), from_pandas=True))
    return pd.Series(np.array(values, dtype=np.float64))


def _decimal_mark(column: Column, texts: dict[int, str]) -> str:
    """Infer the column's decimal mark. Raise an error if it is ambiguous and affects a value."""
    marks = possible_decimal_marks(texts.values())
    if len(marks) == 1:
        return marks
    if not marks:  # Some cell is at fault. The mark that most of them use will show which.
        return max(
            ".,", key=lambda m: sum(m in possible_decimal_marks([text]) for text in texts.values())
        )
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
    """Return the decimal mark that the rest of the file suggests for numbers like 1.234."""
    shown = {
        possible_decimal_marks(cell.strip() for cell in cells if isinstance(cell, str))
        for cells in table.samples
        if usual_kind(cells) == "number"
    } & {".", ","}
    if len(shown) == 1:
        return shown.pop()
    return "." if used == "." and table.delimiter == "," else None
