"""Times with an offset from UTC, as times without one."""

import numpy as np
import pandas as pd


def wall_clock(local: pd.Series, utc: pd.Series) -> pd.Series:
    """The local times, which keep their days; or UTC, if a change of offset would bend the hours."""
    seen = local.notna()
    if (local - utc)[seen].nunique() < 2:
        return local
    instants = np.unique(utc[seen])
    return (
        local
        if np.diff(instants).min(initial=np.timedelta64(1, "D")) > np.timedelta64(12, "h")
        else utc
    )
