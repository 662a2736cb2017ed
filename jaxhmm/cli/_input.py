"""From a file and the options to `Data`."""

from collections.abc import Callable, Iterable
from dataclasses import fields, replace
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxhmm._arguments import check_whole
from jaxhmm.cli._config import typed
from jaxhmm.cli._messages import say
from jaxhmm.cli._options import BUNDLED, Columns, Dialect, given
from jaxhmm.data import Data, date_columns, is_panel, labels_of, log_returns, read_table
from jaxhmm.models import HMM, columns_of, needed_columns, response_names, terms_of
from jaxhmm.results import Fits, source_of
from jaxhmm.storage import load_with_notes


class Resumed(NamedTuple):
    model: HMM | Fits
    data: Data
    columns: Columns


def read_data(file: Path, columns: Columns, dialect: Dialect, covariates: list[str]) -> Data:
    return _as_data(_read(file, columns, dialect, covariates), columns, covariates)


def read_series(
    file: Path, columns: Columns, dialect: Dialect, covariates: list[str]
) -> tuple[Data, dict[str, str]]:
    """The units that can be read, as a panel, and what is wrong with each of the others."""
    table, faults = _read(file, columns, dialect, covariates), {}
    labels = table.frame[columns.unit]

    def among(units: Iterable[str]) -> _Table:
        return table._replace(frame=table.frame[labels.isin(units) | labels.isna()])

    def examine(units: list[str]) -> None:
        try:
            _as_data(among(units), columns, covariates, lambda *_: None)
        except ValueError as error:
            if len(units) == 1:
                faults[units[0]] = str(error)
            else:
                examine(units[: len(units) // 2])
                examine(units[len(units) // 2 :])

    if labels.notna().all():
        single = (counts := labels.value_counts()).index[counts < 1 + bool(columns.log_returns)]
        faults |= dict.fromkeys(single, "it has only one price, so no return")
        examine(list(counts.index.difference(single)))
    sound = set(labels) - set(faults) or set(labels)
    return _as_data(among(sound), columns, covariates), faults


def read_panels(
    file: Path, by: str, columns: Columns, dialect: Dialect, covariates: list[str]
) -> dict[str, Data | ValueError]:
    """The data of each group, or why it has none."""
    table = _read(file, columns, dialect, covariates, by)
    if table.frame[by].isna().any():
        raise ValueError(f"column {by!r} is blank in row {table.frame[by].isna().idxmax()}")

    def panel(frame: pd.DataFrame) -> Data | ValueError:
        try:
            return _as_data(table._replace(frame=frame), columns, covariates)
        except ValueError as error:
            return error

    return {label: panel(frame) for label, frame in table.frame.groupby(by)}


class _Table(NamedTuple):
    frame: pd.DataFrame
    time: str | None


def _read(
    file: Path, columns: Columns, dialect: Dialect, covariates: list[str], *groups: str
) -> _Table:
    if not (responses := columns.response):
        raise ValueError("name the column to model with --response")
    check_whole("--lags", columns.lags or 0, 0)
    if str(file) == BUNDLED:
        file = Path(str(files("jaxhmm.data") / "sp500.csv"))
    covariates, time = _in_file(covariates, columns), columns.time
    keys = [name for name in (*groups, columns.unit) if name is not None]
    for key in set(keys) & {*responses, time}:
        raise ValueError(f"column {key!r} cannot be the unit and also the time or a response")
    labels = keys if columns.known_states is None else [*keys, columns.known_states]
    wanted = [name for name in (*responses, *covariates, *labels, time, columns.weight) if name]
    options: dict[str, Any] = given(dialect) | {"missing": columns.missing, "text": labels}

    dates = [] if time or columns.keep_order else date_columns(file, columns=wanted, **options)
    frame = read_table(file, columns=dict.fromkeys([*wanted, *dates]), **options)
    frame.index = pd.RangeIndex(1, len(frame) + 1, name="row")
    if time is None and (time := _date_column(frame, dates, keys)):
        say("note", f"rows are put in time order by column {time!r}; see --time and --keep-order")
        if pd.api.types.is_numeric_dtype(frame[time]):  # Serial dates only order, like any dates.
            frame[time] = pd.Categorical(frame[time], ordered=True)
    return _Table(frame, time)


def _as_data(table: _Table, columns: Columns, covariates: list[str], say: Callable = say) -> Data:
    (frame, time), responses, unit = table, columns.response or [], columns.unit
    if columns.log_returns:
        frame = _returns(frame, responses, unit, time)
    data = Data.from_frame(
        frame, responses, unit, time, columns.weight, _in_file(covariates, columns),
        known_states=columns.known_states, lags=columns.lags or 0,
        time_step=columns.time_step, fill_gaps=bool(columns.fill_gaps),
    )  # fmt: skip
    if (skipped := data.lengths.sum() + data.n_units * (columns.lags or 0) - len(frame)) > 0:
        say("note", f"column {time!r} skips {skipped:,} occasions, which count as missing")
    return data


def _in_file(covariates: list[str], columns: Columns) -> list[str]:
    return [name for name in dict.fromkeys(covariates) if name not in lag_names(columns)]


def lag_names(columns: Columns) -> list[str]:
    lags = range(1, (columns.lags or 0) + 1)
    return [f"{name}_lag{lag}" for lag in lags for name in columns.response or ()]


def resume(
    path: Path, file: Path | None, columns: Columns, dialect: Dialect, forget: tuple[str, ...] = ()
) -> Resumed:
    """A saved model, with `file` read as its own data were, or else with its own data."""
    saved, notes = load_with_notes(path)
    model = saved if isinstance(saved, HMM) else saved.model
    own = source.data if not isinstance(saved, HMM) and (source := source_of(saved)) else None
    fitted = saved if isinstance(saved, Fits) else model
    known = {field.name: notes.get(field.name) for field in fields(Columns)}
    before = Columns(**known) if notes else _implied(model, own)
    if file is None:
        if own is None:
            raise ValueError(f"{path} was saved without data; give a FILE")
        if options := given(columns) | given(dialect):
            raise ValueError(f"--{next(iter(options)).replace('_', '-')} needs a FILE to apply to")
        return Resumed(fitted, own, before)
    dropped: dict[str, Any] = dict.fromkeys([*forget, *["time"] * bool(columns.keep_order)])
    if reused := given(replace(before, **dropped | dict.fromkeys(given(columns)))):
        say("note", f"reading {file} as for the fit, with {typed(reused)}")
    columns = replace(before, **dropped | given(columns))
    schema = columns_of(model)
    if schema and columns.time and columns.time_step is None:
        columns = replace(columns, time_step=schema.time_step)
    covariates = (
        [c.name for c in needed_columns(model, schema)] if schema else list(terms_of(model))
    )
    return Resumed(fitted, read_data(file, columns, dialect, covariates), columns)


def _implied(model: HMM, data: Data | None) -> Columns:
    """What a model fitted in Python shows of its columns."""
    schema = columns_of(model)
    lags = [c.lag[1] for c in (schema.covariates if schema else ()) if c.lag]
    unit, time = (None, None)
    if data is not None and is_panel(data) and labels_of(data)[0] is not None:
        unit, time = data.index.names
    return Columns(list(response_names(model)), unit, time, lags=max(lags, default=None))


def _date_column(frame: pd.DataFrame, dates: list[str], keys: list[str]) -> str | None:
    """The one that orders the rows. Several will do if they agree."""
    usable = [d for d in dates if frame[d].notna().all() and not frame.duplicated([*keys, d]).any()]
    advice = "name the time with --time, or take the rows as they are with --keep-order"
    if dates and not usable:
        panel = "" if keys else "if this is a panel, name its units with --unit; otherwise "
        raise ValueError(f"column {dates[0]!r} has missing or repeated dates: {panel}{advice}")
    orders = [frame.sort_values([*keys, name]).index for name in usable]
    if not all(order.equals(orders[0]) for order in orders):
        raise ValueError(f"date columns {usable} give different orders: {advice}")
    return next(iter(usable), None)


def _returns(
    frame: pd.DataFrame, responses: list[str], unit: str | None, time: str | None
) -> pd.DataFrame:
    """Each unit's first row is lost."""
    Data.from_frame(frame, responses, unit, time)  # Checks the rows that are about to go too.
    frame = frame.sort_values([name for name in (unit, time) if name], kind="stable")
    first = ~frame[unit].duplicated() if unit else frame.index == frame.index[0]
    later = frame.iloc[1:].copy()
    for name in responses:
        if not pd.api.types.is_numeric_dtype(frame[name]):
            raise ValueError(f"--log-returns needs prices, but column {name!r} holds text")
        later[name] = log_returns(frame[name].rename("row {}".format)).to_numpy()
    later = later[~first[1:]]
    if unit and (lost := frame[unit].nunique() - later[unit].nunique()):
        say("note", f"units with only one price, so no return, are left out: {lost:,} of them")
    return later
