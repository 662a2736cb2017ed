"""Convert a column of dates, with one order of day and month for all of them."""

import re
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from .clocks import split_time_of_day
from .column import Column
from .dates import Fields, join_date, split_date
from .labels import to_label
from .names import normalize_name
from .options import option
from .zones import local_or_utc

DATE_NAME = re.compile(r"<?((\w+[ _])?date|datetime|timestamp|datum|fecha)>?")
_COMPACT = re.compile(r"^([12]\d{3})(\d\d)(\d\d)$")


def holds_dates(column: Column) -> bool:
    """Return whether the column should be read as dates, judging by its cells and its name."""
    if (
        column.kind == "date"
        or column.is_ordered
        or not DATE_NAME.fullmatch(normalize_name(column.name))
    ):
        return column.kind == "date"
    if column.kind == "number":
        return bool(column.sample) and all(_COMPACT.match(to_label(c)) for c in column.sample)
    # Dates in an unknown spelling must be refused, because as text they would sort wrongly.
    return not column.marked and any(re.search(r"\d", str(cell)) for cell in column.sample)


def to_dates(column: Column) -> pd.Series:
    """Convert the column to dates with no time zone, in microseconds unless that loses digits."""
    if isinstance(column.stored, pd.Series) and column.kind == "date":
        times = column.stored
        if times.dt.unit != "ns" or not (times.dt.nanosecond > 0).any():
            times = times.dt.as_unit("us")
        if times.dt.tz is None:
            return times
        return local_or_utc(times.dt.tz_localize(None), times.dt.tz_convert(None))
    # Days repeat, so each is parsed once, and keyed by the position where it first appears.
    codes, distinct, clocks = split_time_of_day(column)
    firsts = np.unique(codes, return_index=True)[1].tolist()
    dates, split = {}, {}
    for code, cell in column.without_missing(distinct).items():
        i = firsts[code]
        if isinstance(cell, datetime):
            dates[i] = cell
        elif fields := split_date(_COMPACT.sub(r"\1-\2-\3", to_label(cell))):
            split[i] = fields
        else:
            raise column.wrong_kind_error(i, "a date such as 2024-01-31")
    dates |= _resolve_date_order(column, split)
    zoned = {i: date.replace(tzinfo=None) for i, date in dates.items() if date.tzinfo}
    if zoned and len(zoned) < len(dates):
        raise column.error(min(dates.keys() - zoned.keys()), "lacks the time zone of other rows")
    days = pd.Series([(zoned or dates).get(i) for i in firsts], dtype="datetime64[us]").to_numpy()
    years = [date.year for date in dates.values()]
    if (clocks % 1000).any() and all(
        pd.Timestamp.min.year < y < pd.Timestamp.max.year for y in years
    ):
        local = pd.Series(days[codes] + clocks.astype("timedelta64[ns]"))
    else:
        local = pd.Series(days[codes] + (clocks // 1000).astype("timedelta64[us]"))
    if not zoned:
        return local
    offsets = np.array([dates[i].utcoffset() if i in dates else 0 for i in firsts], "m8[us]")
    return local_or_utc(local, local - offsets[codes])


def _resolve_date_order(column: Column, split: dict[int, Fields]) -> dict[int, datetime]:
    """Return the dates, read in the one order of day, month and year that fits them all.

    Raise an error if no order fits, or if two plausible orders give different dates.
    """
    unordered = {i for i, date in split.items() if date.order is None}
    given = column.options.date_order
    orders = [given] if given else ["dmy", "mdy", "ymd"] if unordered else ["ymd"]
    readings = {
        order: {i: date for i, fields in split.items() if (date := join_date(fields, order))}
        for order in orders
    }
    order = max(readings, key=lambda order: len(readings[order]))
    dates = readings[order]
    if invalid := split.keys() - dates.keys():
        how = (
            f" in the order {order} (date_order, --date-order)" if min(invalid) in unordered else ""
        )
        raise column.error(min(invalid), f"is not a valid date{how}")
    for other, rival in readings.items():
        # Nearly any 31/01/24 can be read year first, but that mostly scatters the dates.
        plausible = len(rival) == len(dates) and (
            other != "ymd" or _time_range(rival) < _time_range(dates)
        )
        if plausible and rival != dates:
            i = next(i for i in dates if dates[i] != rival[i])
            raise column.error(
                i,
                f"could be {dates[i]:%d %B %Y} or {rival[i]:%d %B %Y}; "
                f"pass {option('date_order', order)} or {option('date_order', other)}",
            )
    short_years = {i: dates[i] for i, date in split.items() if max(map(len, date.fields)) == 2}
    if _time_range(short_years) > timedelta(days=90 * 365):
        raise column.error(min(short_years), "leaves the century open; write years in four digits")
    return dates


def _time_range(dates: dict[int, datetime]) -> timedelta:
    days = [date.date() for date in dates.values()]
    return max(days) - min(days) if days else timedelta()
