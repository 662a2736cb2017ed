"""From a long table to blocks."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm._arguments import as_floats, as_names, check_whole, require
from jaxhmm.data._arrays import allowed_states, checked_weights
from jaxhmm.data._blocks import Block, from_rows
from jaxhmm.data._calendar import calendar, ordered_times
from jaxhmm.data._labels import encode, factorized
from jaxhmm.data._schema import Column, Schema, place


def _allowed(values: pd.Series) -> np.ndarray:
    """A mask from state numbers, or from sets of them written as "0|2" or as lists."""
    if pd.api.types.is_numeric_dtype(values):
        return allowed_states(values)
    choices = [re.split(r"[|,; ]+", v.strip()) if isinstance(v, str) else v for v in values]
    listed = pd.Series(choices, dtype=object).explode().replace("", np.nan)
    masks = pd.DataFrame(allowed_states(listed), listed.index)
    return masks.groupby(level=0).any().to_numpy()


def from_frame(
    frame: pd.DataFrame,
    response: Any,
    unit: Any,
    time: Any,
    weight: Any,
    covariates: Any,
    known_states: Any,
    lags: int,
    time_step: int | None,
    fill_gaps: bool,
) -> tuple[tuple[Block, ...], Schema, pd.Index, pd.Index]:
    """The blocks, their schema, the labels of the units, and the label of every occasion."""
    check_whole("lags", lags, 0)
    responses, covariates = as_names(response), as_names(covariates)
    wanted = [
        c for c in (*responses, *covariates, unit, time, weight, known_states) if c is not None
    ]
    in_index = [n for n in frame.index.names if n in wanted and n not in frame.columns]
    frame = frame.reset_index(in_index) if in_index else frame
    for name in wanted:
        require(name, frame.columns, "column")
        if isinstance(frame[name], pd.DataFrame):
            raise ValueError(f"more than one column is called {name!r}")
    if frame.empty or not responses:
        raise ValueError("the data are empty: a table needs rows and a response column")
    for name in (unit, time):
        if name is not None and frame[name].isna().any():
            row = frame.index[frame[name].isna().to_numpy()][0]
            raise ValueError(f"column {name!r} is missing in row {row}")

    units, labels = np.zeros(len(frame), int), pd.Index([0])
    if unit is not None:
        units, labels = factorized(frame[unit])
    if time is None:
        times = pd.Series(units).groupby(units).cumcount().rename("time")
    else:
        times = ordered_times(frame[time])
    order = np.lexsort((factorized(times)[0], units))
    frame, times, units = frame.iloc[order], times.iloc[order], units[order]

    def where(unit_code: int, when: object) -> str:
        return place(None if unit is None else labels, unit_code, when)

    repeated = np.flatnonzero(pd.MultiIndex.from_arrays([units, times]).duplicated())
    if repeated.size:
        hint = "; name the unit column if this is a panel" if unit is None else ""
        twice = where(units[repeated[0]], times.iloc[repeated[0]])
        raise ValueError(f"duplicate rows for {twice} (column {time!r}){hint}")

    occasion, offsets, step = calendar(times, units, time_step)
    first = np.flatnonzero(np.diff(units, prepend=-1))
    lengths = np.maximum.reduceat(occasion, first) + 1
    starts = np.cumsum(lengths) - lengths
    at, owner = starts[units] + occasion, np.repeat(np.arange(len(lengths)), lengths)
    position = np.arange(len(owner)) - starts[owner]
    index = pd.Index(times.to_numpy(np.int64)[first][owner] + position * step if step else times)
    index = frame.index if time is None and unit is None else index.rename(times.name)

    def on_grid(names: list, is_response: bool) -> tuple[np.ndarray, list[Column]]:
        grid, columns = np.full((len(owner), len(names)), np.nan), []
        for j, name in enumerate(names):
            grid[at, j], column = encode(frame[name], str(name), response=is_response)
            columns.append(column)
        return grid, columns

    (y, y_columns), (x, x_columns) = on_grid(responses, True), on_grid(covariates, False)
    present = np.zeros(len(owner), bool)
    present[at] = True
    x = _fill_skipped(x, present, owner, starts, fill_gaps)
    for lag in range(1, lags + 1):
        for j, column in enumerate(y_columns):
            x = np.column_stack([x, np.roll(y[:, j], lag)])
            x_columns.append(Column(f"{column.name}_lag{lag}", column.levels, (j, lag)))
    keep = position >= lags
    if (lengths <= lags).any():
        raise ValueError(f"unit {labels.tolist()[lengths.argmin()]!r} is too short for {lags} lags")
    for row, j in np.argwhere(np.isnan(x) & keep[:, None])[:1]:
        hint = "" if present[row] else ", a skipped wave: add its row, or pass fill_gaps=True"
        hint = ": a missing response cannot serve as a lag" if x_columns[j].lag else hint
        raise ValueError(
            f"covariate {x_columns[j].name!r} is missing for {where(owner[row], index[row])}{hint}"
        )

    weights = None
    if weight is not None:
        each = as_floats(frame[weight], f"weight column {weight!r}")
        weights = each[first]
        for row in np.flatnonzero(each != weights[units])[:1]:
            raise ValueError(
                f"weight {weight!r} is missing or changes within its unit, for "
                + where(units[row], times.iloc[row])
            )
    allowed = None
    if known_states is not None:
        given = _allowed(frame[known_states])
        allowed = np.ones((len(owner), given.shape[1]), bool)
        allowed[at] = given
        allowed = allowed[keep]

    weights, kept = checked_weights(weights, len(lengths)), (lengths - lags).astype(np.int32)
    blocks = from_rows(y[keep], x[keep], allowed, kept, weights, offsets.astype(np.int32))
    stepped = step and time is not None and lengths.max() > 1
    schema = Schema(tuple(y_columns), tuple(x_columns), True, step if stepped else None)
    return blocks, schema, labels.rename(unit), index[keep]


def _fill_skipped(
    x: np.ndarray, present: np.ndarray, owner: np.ndarray, starts: np.ndarray, carry: bool
) -> np.ndarray:
    """Covariates at skipped waves: those constant in the unit, or all if `carry`."""
    if present.all() or not x.size:
        return x
    latest = np.maximum.accumulate(np.where(present, np.arange(len(x)), 0))
    constant = np.fmax.reduceat(x, starts) == np.fmin.reduceat(x, starts)
    return np.where(constant[owner] | carry, x[latest], x)
