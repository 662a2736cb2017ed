"""Find the regular grid, if any, on which some times lie.

The times are sorted by unit and then by time. Throughout this module, `follows` is a mask of the
rows that are not the first of their unit.
"""

import re
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

_ENOUGH_INTERVALS = 20
"""With this many intervals within units, the step is inferred from those intervals alone.

The units may then be staggered. With fewer, all units must lie on the same grid.
"""
_MONTHS = {"month": 1, "M": 1, "MS": 1, "ME": 1, "quarter": 3, "Q": 3, "QS": 3, "QE": 3}
_MONTHS |= {"year": 12, "Y": 12, "YS": 12, "YE": 12}
_DAY, _MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")


class Grid(NamedTuple):
    """A regular grid of occasions, and the position of each row on it."""

    ticks: np.ndarray
    """The time of each row, as a whole number of ticks such as months or weekdays."""
    step: int
    """The number of ticks from one occasion to the next."""
    spacing: str
    """The step as text, in the form that `step=` accepts."""
    later: Callable[[np.ndarray, np.ndarray], Any]
    """A function of `(rows, n)` that returns the times `n` ticks after those of `rows`."""

    def absent(self, follows: np.ndarray) -> float:
        """Count the occasions within units that have no row."""
        return (np.diff(self.ticks)[follows[1:]] // self.step - 1).sum(dtype=float)


def _common_step(ticks: np.ndarray, follows: np.ndarray) -> int:
    """Return the greatest common divisor of the intervals between the ticks."""
    within = np.diff(ticks)[follows[1:]]
    intervals = within if len(within) >= _ENOUGH_INTERVALS else ticks - ticks.min()
    return int(np.gcd.reduce(intervals)) or 1


def grid_of_integers(ticks: np.ndarray, follows: np.ndarray, step: int | None = None) -> Grid:
    """Return the grid of whole-number times. Its step is inferred unless it is given."""
    step = _common_step(ticks, follows) if step is None else step
    return Grid(ticks, step, str(step), lambda rows, n: ticks[rows] + n)


def _nearest_ticks(values: np.ndarray, follows: np.ndarray, size: Any) -> np.ndarray:
    """Convert times to ticks of length `size`, rounding from each unit's first time.

    The rounding allows a measurement, such as a GPS fix, to be a little early or late.
    """
    first = values[~follows][np.cumsum(~follows) - 1]
    return (np.round((values - first) / size) + np.round((first - values.min()) / size)).astype(int)


def grid_of_floats(values: np.ndarray, follows: np.ndarray, step: float | None) -> Grid | None:
    """Return the grid of real-valued times, or None if `step` is None and none can be inferred."""
    gaps = np.diff(values)[follows[1:]]
    if step is None:
        if not len(gaps) or gaps.sum() > 1.5 * len(gaps) * gaps.min():
            return None
        step = float(gaps.sum() / np.round(gaps / gaps.min()).sum())
        if abs(gaps / step - np.round(gaps / step)).max() > 0.02:
            return None
    return Grid(
        _nearest_ticks(values, follows, step), 1, f"{step:.6g}", lambda r, n: values[r] + n * step
    )


def _in_zone(wall: np.ndarray, like: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Give wall-clock times the time zone of `like`."""
    return pd.DatetimeIndex(wall).tz_localize(like.tz, np.zeros(len(wall), bool), "shift_forward")


def _monthly_grid(dates: pd.DatetimeIndex, follows: np.ndarray, step: int | None = None) -> Grid:
    """Return a grid whose ticks are calendar months."""
    wall = dates.tz_localize(None).to_numpy()
    months = wall.astype("datetime64[M]")

    def later(rows: np.ndarray, count: np.ndarray) -> pd.DatetimeIndex:
        days, month = wall[rows].astype("datetime64[D]"), months[rows] + count * _MONTH
        last = (month + _MONTH).astype(days.dtype) - _DAY
        day = np.where(
            dates.is_month_end[rows], last, np.minimum(month + (days - months[rows]), last)
        )
        return _in_zone(day + (wall[rows] - days), dates)

    step = step or _common_step(months.astype(np.int64), follows)
    return Grid(months.astype(np.int64), step, f"{step} month" + "s" * bool(step > 1), later)


def _fixed_step_grid(dates: pd.DatetimeIndex, follows: np.ndarray, size: pd.Timedelta) -> Grid:
    """Return a grid of dates whose step is the duration `size`.

    Steps of whole days follow the wall clock, and other steps follow elapsed time. The two differ
    when daylight saving time begins or ends.
    """
    in_days = not size % pd.Timedelta(1, "D")
    spacing = f"{size.days} day" + "s" * (size.days > 1) if in_days else to_offset(size).freqstr
    spacing = spacing if spacing[0].isdigit() else f"1{spacing}"
    values = (dates if dates.tz is None or in_days else dates.tz_convert(None)).tz_localize(None)
    values, length = values.to_numpy(), size.to_timedelta64()

    def later(rows: np.ndarray, count: np.ndarray) -> pd.DatetimeIndex:
        return (
            _in_zone(values[rows] + count * length, dates)
            if in_days
            else dates[rows] + count * length
        )

    return Grid(_nearest_ticks(values, follows, length), 1, spacing, later)


def date_grid_with_step(dates: pd.DatetimeIndex, follows: np.ndarray, step: Any) -> Grid:
    """Return the grid of dates for a step that the user gave, such as "1h" or "3 months"."""
    step = pd.Timedelta(step) if isinstance(step, np.timedelta64) else step
    number, unit = re.fullmatch(r"\s*(\d*)\s*(.*?)\s*", str(step), re.S).groups()  # type: ignore[union-attr]
    count, word = int(number or 1), unit.removesuffix("s") if len(unit) > 3 else unit
    if count and word in _MONTHS:
        return _monthly_grid(dates, follows, count * _MONTHS[word])
    if count and word in ("B", "weekday"):
        days = dates.tz_localize(None).to_numpy().astype("datetime64[D]")

        def later(rows: np.ndarray, n: np.ndarray) -> pd.DatetimeIndex:
            return _in_zone(np.busday_offset(days[rows], n, "forward").astype("M8[s]"), dates)

        return Grid(np.busday_count(days.min(), days), count, f"{count} weekday", later)
    try:
        text = f"{7 * count} days" if word == "week" else f"{count}{unit}" if not number else step
        size = pd.Timedelta(text) if not isinstance(step, Real) else pd.NaT
    except ValueError:
        size = pd.NaT
    if not size > pd.Timedelta(0):
        raise ValueError(
            f'for dates, step must be a length such as "1h", "1 day", "weekday" or "3 months", or '
            f'"rows", not {step!r}'
        )
    return _fixed_step_grid(dates, follows, size)


def infer_date_grid(dates: pd.DatetimeIndex, follows: np.ndarray) -> Grid | None:
    """Infer the grid of some dates. Return None for trading days or hours, or irregular dates."""
    if not (pairs := follows[1:]).any():
        return None
    wall = dates.tz_localize(None).to_numpy()
    days = np.diff(wall.astype("datetime64[D]"))[pairs].astype(int)
    if days.min() >= 25 and _same_day_of_month(dates, pairs):
        grid = _monthly_grid(dates, follows)
        return grid if grid.absent(follows) <= 20 * len(dates) else None
    if days.min() >= 4 and (days % 7 == 0).mean() >= 0.8:  # A holiday may move a week's close.
        size = pd.Timedelta(7 * int(np.gcd.reduce((days + 3) // 7)), "D")
    elif days.min() >= 1:
        size = pd.Timedelta(int(np.gcd.reduce(days)), "D")
        if size.days == 1 and (len(dates) < 14 or len(np.unique(dates.day_of_week)) < 7):
            return None
    else:
        size = pd.Timedelta(int(np.gcd.reduce(np.diff(dates.asi8)[pairs])), dates.unit)
    grid = _fixed_step_grid(dates, follows, size)
    absent = grid.absent(follows)
    if absent > len(dates) or (
        absent and not size.days and _gaps_are_closed_hours(dates, grid, follows)
    ):
        return None
    return grid if np.diff(grid.ticks)[pairs].all() else None


def _same_day_of_month(dates: pd.DatetimeIndex, pairs: np.ndarray) -> bool:
    """Return whether each date is on the same day of the month as the one before it.

    Two dates also match if both are near the start of their months, or both near the end.
    """
    day, left = dates.day.to_numpy(), (dates.days_in_month - dates.day).to_numpy()
    phase = np.where(day <= 4, 1, np.where(left <= 3, 0, day))
    return bool(((np.diff(phase) == 0) | (np.diff(day) == 0))[pairs].all())


def _gaps_are_closed_hours(dates: pd.DatetimeIndex, grid: Grid, follows: np.ndarray) -> bool:
    """Return whether many gaps are nights or weekends: hours or days that never have a row."""
    holes = grid.later(*skipped_occasions(grid, follows))
    closed = (holes.day_of_week == 5) & (5 not in dates.day_of_week)
    if (days := dates.normalize()).nunique() > 1:
        closed |= ~(holes - holes.normalize()).isin(dates - days)
    return bool(closed.mean() > 0.3)


def skipped_occasions(grid: Grid, follows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each occasion that has no row, return the previous row and the ticks since that row."""
    counts = np.where(follows[1:], np.diff(grid.ticks) // grid.step - 1, 0)
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, (np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows] + 1) * grid.step
