"""The `Rows` class, which is the form of the data in which rows are added, dropped and sorted."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxhmm._warnings import warn
from jaxhmm.data._blocks import Block, from_rows
from jaxhmm.data._calendar import Calendar
from jaxhmm.data._schema import ELAPSED, Column, Schema


class Rows(NamedTuple):
    """A data set as one long table of NumPy arrays, without padding.

    Fields that `Block` also has mean the same as there. `times` labels the rows and `units` labels
    the units.
    """

    y: Float[np.ndarray, "row response"]
    x: Float[np.ndarray, "row covariate"]
    allowed: Bool[np.ndarray, "row state"] | None
    owner: Int[np.ndarray, " row"]
    """The position in `units` of each row's unit."""
    times: pd.Index
    units: pd.Index
    weights: Float[np.ndarray, " unit"]
    offsets: Int[np.ndarray, " unit"]
    schema: Schema
    notes: tuple[str, ...] = ()

    @property
    def lengths(self) -> np.ndarray:
        return np.bincount(self.owner, minlength=len(self.units))

    @property
    def starts(self) -> np.ndarray:
        """The first row of each unit."""
        return np.cumsum(self.lengths) - self.lengths

    @property
    def positions(self) -> np.ndarray:
        """The position of each row within its unit."""
        return np.arange(len(self.owner)) - self.starts[self.owner]

    def blocks(self) -> tuple[Block, ...]:
        sizes = self.lengths.astype(np.int32), self.weights, self.offsets.astype(np.int32)
        return from_rows(self.y, self.x, self.allowed, *sizes)

    def select_rows(self, rows: np.ndarray) -> "Rows":
        """Keep the rows that an index array or a mask selects, and drop units left with none."""
        kept, owner = np.unique(self.owner[rows], return_inverse=True)
        return Rows(
            self.y[rows], self.x[rows], None if self.allowed is None else self.allowed[rows],
            owner, self.times[rows], self.units[kept], self.weights[kept], self.offsets[kept],
            self.schema, self.notes,
        )  # fmt: skip

    def with_note(self, note: str) -> "Rows":
        return self._replace(notes=(*self.notes, note))

    def with_covariates(self, columns: list[Column], values: list[np.ndarray]) -> "Rows":
        schema = replace(self.schema, covariates=(*self.schema.covariates, *columns))
        return self._replace(x=np.column_stack([self.x, *values]), schema=schema)


def on_calendar(rows: Rows, calendar: Calendar, fill_gaps: bool = False) -> Rows:
    """Sort the rows as `calendar` says, and add a blank row for each occasion that has none.

    If the calendar has elapsed times, they are added as the covariate `ELAPSED`.
    """

    def placed(values: np.ndarray, blank: float) -> np.ndarray:
        result = np.full((len(calendar.labels), values.shape[1]), blank, values.dtype)
        result[calendar.places] = values[calendar.order]
        return result

    rows = rows._replace(
        y=placed(rows.y, np.nan),
        x=placed(rows.x, np.nan),
        allowed=None if rows.allowed is None else placed(rows.allowed, True),
        owner=np.repeat(np.arange(len(calendar.lengths)), calendar.lengths),
        times=calendar.labels,
        offsets=calendar.offsets,
        schema=replace(rows.schema, time_step=calendar.time_step, spacing=calendar.spacing),
    )
    rows = _with_gaps_filled(rows, fill_gaps)
    if calendar.elapsed is None or ELAPSED in [column.name for column in rows.schema.covariates]:
        return rows
    return rows.with_covariates([Column(ELAPSED, implied=True)], [calendar.elapsed])


def _with_gaps_filled(rows: Rows, carry: bool) -> Rows:
    """Fill in the missing covariates of rows that have no response.

    A covariate that is constant within the unit is always filled in. With `carry`, the others are
    carried forward.
    """
    x, starts = rows.x, rows.starts
    lacking = np.isnan(x) & np.isnan(rows.y).all(1, keepdims=True)
    if not lacking.any():
        return rows
    given = ~lacking | (rows.positions == 0)[:, None]
    latest = np.maximum.accumulate(np.where(given, np.arange(len(x))[:, None], 0))
    least = np.fmin.reduceat(x, starts)
    constant = (np.fmax.reduceat(x, starts) == least)[rows.owner]
    x = np.take_along_axis(x, latest, 0) if carry else x
    return rows._replace(x=np.where(lacking & constant, least[rows.owner], x))


def with_lags(rows: Rows, lags: int) -> Rows:
    """Add the lagged responses as covariates, and drop the first `lags` rows of each unit.

    If a row lacks a lag, its responses become missing, so that it adds nothing to the likelihood.
    """
    short = (rows.lengths <= lags).sum()
    if short == len(rows.units):
        raise ValueError(f"the data are too short for {lags:,} lags")
    pairs = [(j, lag) for lag in range(1, lags + 1) for j in range(rows.y.shape[1])]
    responses = rows.schema.responses
    columns = [
        Column(f"{responses[j].name}_lag{lag}", responses[j].levels, (j, lag)) for j, lag in pairs
    ]
    values = [np.roll(rows.y[:, j], lag) for j, lag in pairs]
    rows = rows.with_covariates(columns, values).select_rows(rows.positions >= lags)
    lacking = np.isnan(rows.x[:, -len(pairs) :]).any(1) & ~np.isnan(rows.y).all(1)
    if not short and not lacking.any():
        return rows
    parts = [f"{lacking.sum():,} rows that follow a missing response"] * bool(lacking.any())
    parts += [f"{short:,} units with no more than {lags} rows"] * bool(short)
    warn(note := f"for lack of a lag, {' and '.join(parts)} are left out")
    return rows._replace(y=np.where(lacking[:, None], np.nan, rows.y)).with_note(f"F{note[1:]}.")
