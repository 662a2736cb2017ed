"""Decode values that stand for dates: periods, durations, and numbers such as 202401 or 45352."""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxhmm.data._times import as_dates
from jaxhmm.data.files.date_column import DATE_NAME
from jaxhmm.data.files.names import normalize_name

_SERIAL_OF_1970 = 25569
"""The number that spreadsheets give to 1970-01-01."""
_YEARS = ("year", "yr", "yy")


class DateCode(NamedTuple):
    """A time column decoded as dates, with the name of its format, such as "YYYYMM"."""

    name: str
    dates: pd.DatetimeIndex
    encode: Callable[[pd.DatetimeIndex], pd.Index]
    """A function that writes other dates in the column's own format."""
    is_doubtful: bool = False
    """Whether the values could well be plain counts, so that the user should be warned."""


class _Reading(NamedTuple):
    """One way to read whole numbers as dates. It is like `DateCode`, but with ticks for dates."""

    name: str
    unit: str
    """The `datetime64` unit of the ticks, which are counted from 1970."""
    ticks: np.ndarray
    encode: Callable[[np.ndarray], np.ndarray]
    is_doubtful: bool = False


def decode_dates(times: pd.Index) -> DateCode | None:
    """Decode the times as dates. Return None if they are plain numbers or labels."""
    if isinstance(times, pd.DatetimeIndex):
        return DateCode("dates", times, lambda dates: dates)
    if isinstance(times, pd.PeriodIndex):
        return DateCode("periods", times.to_timestamp(), lambda dates: dates.to_period(times.freq))
    if isinstance(times, pd.TimedeltaIndex):
        return DateCode("durations", pd.Timestamp(0) + times, lambda dates: dates - pd.Timestamp(0))
    if times.inferred_type in ("date", "datetime"):
        dates = pd.DatetimeIndex(as_dates(times.to_series()))
        is_day = times.inferred_type == "date"
        return DateCode("dates", dates, lambda d: pd.Index(d.date if is_day else d, object))
    if not are_whole(times):
        return None
    values, places = np.unique(times.to_numpy(np.int64), return_inverse=True)
    name = normalize_name(str(times.name))
    readings = _two_digit_years(values) if name in _YEARS else iter(())
    readings = chain(readings, _readings(values, bool(DATE_NAME.fullmatch(name))))
    if name in _YEARS and 1000 <= values[0] <= values[-1] <= 2199:
        return None
    if (found := next(readings, None)) is None:
        return None
    unit = f"datetime64[{found.unit}]"
    dates = found.ticks.astype(unit).astype(
        "datetime64[ns]" if found.unit == "ns" else "datetime64[us]"
    )

    def encode(others: pd.DatetimeIndex) -> pd.Index:
        return pd.Index(found.encode(others.to_numpy().astype(unit).astype(np.int64)))

    return DateCode(found.name, pd.DatetimeIndex(dates[places]), encode, found.is_doubtful)


def are_whole(times: pd.Index) -> bool:
    if not pd.api.types.is_numeric_dtype(times):
        return False
    values = times.to_numpy(float)
    return bool((abs(values) < 2**63).all() and (values % 1 == 0).all())


def _readings(x: np.ndarray, is_named_date: bool) -> Iterator[_Reading]:
    """Yield the date formats that fit all the sorted distinct numbers `x`, the likeliest first."""

    def within(values: np.ndarray, low: float, high: float) -> bool:
        return bool(low <= values.min() and values.max() <= high)

    def has_parts(size: int, most: int) -> bool:
        return within(x // size, 1800, 2199) and within(x % size, 1, most)

    if within(x, 1800_01_01, 2199_12_31):
        dates = pd.to_datetime(x.astype(str), format="%Y%m%d", errors="coerce")
        if dates.notna().all():
            yield _Reading("YYYYMMDD", "D", _days(dates.to_numpy()), _day_formatter("%Y%m%d"))
    if has_parts(1000, 366):
        ticks = _days((x // 1000 - 1970).astype("datetime64[Y]")) + x % 1000 - 1
        if len(np.unique(ticks)) == len(x):
            yield _Reading("YYYYDDD", "D", ticks, _day_formatter("%Y%j"))
    if (
        has_parts(100, 4)
        and _is_denser(quarters := _year_and_period("YYYYQQ", x, 100, 3), x)
        and len(x) > 4
    ):
        yield quarters._replace(is_doubtful=True)
    if has_parts(100, 12):
        yield _year_and_period("YYYYMM", x, 100, 1)
    if has_parts(100, 53):
        yield _weeks(x)
    for parts in (2, 3):
        if has_parts(10, parts) and _is_denser(
            terms := _year_and_period(f"years of {parts} terms", x, 10, 12 // parts), x
        ):
            yield terms._replace(is_doubtful=True)
    if has_parts(10, 4) and _is_denser(quarters := _year_and_period("YYYYQ", x, 10, 3), x):
        yield quarters
    for power, unit in enumerate(("s", "ms", "us", "ns")):
        if within(x // 1000**power, 1e8 if is_named_date else 6e8, 4.2e9):
            yield _Reading("Unix times", unit, x, lambda ticks: ticks)
    if within(x, 10_000, 80_000):
        days = x - _SERIAL_OF_1970
        if is_named_date or (
            10 < len(x) > np.ptp(x) / 2 and np.is_busday(days.astype("M8[D]")).all()
        ):
            name = "spreadsheet dates"
            yield _Reading(name, "D", days, lambda t: t + _SERIAL_OF_1970, not is_named_date)
    yield from (r._replace(is_doubtful=True) for r in _short_formats(x) if _is_denser(r, x))


def _two_digit_years(x: np.ndarray) -> Iterator[_Reading]:
    """Yield a reading of `x` as two-digit years, if they cross the turn of a century."""
    if (years := unwrap_century(x)) is not x:
        yield _Reading("two-digit years", "Y", years - 70, lambda t: (t + 70) % 100, True)


def unwrap_century(x: np.ndarray) -> np.ndarray:
    """Unwrap two-digit years that cross the turn of a century: 97, 99, 1 becomes 97, 99, 101.

    For any other numbers `x` itself is returned, which callers test with `is`.
    """
    turned = np.where(x < 50, x + 100, x)
    return turned if 0 <= x.min() < 30 and 70 < x.max() < 100 and np.ptp(turned) < 50 else x


def _short_formats(x: np.ndarray) -> Iterator[_Reading]:
    """Yield the readings as YYMM, HHMM and HHMMSS that fit `x`."""
    high, low = np.divmod(x, 100)
    if x[0] > 0 and high.max() <= 99 and low.min() >= 1 and low.max() <= 12:
        turns = high.min() < 20 and high.max() > 80  # The years cross the turn of a century.
        months = _year_and_period("YYMM", x + 1900_00 + 100_00 * (turns & (high < 50)), 100, 1)
        yield months._replace(encode=lambda ticks: months.encode(ticks) % 100_00)
    if x[0] >= 0 and high.max() <= 24 and low.max() < 60:
        yield _Reading("HHMM", "m", 60 * high + low, lambda t: t // 60 * 100 + t % 60)
    if x[0] >= 0 and high.max() <= 2400 and max(low.max(), (high % 100).max()) < 60:
        ticks = high // 100 * 3600 + high % 100 * 60 + low
        yield _Reading(
            "HHMMSS", "s", ticks, lambda t: t // 3600 * 10**4 + t // 60 % 60 * 100 + t % 60
        )


def _year_and_period(name: str, x: np.ndarray, size: int, months: int) -> _Reading:
    """Read `x` as `year * size + period`, where periods count from 1 and last `months` months."""
    ticks = (x // size - 1970) * 12 + (x % size - 1) * months
    return _Reading(name, "M", ticks, lambda t: (t // 12 + 1970) * size + t % 12 // months + 1)


def _weeks(x: np.ndarray) -> _Reading:
    """Read `x` as YYYYWW.

    Calendars differ in which years have a week 53, so a year has one only if `x` holds it.
    """
    every = (100 * np.arange(x[0] // 100, x[-1] // 100 + 1)[:, None] + np.arange(1, 54)).ravel()
    every = every[(every % 100 < 53) | np.isin(every, x)]
    return _Reading("YYYYWW", "W", np.searchsorted(every, x), every.take)


def _is_denser(reading: _Reading, x: np.ndarray) -> bool:
    """Return whether the reading closes gaps that the plain numbers have, and leaves few."""

    def occasions(ticks: np.ndarray) -> int:
        return np.ptp(ticks) // max(np.gcd.reduce(ticks - ticks[0]), 1) + 1

    return occasions(reading.ticks) < occasions(x) and occasions(reading.ticks) <= 1.5 * len(x)


def _days(dates: np.ndarray) -> np.ndarray:
    return dates.astype("datetime64[D]").astype(np.int64)


def _day_formatter(form: str) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that writes days since 1970 as integers in the strftime format `form`."""
    return lambda days: pd.DatetimeIndex(days.astype("M8[D]")).strftime(form).astype(int).to_numpy()
