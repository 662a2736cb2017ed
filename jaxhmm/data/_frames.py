"""Convert a long table, or data with a time index, to `Rows` in time order."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxhmm._arguments import as_floats, as_names, check_choice, check_whole
from jaxhmm._warnings import warn
from jaxhmm.data import _times
from jaxhmm.data._calendar import AS_ROWS, calendar
from jaxhmm.data._known import allowed_states
from jaxhmm.data._labels import encode, unit_codes
from jaxhmm.data._prices import as_returns
from jaxhmm.data._rows import Rows, on_calendar, with_lags
from jaxhmm.data._schema import Column, Schema, describe_occasion
from jaxhmm.data._weights import are_survey_weights, check_weights


class Roles(NamedTuple):
    """The names of the columns of a long table, listed by their role."""

    response: list
    unit: list
    time: list
    weight: list
    covariates: list
    known_states: list

    @classmethod
    def of(cls, frame: pd.DataFrame, *given: Any) -> "Roles":
        """Build the roles from a name or a list of names for each field, in order.

        A tuple that is itself the name of a column counts as one name.
        """
        return cls(*([g] if isinstance(g, tuple) and g in frame else as_names(g) for g in given))


def from_frame(
    frame: pd.DataFrame,
    roles: Roles,
    lags: int = 0,
    step: Any = None,
    fill_gaps: bool = False,
    weight_kind: str | None = None,
    log_returns: bool = False,
) -> Rows:
    """Convert a long table to `Rows` in time order. The options are those of `Data.from_frame`."""
    check_whole("lags", lags, 0)
    frame = _with_columns(frame, roles)
    rows, where = _as_rows(frame, roles, weight_kind), partial(describe_occasion, None)
    if roles.unit:
        where = partial(describe_occasion, rows.units)
    if roles.time:
        times = pd.Index(_times.combine_time_columns(frame[roles.time]))
        found = calendar(times, rows.owner, step, where)
        rows = on_calendar(rows, found, fill_gaps).with_note(found.note)
    elif (timed := order_by_index(rows, frame.index, step, fill_gaps)) is not None:
        rows = timed
    else:
        if step != AS_ROWS:
            others = frame.drop(columns=roles.response + roles.unit + roles.weight)
            _times.check_row_order(
                others, rows.owner, 'name it as time= (--time), or pass step="rows"'
            )
        rows = rows.select_rows(np.argsort(rows.owner, kind="stable"))
        rows = rows._replace(times=pd.Index(rows.positions, name="time")) if roles.unit else rows
    if log_returns:
        is_dated = any(column.implied for column in rows.schema.covariates)
        rows = as_returns(rows, is_dated and rows.schema.spacing is None, where)
    return with_lags(rows, lags) if lags else rows


def order_by_index(rows: Rows, index: pd.Index, step: Any, fill_gaps: bool = False) -> Rows | None:
    """Put the rows in time order by `index`, with a blank row for each skipped occasion.

    Return None if the index does not hold times, or if a time repeats within a unit.
    """
    if (times := _times.times_of_index(index)) is None:
        if step is None or step == AS_ROWS or not pd.api.types.is_numeric_dtype(index):
            return None
        times = index
    times = pd.Index(times).rename(index.name)
    if pd.MultiIndex.from_arrays([rows.owner, times]).has_duplicates:
        backwards = (np.diff(times.factorize(sort=True)[0]) < 0) & (np.diff(rows.owner) == 0)
        if backwards.any() and step != AS_ROWS:
            warn(
                "the times of the index repeat and are out of order, so the rows are taken as they "
                "stand; sort them, or for a panel name its unit in Data.from_frame"
            )
        return None
    found = calendar(times, rows.owner, step, partial(describe_occasion, None))
    if len(found.labels) == len(index):  # Every row keeps the label that it came with.
        found = found._replace(labels=index[found.order] if len(rows.units) == 1 else found.labels)
    return on_calendar(rows, found, fill_gaps).with_note(found.note)


def _with_columns(frame: pd.DataFrame, roles: Roles) -> pd.DataFrame:
    """Check the columns that `roles` names, and move any that are in the index into the frame."""
    wanted = [name for names in roles for name in names]
    in_index = [n for n in frame.index.names if n in wanted and n not in frame.columns]
    frame = frame.reset_index(in_index) if in_index else frame
    for name in wanted:
        check_choice(name, frame.columns, "column")
        if isinstance(frame[name], pd.DataFrame):
            raise ValueError(f"more than one column is called {name!r}")
    if frame.empty or not roles.response:
        raise ValueError("the data are empty: a table needs rows and a response column")
    for name in roles.unit + roles.time:
        if frame[name].isna().any():
            row = frame.index[frame[name].isna().to_numpy()][0]
            raise ValueError(f"column {name!r} is missing in row {row}")
    return frame


def _as_rows(frame: pd.DataFrame, roles: Roles, weight_kind: str | None) -> Rows:
    """Encode the frame's columns as `Rows`, which are still in the frame's order."""

    def coded(names: list, is_response: bool) -> tuple[np.ndarray, tuple[Column, ...]]:
        pairs = [encode(frame[name], str(name), response=is_response) for name in names]
        values = np.array([values for values, _ in pairs], float).reshape(len(names), len(frame))
        return values.T, tuple(column for _, column in pairs)

    owner, units = np.zeros(len(frame), int), pd.Index([0])
    if roles.unit:
        owner, units = unit_codes(frame[roles.unit])
    (y, responses), (x, covariates) = coded(roles.response, True), coded(roles.covariates, False)
    allowed, labels = (
        allowed_states(frame[roles.known_states[0]]) if roles.known_states else (None, None)
    )
    weights = np.ones(len(units), np.float32)
    for name in roles.weight:
        each = np.asarray(as_floats(frame[name], f"weight column {name!r}"))
        weights = pd.Series(each).groupby(owner).first().to_numpy()
        is_blank = np.isnan(each) & np.isnan(y).all(1) & ~np.isnan(weights[owner])
        for row in np.flatnonzero((each != weights[owner]) & ~is_blank)[:1]:
            when = frame[roles.time[0]].iloc[row] if roles.time else frame.index[row]
            raise ValueError(
                f"weight {name!r} is missing or changes within its unit, for "
                + describe_occasion(units if roles.unit else None, owner[row], when)
            )
        check_weights(weights)
    survey = are_survey_weights(weights, weight_kind)
    schema = Schema(responses, covariates, True, survey=survey, state_labels=labels)
    return Rows(
        y, x, allowed, owner, frame.index, units, weights, np.zeros(len(units), int), schema
    )
