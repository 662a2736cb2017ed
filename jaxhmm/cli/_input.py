"""Reading of a file into `Data`, as the command-line options describe it."""

import contextlib
import warnings
from collections.abc import Callable, Iterable
from dataclasses import fields, replace
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxhmm._arguments import as_names, check_whole
from jaxhmm.cli._config import as_shell_line
from jaxhmm.cli._messages import say
from jaxhmm.cli._options import BUNDLED, Columns, Dialect, given_options, parse_value
from jaxhmm.data import (
    ELAPSED,
    Data,
    column_names,
    columns_of_stem,
    date_columns,
    is_panel,
    labels_of,
    names_a_time,
    names_a_unit,
    natural_key,
    read_table,
)
from jaxhmm.models import (
    HMM,
    fitted_schema,
    is_continuous_time,
    needed_columns,
    response_names,
    terms_of,
)
from jaxhmm.results import Fit, Fits, source_of
from jaxhmm.storage import load_with_notes


class ModelAndData(NamedTuple):
    """This class holds a saved model or fit, the data to use it on, and how those were read."""

    saved: HMM | Fit | Fits
    data: Data
    columns: Columns


def read_data(file: Path, columns: Columns, dialect: Dialect, covariates: list[str]) -> Data:
    return _as_data(_read_columns(file, columns, dialect, covariates), columns, covariates)


def read_series(
    file: Path, columns: Columns, dialect: Dialect, covariates: list[str]
) -> tuple[Data, dict[str, str]]:
    """Return the readable units as a panel, and the error of each other unit, by label.

    The unreadable units are found by bisection.
    """
    table, faults = _read_columns(file, columns, dialect, covariates), {}
    (key,) = as_names(columns.unit)
    labels = table.frame[key]

    def among(units: Iterable[str]) -> _Table:
        return table._replace(frame=table.frame[labels.isin(units) | labels.isna()])

    def examine(units: list[str]) -> None:
        try:
            with warnings.catch_warnings(action="ignore"):
                _as_data(among(units), columns, covariates, lambda *_: None)
        except ValueError as error:
            if len(units) == 1:
                faults[units[0]] = str(error)
            else:
                examine(units[: len(units) // 2])
                examine(units[len(units) // 2 :])

    if labels.notna().all():
        least = 2 if columns.log_returns and not columns.wide else 1
        single = (counts := labels.value_counts()).index[counts < least]
        faults |= dict.fromkeys(single, "it has only one price, so no return")
        examine(list(counts.index.difference(single)))
    readable = set(labels) - set(faults) or set(labels)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "units with only one price")
        data = _as_data(among(readable), columns, covariates)
    return data, dict.fromkeys(
        readable - set(data.units), "it has only one price, so no return"
    ) | faults


def read_panels(
    file: Path, by: str, columns: Columns, dialect: Dialect, covariates: list[str]
) -> dict[str, Data | ValueError]:
    """Return the data of each group in column `by`, or the error that reading the group raised."""
    table = _read_columns(file, columns, dialect, covariates, by)
    if table.frame[by].isna().any():
        raise ValueError(f"column {by!r} is blank in row {table.frame[by].isna().idxmax()}")

    def panel(frame: pd.DataFrame) -> Data | ValueError:
        try:
            return _as_data(table._replace(frame=frame), columns, covariates)
        except ValueError as error:
            return error

    groups = dict(list(table.frame.groupby(by, observed=True)))
    return {label: panel(groups[label]) for label in sorted(groups, key=natural_key)}


class _Table(NamedTuple):
    """This class holds the columns read from a file, and the names of any that order its rows."""

    frame: pd.DataFrame
    time: list[str] | None


def _read_columns(
    file: Path, columns: Columns, dialect: Dialect, covariates: list[str], *groups: str
) -> _Table:
    """Read the columns that the options need. If no time column is named, look for one."""
    if not (responses := columns.response):
        raise ValueError("name the column to model with --response")
    if str(file) == BUNDLED:
        file = Path(str(files("jaxhmm.data") / "sp500.csv"))
    time, keys = columns.time or [], [*groups, *(columns.unit or ())]
    for key in set(keys) & {*responses, *time}:
        raise ValueError(f"column {key!r} cannot be the unit and also the time or a response")
    labels = keys if columns.known_states is None else [*keys, columns.known_states]
    fixed = [name for name in (*labels, *time, columns.weight) if name]
    options: dict[str, Any] = given_options(dialect) | {"missing": columns.missing, "text": labels}
    varying = [*responses, *_covariates_in_file(covariates, columns)]
    if columns.wide:
        if time or columns.known_states:
            raise ValueError("with --wide the waves are the time, and no states can be known")
        header = column_names(file, columns=fixed, **given_options(dialect))
        waves = [name for word in varying for name in _wave_columns(word, header)]
        return _Table(
            _numbered(read_table(file, columns=dict.fromkeys([*waves, *fixed]), **options)), None
        )

    wanted = dict.fromkeys([*varying, *fixed])
    if time or columns.keep_order:
        return _Table(_numbered(read_table(file, columns=wanted, **options)), time or None)
    dates = date_columns(file, columns=wanted, **options)
    frame = _numbered(read_table(file, columns=wanted | dict.fromkeys(dates), **options))
    if not (found := _date_column(frame, dates, keys)):
        frame, found = _add_time_and_id_columns(file, frame, keys, dialect, options)
    if found:
        say("note", f"rows are put in time order by column {found!r}; see --time and --keep-order")
    return _Table(frame, [found] if found else None)


def _numbered(frame: pd.DataFrame) -> pd.DataFrame:
    """Index the rows from 1, so that messages can name them."""
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))


def _wave_columns(word: str, header: list[str]) -> list[str]:
    """Return the columns of a wide file that `word` names: a column, a stem, or NAME=COL,COL."""
    if word in header:
        return [word]
    return columns_of_stem(word, header) or word.rpartition("=")[2].split(",")


def _add_time_and_id_columns(
    file: Path, frame: pd.DataFrame, keys: list[str], dialect: Dialect, options: dict[str, Any]
) -> tuple[pd.DataFrame, str | None]:
    """Add the file's other columns whose names suggest a time or a unit's id.

    Also return the name of an integer time column that decreases from row to row, if there is one,
    so that the rows can be put in order by it.
    """
    with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
        header = column_names(file, columns=list(frame), **given_options(dialect))
        hints = [n for n in header if n not in frame and (names_a_time(n) or names_a_unit(n))]
        if hints and len(more := read_table(file, columns=[*frame, *hints], **options)) == len(
            frame
        ):
            frame = frame.join(_numbered(more[hints]))
            for name in (n for n in hints if names_a_time(n) and frame[n].dtype.kind in "iu"):
                moves = (frame.groupby(keys)[name] if keys else frame[name]).diff().dropna()
                if len(moves) and (moves < 0).all():
                    return frame, name
    return frame, None


def _as_data(table: _Table, columns: Columns, covariates: list[str], say: Callable = say) -> Data:
    """Build `Data` from the columns that were read. `say` gets any note on skipped occasions."""
    (frame, time), responses, covariates = (
        table,
        columns.response or [],
        _covariates_in_file(covariates, columns),
    )
    step = (
        "rows"
        if columns.keep_order and columns.time_step is None
        else columns.step and parse_value(columns.step)
    )
    options: dict[str, Any] = {
        "lags": columns.lags or 0, "time_step": columns.time_step, "step": step,
        "fill_gaps": bool(columns.fill_gaps), "weight_kind": columns.weight_kind,
        "log_returns": bool(columns.log_returns),
    }  # fmt: skip
    if columns.wide:
        named: Any = {
            word.rpartition("=")[0] or word: _wave_columns(word, list(frame)) for word in responses
        }
        is_plain = all(word in frame for word in responses)
        return Data.from_wide(
            frame,
            responses if is_plain else named,
            columns.unit,
            covariates,
            columns.weight,
            **options,
        )
    data = Data.from_frame(
        frame, responses, columns.unit, time, columns.weight, covariates,
        known_states=columns.known_states, **options,
    )  # fmt: skip
    dropped = (columns.lags or 0) + bool(columns.log_returns)
    if time and (skipped := data.lengths.sum() + data.n_units * dropped - len(frame)) > 0:
        say(
            "note", f"column {' '.join(time)!r} skips {skipped:,} occasions, which count as missing"
        )
    return data


def _covariates_in_file(covariates: list[str], columns: Columns) -> list[str]:
    """Return the covariates that must be read from the file, which are all but the lags."""
    return [name for name in dict.fromkeys(covariates) if name not in lag_names(columns)]


def lag_names(columns: Columns) -> list[str]:
    """Return the names of the covariates that --lags makes, such as "y_lag1"."""
    check_whole("--lags", columns.lags or 0, 0)
    lags = range(1, (columns.lags or 0) + 1)
    return [f"{name}_lag{lag}" for lag in lags for name in columns.response or ()]


def load_model_and_data(
    path: Path, file: Path | None, columns: Columns, dialect: Dialect, forget: tuple[str, ...] = ()
) -> ModelAndData:
    """Load a saved model, and read `file` with the options that its own data were read with.

    Options in `columns` override the saved ones, and the saved options named in `forget` are not
    reused. Without a `file`, the data are those that were saved with the fit.
    """
    saved, notes = load_with_notes(path)
    model = saved if isinstance(saved, HMM) else saved.model
    saved_data = (
        source.data if not isinstance(saved, HMM) and (source := source_of(saved)) else None
    )
    known = {field.name: notes.get(field.name) for field in fields(Columns)}
    known |= {name: as_names(known[name]) or None for name in ("unit", "time")}
    saved_columns = Columns(**known) if notes else _infer_columns(model, saved_data)
    if file is None:
        if saved_data is None:
            raise ValueError(f"{path} was saved without data; give a FILE")
        if options := given_options(columns) | given_options(dialect):
            raise ValueError(f"--{next(iter(options)).replace('_', '-')} needs a FILE to apply to")
        return ModelAndData(saved, saved_data, saved_columns)
    dropped: dict[str, Any] = dict.fromkeys([*forget, *["time"] * bool(columns.keep_order)])
    if reused := given_options(
        replace(saved_columns, **dropped | dict.fromkeys(given_options(columns)))
    ):
        say("note", f"reading {file} as for the fit, with {as_shell_line(reused)}")
    columns = replace(saved_columns, **dropped | given_options(columns))
    schema, times = fitted_schema(model), None if saved_data is None else labels_of(saved_data)[1]
    has_no_time_option = not (
        columns.time or columns.keep_order or columns.wide or str(file) == BUNDLED
    )
    # If the fit's time column was detected rather than named, look for the same one in this file.
    if has_no_time_option and times is not None and schema and schema.time_step:
        header = column_names(file, columns=columns.response, **given_options(dialect))
        columns = replace(columns, time=[times.name] if times.name in header else None)
    if (
        schema
        and columns.time
        and columns.time_step is columns.step is None
        and not is_continuous_time(model)
    ):
        columns = replace(columns, time_step=schema.time_step)
    covariates = (
        [c.name for c in needed_columns(model, schema)] if schema else list(terms_of(model))
    )
    covariates = [name for name in covariates if name != ELAPSED or not is_continuous_time(model)]
    return ModelAndData(saved, read_data(file, columns, dialect, covariates), columns)


def _infer_columns(model: HMM, data: Data | None) -> Columns:
    """Infer the column options of a model that was fitted in Python, and so has none saved."""
    schema = fitted_schema(model)
    lags = [c.lag[1] for c in (schema.covariates if schema else ()) if c.lag]
    unit, time = (None, None)
    if data is not None and is_panel(data) and labels_of(data)[0] is not None:
        unit, time = ([name] if name else None for name in data.index.names)
    return Columns(list(response_names(model)), unit, time, lags=max(lags, default=None))


def _date_column(frame: pd.DataFrame, dates: list[str], keys: list[str]) -> str | None:
    """Return the date column that orders the rows, or None if there are no date columns.

    If there are several, they must all give the same order.
    """
    usable = [d for d in dates if frame[d].notna().all() and not frame.duplicated([*keys, d]).any()]
    advice = "name the time with --time, or take the rows as they are with --keep-order"
    if dates and not usable:
        panel = "" if keys else "if this is a panel, name its units with --unit; otherwise "
        raise ValueError(f"column {dates[0]!r} has missing or repeated dates: {panel}{advice}")
    orders = [frame.sort_values([*keys, name]).index for name in usable]
    if not all(order.equals(orders[0]) for order in orders):
        raise ValueError(f"date columns {usable} give different orders: {advice}")
    return next(iter(usable), None)
