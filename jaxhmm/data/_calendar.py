"""From a time column to the occasions of each unit."""

import numpy as np
import pandas as pd

from jaxhmm.data._labels import factorized

_SPARSEST_GRID = 20
"""A grid with more occasions than this for each row is taken for a mistake."""
_ENOUGH_INTERVALS = 20
"""So many intervals within units settle the step, even if the units are staggered."""


def ordered_times(times: pd.Series) -> pd.Series:
    """Values whose sorted order is the order in time."""
    if isinstance(times.dtype, pd.CategoricalDtype) and not times.cat.ordered:
        times = times.astype(object)
    if pd.api.types.infer_dtype(times) not in ("string", "mixed", "mixed-integer"):
        return times.infer_objects()
    for parse in (pd.to_numeric, lambda text: pd.to_datetime(text.astype(str), format="ISO8601")):
        try:
            if (parsed := parse(times)).notna().all():
                return parsed
        except (TypeError, ValueError):
            continue
    example = times.iloc[pd.to_numeric(times.astype(str), errors="coerce").isna().argmax()]
    raise ValueError(
        f"time column {times.name!r} holds text such as {example!r}, whose order is unclear; "
        "convert it to numbers, dates or an ordered categorical"
    )


def _spell_dates(ticks: np.ndarray) -> bool:
    """Whether all read as YYYYMMDD, or all as YYYYMM."""

    def are_months(x: np.ndarray) -> bool:
        return bool(((x >= 1800_00) & (x < 2200_00) & ((x - 1) % 100 < 12)).all())

    return are_months(ticks) or (are_months(ticks // 100) and bool(((ticks - 1) % 100 < 31).all()))


def calendar(
    times: pd.Series, units: np.ndarray, step: int | None
) -> tuple[np.ndarray, np.ndarray, int]:
    """For rows in order: each one's occasion in its unit, each unit's offset, and the step.

    The step is 0 where the times only order the rows.
    """
    first = np.flatnonzero(np.diff(units, prepend=-1))
    whole = pd.api.types.is_numeric_dtype(times) and (times.to_numpy(float) % 1 == 0).all()
    if step is not None and not whole:
        raise ValueError(f"time_step needs whole numbers in time column {times.name!r}")
    if not whole or (step is None and _spell_dates(times.to_numpy(np.int64))):
        occasion, ranks = np.arange(len(units)) - first[units], factorized(times)[0]
        unbroken = np.array_equal(ranks - ranks[first][units], occasion)
        shared = unbroken or occasion.max() == ranks.max()
        return occasion, ranks[first] * shared, 0
    ticks = times.to_numpy(np.int64)
    since, offsets = ticks - ticks[first][units], ticks[first] - ticks.min()
    if step is None:
        spans = since if np.count_nonzero(since) >= _ENOUGH_INTERVALS else ticks - ticks.min()
        step = int(np.gcd.reduce(spans)) or 1
    if step < 1 or (since % step).any():
        raise ValueError(f"time column {times.name!r} does not move in steps of {step}")
    occasions = np.maximum.reduceat(since // step, first).sum(dtype=float)
    if occasions > max(_SPARSEST_GRID * len(units), 1000):
        raise ValueError(
            f"time column {times.name!r} spans {occasions:,.0f} whole-number occasions in "
            f"{len(units):,} rows; give time_step, or if it only orders the rows, convert it to "
            "dates or ranks"
        )
    return since // step, offsets // step, int(step)
