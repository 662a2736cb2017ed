"""Convert prices to percentage log-returns."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxhmm._warnings import warn
from jaxhmm.data._rows import Rows


def as_returns(rows: Rows, skips_blanks: bool, where: Callable[[int, object], str]) -> Rows:
    """Replace the responses, which are prices, by log-returns. Each unit loses its first row.

    On a regular grid, a return needs the price one step earlier. For trading days, `skips_blanks`
    treats a blank price as a holiday, and passes over it as if it had no row. `where(unit, time)`
    names a row in an error message.
    """
    for j, column in enumerate(rows.schema.responses):
        if column.levels is not None:
            raise ValueError(f"a log-return needs prices, but column {column.name!r} holds text")
        for row in np.flatnonzero(rows.y[:, j] <= 0)[:1]:
            raise ValueError(
                f"log-returns need positive prices, but {column.name!r} is {rows.y[row, j]:g} "
                f"for {where(rows.owner[row], rows.times[row])}"
            )
    units = len(rows.units)
    if skips_blanks:  # A unit with no price at all stays, with every return missing.
        is_priced = ~np.isnan(rows.y).all(1)
        rows = rows.select_rows(is_priced | (np.bincount(rows.owner, is_priced) == 0)[rows.owner])
    logs = np.log(rows.y.astype(float))
    before = pd.DataFrame(logs).groupby(rows.owner).ffill().to_numpy() if skips_blanks else logs
    rows = rows._replace(y=100 * (logs - np.roll(before, 1, 0))).select_rows(rows.positions > 0)
    if len(rows.units) and (lost := units - len(rows.units)):
        warn(f"units with only one price, so no return, are left out: {lost:,} of them")
    return rows.with_note(
        "The responses are log-returns, so the first price of a series has no row."
    )
