"""The public function `log_returns`."""

from typing import Any

import numpy as np
import pandas as pd

from jaxhmm._arguments import as_floats
from jaxhmm._warnings import warn
from jaxhmm.data import _frames, _times
from jaxhmm.data._data import data_from_rows
from jaxhmm.data._foreign import as_pandas


def log_returns(prices: Any, *, step: Any = None) -> Any:
    """Return 100 x the change in log price, in time order, for a Series, a frame or an array.

    The index is read like the time column of `Data.from_frame`, and `step` is as it is there. On a
    regular grid, a return across an absent or blank price is missing. For trading days, a return is
    the change from the last available price. If the index is a panel's, returns are computed within
    each unit.
    """
    prices = as_pandas(prices)
    if isinstance(prices, pd.Series):
        name = "prices" if prices.name is None else prices.name
        return log_returns(prices.to_frame(name), step=step).iloc[:, 0].rename(prices.name)
    if not isinstance(prices, pd.DataFrame):
        values = np.asarray(as_floats(prices, "prices"))
        if values.ndim not in (1, 2):
            raise ValueError(f"prices must have shape (T,) or (T, d), not {values.shape}")
        return log_returns(pd.DataFrame(values)).to_numpy().reshape(-1, *values.shape[1:])
    if len(prices) < 2:
        return prices.iloc[:0].astype(float)
    index, table = prices.index, prices.set_axis(map(str, prices), axis=1)
    roles = _frames.Roles(list(table), [], [], [], [], [])
    if levels := _times.panel_levels(index):
        names = [f"level {i}" for i in range(index.nlevels)]
        table = table.rename_axis(names)
        roles = roles._replace(unit=[names[i] for i in levels[0]], time=[names[levels[1]]])
    elif step is None and _counts_with_gaps(index):
        warn(
            "the index skips some values, so returns across them are missing; if it does not "
            'count the steps, pass step="rows"'
        )
        step = 1
    rows = _frames.from_frame(table, roles, step=step, log_returns=True)
    labels = rows.times
    if levels:
        labels = data_from_rows(rows, True).index
        if index.nlevels == 2:
            labels = (labels if levels[1] else labels.swaplevel()).set_names(index.names)
    return pd.DataFrame(rows.y, labels, prices.columns)


def _counts_with_gaps(index: pd.Index) -> bool:
    """Return whether an unnamed integer index rises in steps of 1 but skips some values."""
    if index.name is not None or index.dtype.kind not in "iu":
        return False
    moves = np.diff(index)
    return bool(moves.min() == 1 < moves.max() and np.ptp(index) < 2 * len(index))
