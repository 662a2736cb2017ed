"""Convert times that have an offset from UTC to times without one."""

import numpy as np
import pandas as pd


def local_or_utc(local: pd.Series, utc: pd.Series) -> pd.Series:
    """Return the local times, or the UTC times if a change of offset would distort the intervals.

    Local times are preferred because they keep their calendar days. They are used if the offset is
    constant, if they are all at midnight, or if they keep their order and are over half a day
    apart.
    """
    seen = local.notna()
    clocks, instants = local[seen].to_numpy(), utc[seen].to_numpy()
    offsets = clocks - instants
    if (offsets == offsets[:1]).all() or (clocks == clocks.astype("datetime64[D]")).all():
        return local
    order = np.argsort(instants)
    # Subtract as integers, because NumPy refuses differences that a timedelta cannot hold.
    steps, shown = (np.diff(times[order].view(np.int64)) for times in (instants, clocks))
    half_a_day = np.timedelta64(12, "h") // np.timedelta64(1, utc.dt.unit)
    daily = (steps[steps != 0] > half_a_day).all()
    in_order = (np.sign(steps) == np.sign(shown)).all()
    return local if daily and in_order else utc
