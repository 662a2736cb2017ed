"""What a time column means: its order, its step and its gaps. Every way into `Data` asks here."""

from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxhmm._warnings import warn
from jaxhmm.data import _grids
from jaxhmm.data._grids import Grid
from jaxhmm.data._labels import factorized
from jaxhmm.data._time_codes import Code, are_whole, as_code

AS_ROWS = "rows"
"""As a step: each row is one step after the last, whatever the time between them."""
SPARSE = "sparse"
"""As a spacing: whole numbers so far apart that they only order the rows."""

_SPARSEST_GRID = 20
"""More occasions than this for each row are no grid, unless the user asks for it."""
_MOST_ASKED = 10_000_000


class Calendar(NamedTuple):
    """Occasions are those of all units, laid end to end."""

    order: np.ndarray
    """The rows, by unit and time."""
    places: np.ndarray
    """The occasion of each of those."""
    lengths: np.ndarray
    offsets: np.ndarray
    labels: pd.Index
    """The time of every occasion."""
    elapsed: np.ndarray | None
    """Since the occasion before, in days for dates. None if that is `time_step`, or unknown."""
    time_step: int | None
    """For whole numbers on a grid."""
    spacing: str | None
    """For any other grid, its step; or `SPARSE`."""
    note: str

    @property
    def is_grid(self) -> bool:
        return self.time_step is not None or self.spacing not in (None, SPARSE)


def calendar(
    times: pd.Index, units: np.ndarray, step: Any, where: Callable[[int, object], str]
) -> Calendar:
    """`units` count from 0, and `where` names a unit at a time."""
    code = None if isinstance(step, Real) and times.dtype.kind in "iuf" else as_code(times)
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
    grid = None if isinstance(step, str) and step == AS_ROWS else _grid(times, code, follows, step)
    is_count = (
        code is None and are_whole(times) and (step is None or step == AS_ROWS or step % 1 == 0)
    )
    is_sparse = grid is not None and _is_too_sparse(grid, follows, step, times.name)
    grid = None if is_sparse else grid

    first, clock = np.flatnonzero(~follows), times if code is None else code.dates
    if grid is None:
        occasion, labels = np.arange(len(units)) - first[units], times
        unbroken = np.array_equal(ranks - ranks[first][units], occasion)
        offsets = ranks[first] * (unbroken or occasion.max() == ranks.max())
    else:
        occasion = (grid.ticks - grid.ticks[first][units]) // grid.step
        offsets = (grid.ticks[first] - grid.ticks.min()) // grid.step
    lengths = np.maximum.reduceat(occasion, first) + 1
    starts = np.cumsum(lengths) - lengths
    places, labels = starts[units] + occasion, times
    if grid is not None and (absent := lengths.sum() - len(places)):
        added = pd.Index(grid.later(*_grids.absences(grid, follows)))
        merged = np.argsort(np.r_[places, np.setdiff1d(np.arange(len(places) + absent), places)])
        labels = times.append(added if code is None else code.spell(added))[merged].rename(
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


def _grid(times: pd.Index, code: Code | None, follows: np.ndarray, step: Any) -> Grid | None:
    if code is not None and step is None:
        return _grids.of_dates(code.dates, follows)
    if code is not None:
        grid = _grids.asked_of_dates(code.dates, follows, step)
    elif not pd.api.types.is_numeric_dtype(times) or not np.isfinite(times.to_numpy(float)).all():
        if step is not None:
            raise ValueError(f"a step needs numbers or dates in time column {times.name!r}")
        return None
    elif step is not None and not _is_length(step):
        raise ValueError(f"time column {times.name!r} does not move in steps of {step!r}")
    elif are_whole(times) and (step is None or step % 1 == 0):
        grid = _grids.of_counts(times.to_numpy(np.int64), follows, step and int(step))
    elif (found := _grids.of_fractions(times.to_numpy(float), follows, step)) is None:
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


def _is_length(step: object) -> bool:
    return isinstance(step, Real) and 0 < float(step) < np.inf


def _is_too_sparse(grid: Grid, follows: np.ndarray, step: Any, name: object) -> bool:
    occasions = grid.absent(follows) + follows.sum()
    limit = max(_SPARSEST_GRID * len(follows), 1000 if step is None else _MOST_ASKED)
    if occasions > limit and step is not None:
        raise ValueError(
            f"in steps of {grid.spacing}, time column {name!r} spans {occasions:,.0f} occasions, "
            f"but the limit for {len(follows):,} rows is {limit:,}"
        )
    return occasions > limit


def _elapsed(clock: pd.Index, starts: np.ndarray) -> np.ndarray | None:
    if isinstance(clock, pd.DatetimeIndex):
        gaps = np.asarray((clock[1:] - clock[:-1]) / pd.Timedelta(1, "D"))
    elif pd.api.types.is_numeric_dtype(clock) and np.isfinite(clock.to_numpy(float)).all():
        gaps = np.diff(clock.to_numpy()).astype(float)
    else:
        return None
    elapsed = np.r_[0.0, gaps]
    elapsed[starts] = 0
    return elapsed


def _note(name: object, code: Code | None, grid: Grid | None, absent: int, moved: bool) -> str:
    subject = "The index" if name is None else f"Time {name!r}"
    words = subject + (f", read as {code.name}," if code and code.name != "dates" else "")
    if grid is None:
        words += " only orders the rows: each is one step, whatever the time between"
    else:
        words += f" moves in steps of {grid.spacing}"
        words += f"; {absent:,} occasions have no row and count as missing" * bool(absent)
    return words + "; the rows were put in time order" * bool(moved) + "."
