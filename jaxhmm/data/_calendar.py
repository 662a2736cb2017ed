"""Work out the order, step and gaps of a time column. Every constructor of `Data` uses this."""

from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxhmm._warnings import warn
from jaxhmm.data import _grids
from jaxhmm.data._grids import Grid
from jaxhmm.data._labels import factorized
from jaxhmm.data._time_codes import DateCode, are_whole, decode_dates

AS_ROWS = "rows"
"""The value of `step` that makes each row one step, whatever the time between rows."""
SPARSE = "sparse"
"""The value of `spacing` for times so far apart on their grid that they only order the rows."""

_MAX_OCCASIONS_PER_ROW = 20
"""A grid with more occasions than this for each row is dropped, unless the user gave the step."""
_MAX_OCCASIONS_WITH_STEP = 10_000_000


class Calendar(NamedTuple):
    """Where each row of a table falls in time.

    Occasions are numbered with all units laid end to end, and include those that have no row.
    """

    order: np.ndarray
    """The permutation that sorts the rows by unit and then by time."""
    places: np.ndarray
    """The occasion of each sorted row."""
    lengths: np.ndarray
    offsets: np.ndarray
    labels: pd.Index
    """The time of every occasion."""
    elapsed: np.ndarray | None
    """The time since the previous occasion, in days for dates.

    It is None if it is unknown or always equals `time_step`.
    """
    time_step: int | None
    """The step of the grid, if the times are whole numbers on one."""
    spacing: str | None
    """The step of any other grid, such as "3 months", or `SPARSE`."""
    note: str
    """A sentence that tells the user how the times were read."""


def calendar(
    times: pd.Index, units: np.ndarray, step: Any, where: Callable[[int, object], str]
) -> Calendar:
    """Sort the rows by unit and time, and place them on a regular grid if there is one.

    `units` holds each row's unit, counted from 0. `step` is the user's, or None to infer it.
    `where(unit, time)` names a row in an error message.
    """
    code = None if isinstance(step, Real) and times.dtype.kind in "iuf" else decode_dates(times)
    ranks = factorized(pd.Series(times if code is None else code.dates))[0]
    order = np.lexsort((ranks, units))
    times, units, ranks = times[order], units[order], ranks[order]
    follows = np.diff(units, prepend=-1) == 0
    for row in np.flatnonzero(follows & (np.diff(ranks, prepend=-1) == 0))[:1]:
        hint = "; name the unit column if this is a panel" * bool(units[-1] == 0)
        raise ValueError(
            f"duplicate rows for {where(units[row], times[row])} (column {times.name!r}){hint}"
        )
    code = code and code._replace(dates=code.dates[order])
    if code and code.is_doubtful and step is None:
        warn(
            f"time column {times.name!r} is read as {code.name}; if it is a plain count pass "
            "time_step=1 (--time-step), and otherwise convert it to dates or give step= (--step)"
        )
    grid = (
        None
        if isinstance(step, str) and step == AS_ROWS
        else _find_grid(times, code, follows, step)
    )
    is_count = (
        code is None and are_whole(times) and (step is None or step == AS_ROWS or step % 1 == 0)
    )
    is_sparse = grid is not None and _is_too_sparse(grid, follows, step, times.name)
    grid = None if is_sparse else grid

    first, clock = np.flatnonzero(~follows), times if code is None else code.dates
    if grid is None:
        occasion = np.arange(len(units)) - first[units]
        unbroken = np.array_equal(ranks - ranks[first][units], occasion)
        offsets = ranks[first] * (unbroken or occasion.max() == ranks.max())
    else:
        occasion = (grid.ticks - grid.ticks[first][units]) // grid.step
        offsets = (grid.ticks[first] - grid.ticks.min()) // grid.step
    lengths = np.maximum.reduceat(occasion, first) + 1
    starts = np.cumsum(lengths) - lengths
    places, labels = starts[units] + occasion, times
    if grid is not None and (absent := lengths.sum() - len(places)):
        added = pd.Index(grid.later(*_grids.skipped_occasions(grid, follows)))
        merged = np.argsort(np.r_[places, np.setdiff1d(np.arange(len(places) + absent), places)])
        labels = times.append(added if code is None else code.encode(added))[merged].rename(
            times.name
        )
        clock = clock.append(added)[merged]
    stepped = grid if lengths.max() > 1 else None
    time_step = stepped.step if stepped and is_count else None
    spacing = SPARSE if is_sparse else stepped.spacing if stepped and not is_count else None
    if is_count and grid is not None:
        labels = labels.astype(np.int64)
    elapsed = None if is_count and grid else _elapsed(clock, starts)
    note = _note(
        times.name,
        code,
        stepped,
        len(labels) - len(places),
        (np.diff(order) < 0)[follows[1:]].any(),
    )
    return Calendar(order, places, lengths, offsets, labels, elapsed, time_step, spacing, note)


def _find_grid(
    times: pd.Index, code: DateCode | None, follows: np.ndarray, step: Any
) -> Grid | None:
    """Return the grid of the sorted times, or None. Raise an error if they do not fit `step`."""
    if code is not None and step is None:
        return _grids.infer_date_grid(code.dates, follows)
    if code is not None:
        grid = _grids.date_grid_with_step(code.dates, follows, step)
    elif not pd.api.types.is_numeric_dtype(times) or not np.isfinite(times.to_numpy(float)).all():
        if step is not None:
            raise ValueError(f"a step needs numbers or dates in time column {times.name!r}")
        return None
    elif step is not None and not _is_positive_number(step):
        raise ValueError(f"time column {times.name!r} does not move in steps of {step!r}")
    elif are_whole(times) and (step is None or step % 1 == 0):
        grid = _grids.grid_of_integers(times.to_numpy(np.int64), follows, step and int(step))
    elif (found := _grids.grid_of_floats(times.to_numpy(float), follows, step)) is None:
        return None
    else:
        grid = found
    moves = np.diff(grid.ticks)[follows[1:]]
    for row in np.flatnonzero(follows)[(moves == 0) | (moves % grid.step != 0)][:1]:
        raise ValueError(
            f"time column {times.name!r} does not move in steps of {grid.spacing}: "
            f"{times[row]} follows {times[row - 1]}"
        )
    return grid


def _is_positive_number(step: object) -> bool:
    return isinstance(step, Real) and 0 < float(step) < np.inf


def _is_too_sparse(grid: Grid, follows: np.ndarray, step: Any, name: object) -> bool:
    """Return whether the grid has too many occasions for the number of rows.

    If it has and the user gave the step, raise an error instead.
    """
    occasions = grid.absent(follows) + follows.sum()
    limit = max(
        _MAX_OCCASIONS_PER_ROW * len(follows), 1000 if step is None else _MAX_OCCASIONS_WITH_STEP
    )
    if occasions > limit and step is not None:
        raise ValueError(
            f"in steps of {grid.spacing}, time column {name!r} spans {occasions:,.0f} occasions, "
            f"but the limit for {len(follows):,} rows is {limit:,}"
        )
    return occasions > limit


def _elapsed(clock: pd.Index, starts: np.ndarray) -> np.ndarray | None:
    """Return the time since the previous occasion, or None if the times are only labels.

    It is in days for dates, and 0 at the first occasion of each unit.
    """
    if isinstance(clock, pd.DatetimeIndex):
        gaps = np.asarray((clock[1:] - clock[:-1]) / pd.Timedelta(1, "D"))
    elif pd.api.types.is_numeric_dtype(clock) and np.isfinite(clock.to_numpy(float)).all():
        gaps = np.diff(clock.to_numpy()).astype(float)
    else:
        return None
    elapsed = np.r_[0.0, gaps]
    elapsed[starts] = 0
    return elapsed


def _note(name: object, code: DateCode | None, grid: Grid | None, absent: int, moved: bool) -> str:
    """Write the sentence that tells the user how the times were read."""
    subject = "The index" if name is None else f"Time {name!r}"
    words = subject + (f", read as {code.name}," if code and code.name != "dates" else "")
    if grid is None:
        words += " only orders the rows: each is one step, whatever the time between"
    else:
        words += f" moves in steps of {grid.spacing}"
        words += f"; {absent:,} occasions have no row and count as missing" * bool(absent)
    return words + "; the rows were put in time order" * bool(moved) + "."
