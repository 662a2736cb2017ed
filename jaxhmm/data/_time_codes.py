"""Values that stand for dates: periods, durations, and numbers such as 202401 or 45352."""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxhmm.data._times import as_dates
from jaxhmm.data.files.date_column import DATE_NAME
from jaxhmm.data.files.names import fold

_SERIAL_OF_1970 = 25569
_YEARS = ("year", "yr", "yy")


class Code(NamedTuple):
    name: str
    dates: pd.DatetimeIndex
    spell: Callable[[pd.DatetimeIndex], pd.Index]
    """Writes other dates in the same way."""
    is_doubtful: bool = False


class _Reading(NamedTuple):
    name: str
    unit: str
    """NumPy's, counted from 1970."""
    ticks: np.ndarray
    spell: Callable[[np.ndarray], np.ndarray]
    is_doubtful: bool = False


def as_code(times: pd.Index) -> Code | None:
    """None for plain numbers and for labels."""
    if isinstance(times, pd.DatetimeIndex):
        return Code("dates", times, lambda dates: dates)
    if isinstance(times, pd.PeriodIndex):
        return Code("periods", times.to_timestamp(), lambda dates: dates.to_period(times.freq))
    if isinstance(times, pd.TimedeltaIndex):
        return Code("durations", pd.Timestamp(0) + times, lambda dates: dates - pd.Timestamp(0))
    if times.inferred_type in ("date", "datetime"):
        dates = pd.DatetimeIndex(as_dates(times.to_series()))
        is_day = times.inferred_type == "date"
        return Code("dates", dates, lambda d: pd.Index(d.date if is_day else d, object))
    if not are_whole(times):
        return None
    values, places = np.unique(times.to_numpy(np.int64), return_inverse=True)
    name = fold(str(times.name))
    readings = _years(values) if name in _YEARS else iter(())
    readings = chain(readings, _readings(values, bool(DATE_NAME.fullmatch(name))))
    if name in _YEARS and 1000 <= values[0] <= values[-1] <= 2199:
        return None
    if (found := next(readings, None)) is None:
        return None
    unit = f"datetime64[{found.unit}]"
    dates = found.ticks.astype(unit).astype(
        "datetime64[ns]" if found.unit == "ns" else "datetime64[us]"
    )

    def spell(others: pd.DatetimeIndex) -> pd.Index:
        return pd.Index(found.spell(others.to_numpy().astype(unit).astype(np.int64)))

    return Code(found.name, pd.DatetimeIndex(dates[places]), spell, found.is_doubtful)


def are_whole(times: pd.Index) -> bool:
    if not pd.api.types.is_numeric_dtype(times):
        return False
    values = times.to_numpy(float)
    return bool((abs(values) < 2**63).all() and (values % 1 == 0).all())


def _readings(x: np.ndarray, is_named_date: bool) -> Iterator[_Reading]:
    """Those that fit all the distinct numbers, the likeliest first."""

    def within(values: np.ndarray, low: float, high: float) -> bool:
        return bool(low <= values.min() and values.max() <= high)

    def has_parts(size: int, most: int) -> bool:
        return within(x // size, 1800, 2199) and within(x % size, 1, most)

    if within(x, 1800_01_01, 2199_12_31):
        dates = pd.to_datetime(x.astype(str), format="%Y%m%d", errors="coerce")
        if dates.notna().all():
            yield _Reading("YYYYMMDD", "D", _days(dates.to_numpy()), _spelled("%Y%m%d"))
    if has_parts(1000, 366):
        ticks = _days((x // 1000 - 1970).astype("datetime64[Y]")) + x % 1000 - 1
        if len(np.unique(ticks)) == len(x):
            yield _Reading("YYYYDDD", "D", ticks, _spelled("%Y%j"))
    if (
        has_parts(100, 4)
        and _is_denser(quarters := _in_year("YYYYQQ", x, 100, 3), x)
        and len(x) > 4
    ):
        yield quarters._replace(is_doubtful=True)
    if has_parts(100, 12):
        yield _in_year("YYYYMM", x, 100, 1)
    if has_parts(100, 53):
        yield _weeks(x)
    for parts in (2, 3):
        if has_parts(10, parts) and _is_denser(
            terms := _in_year(f"years of {parts} terms", x, 10, 12 // parts), x
        ):
            yield terms._replace(is_doubtful=True)
    if has_parts(10, 4) and _is_denser(quarters := _in_year("YYYYQ", x, 10, 3), x):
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
    yield from (r._replace(is_doubtful=True) for r in _short(x) if _is_denser(r, x))


def _years(x: np.ndarray) -> Iterator[_Reading]:
    """Those of two digits, if they pass the turn of the century."""
    if (years := across_the_century(x)) is not x:
        yield _Reading("two-digit years", "Y", years - 70, lambda t: (t + 70) % 100, True)


def across_the_century(x: np.ndarray) -> np.ndarray:
    """97, 99, 1 as 97, 99, 101. Other numbers come back as they are."""
    turned = np.where(x < 50, x + 100, x)
    return turned if 0 <= x.min() < 30 and 70 < x.max() < 100 and np.ptp(turned) < 50 else x


def _short(x: np.ndarray) -> Iterator[_Reading]:
    high, low = np.divmod(x, 100)
    if x[0] > 0 and high.max() <= 99 and low.min() >= 1 and low.max() <= 12:
        turns = high.min() < 20 and high.max() > 80  # The century does.
        months = _in_year("YYMM", x + 1900_00 + 100_00 * (turns & (high < 50)), 100, 1)
        yield months._replace(spell=lambda ticks: months.spell(ticks) % 100_00)
    if x[0] >= 0 and high.max() <= 24 and low.max() < 60:
        yield _Reading("HHMM", "m", 60 * high + low, lambda t: t // 60 * 100 + t % 60)
    if x[0] >= 0 and high.max() <= 2400 and max(low.max(), (high % 100).max()) < 60:
        ticks = high // 100 * 3600 + high % 100 * 60 + low
        yield _Reading(
            "HHMMSS", "s", ticks, lambda t: t // 3600 * 10**4 + t // 60 % 60 * 100 + t % 60
        )


def _in_year(name: str, x: np.ndarray, size: int, months: int) -> _Reading:
    """A year and then a part of it, of so many months."""
    ticks = (x // size - 1970) * 12 + (x % size - 1) * months
    return _Reading(name, "M", ticks, lambda t: (t // 12 + 1970) * size + t % 12 // months + 1)


def _weeks(x: np.ndarray) -> _Reading:
    """Calendars differ in which years have a week 53, so the data say."""
    every = (100 * np.arange(x[0] // 100, x[-1] // 100 + 1)[:, None] + np.arange(1, 54)).ravel()
    every = every[(every % 100 < 53) | np.isin(every, x)]
    return _Reading("YYYYWW", "W", np.searchsorted(every, x), every.take)


def _is_denser(reading: _Reading, x: np.ndarray) -> bool:
    """Whether it closes holes that the plain numbers have, and leaves few."""

    def span(ticks: np.ndarray) -> int:
        return np.ptp(ticks) // max(np.gcd.reduce(ticks - ticks[0]), 1) + 1

    return span(reading.ticks) < span(x) and span(reading.ticks) <= 1.5 * len(x)


def _days(dates: np.ndarray) -> np.ndarray:
    return dates.astype("datetime64[D]").astype(np.int64)


def _spelled(form: str) -> Callable[[np.ndarray], np.ndarray]:
    return lambda days: pd.DatetimeIndex(days.astype("M8[D]")).strftime(form).astype(int).to_numpy()
