"""Decode Stata and SPSS dates, which are counts since an origin in a unit that the format gives."""

import re

import numpy as np
import pandas as pd

from .cells import Cell
from .options import quote

_STATA = re.compile(r"%-?(?:t([cCdwmqh])|d)")
_SPSS = re.compile(r"([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR)[\d.]*")
_CLOCK = re.compile(r"%-?t[cC](?:[Hh]{1,2}|MM|SS|[AaPp]\.?[Mm]|[:._s])+|TIME[\d.]*")
_STATA_ORIGIN, _SPSS_ORIGIN = np.datetime64("1960-01"), np.datetime64("1582-10-14")
_MONTHS = {"m": 1, "q": 3, "h": 6}
_DAY = 86_400
_SECONDS = {"c": 1e-3, "C": 1e-3, "d": _DAY, "w": 7 * _DAY, "s": 1}
# The months that began after a leap second, which Stata's %tC counts.
_LEAPS = np.sort(
    np.array(
        [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999)]
        + [f"{year}-01" for year in (2006, 2009, 2017)]
        + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997)]
        + [f"{year}-07" for year in (2012, 2015)],
        "datetime64[M]",
    )
)


def as_times(values: pd.Series, form: str, name: str) -> pd.Series | list[Cell] | None:
    """Convert counts to dates, or to times of day as text, as the display format `form` says.

    Return None if the format is that of plain numbers.
    """
    stata, seen = _STATA.match(form), values.notna().to_numpy()
    unit, counts = (stata[1] or "d") if stata else "s", values.fillna(0).to_numpy()
    seconds = _SECONDS.get(unit) or 31 * _DAY * _MONTHS[unit]
    is_clock = _CLOCK.fullmatch(form) and ((counts >= 0) & (counts < _DAY / seconds)).all()
    if not (stata or is_clock or _SPSS.fullmatch(form)):
        return None
    if (far := np.abs(counts) > 8000 * 365 * _DAY / seconds).any():
        raise ValueError(
            f"row {far.argmax() + 1}, column {quote(name)}: {counts[far][0]:g} is too large for "
            f"a date in the format {quote(form)}"
        )
    dates = pd.Series(_dates(counts, unit).astype("datetime64[us]")).where(seen)
    if is_clock:
        return [date.time().isoformat() if date is not pd.NaT else "" for date in dates]
    return dates


def _dates(counts: np.ndarray, unit: str) -> np.ndarray:
    """Convert counts to dates. `unit` is the letter of a Stata format, or "s" for SPSS seconds."""
    whole = np.floor(counts).astype(np.int64)
    if unit == "s":  # A float holds today's count of seconds to about 2 microseconds.
        fraction = np.round((counts - whole) * 1e5).astype(np.int64) * 10
        return _SPSS_ORIGIN + (whole * 10**6 + fraction).astype("timedelta64[us]")
    if unit in _MONTHS:
        return _STATA_ORIGIN + (whole * _MONTHS[unit]).astype("timedelta64[M]")
    if unit == "w":  # In Stata every year has 52 weeks, of which the last is longer.
        years = _STATA_ORIGIN + (whole // 52 * 12).astype("timedelta64[M]")
        return years + (whole % 52 * 7).astype("timedelta64[D]")
    dates = _STATA_ORIGIN + whole.astype("timedelta64[D]" if unit == "d" else "timedelta64[ms]")
    if unit == "C":
        leaps = _LEAPS + np.arange(1, len(_LEAPS) + 1).astype("timedelta64[s]")
        dates -= np.searchsorted(leaps.astype(dates.dtype), dates, "right").astype("timedelta64[s]")
    return dates
