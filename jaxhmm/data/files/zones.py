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
    steps, shown = np.diff(instants[order]), np.diff(clocks[order])
    daily = (steps[steps.astype(bool)] > np.timedelta64(12, "h")).all()
    in_order = (np.sign(steps.astype(np.int64)) == np.sign(shown.astype(np.int64))).all()
    return local if daily and in_order else utc
