"""Times with an offset from UTC, as times without one."""

import numpy as np
import pandas as pd


def wall_clock(local: pd.Series, utc: pd.Series) -> pd.Series:
    """The local times, which keep their days; or UTC, if a change of offset would bend hours."""
    seen = local.notna()
    clocks, instants = local[seen].to_numpy(), utc[seen].to_numpy()
    offsets = clocks - instants
    if (offsets == offsets[:1]).all() or (clocks == clocks.astype("datetime64[D]")).all():
        return local
    order = np.argsort(instants)
    # As counts of the times' unit, because NumPy refuses spans that a timedelta cannot hold.
    steps, shown = (np.diff(times[order].view(np.int64)) for times in (instants, clocks))
    half_a_day = np.timedelta64(12, "h") // np.timedelta64(1, utc.dt.unit)
    daily = (steps[steps != 0] > half_a_day).all()
    in_order = (np.sign(steps) == np.sign(shown)).all()
    return local if daily and in_order else utc
