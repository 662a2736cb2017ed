"""`jaxhmm decode`, `forecast` and `simulate`: the commands that use a saved model."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxhmm._arguments import as_names, check_choice, check_whole
from jaxhmm.cli import _figures, _input, _output
from jaxhmm.cli._messages import say
from jaxhmm.cli._options import Columns, Dialect, Output, parse_pairs, parse_value
from jaxhmm.data import Data, decoded_column, is_panel, labels_of, link_units
from jaxhmm.execution import Placement, Source
from jaxhmm.models import HMM, needed_columns, schema_for_model
from jaxhmm.results import BEGIN_OPTIONS, Fit, Fits, entry_of, source_of, with_initial_distribution
from jaxhmm.solvers import Layout
from jaxhmm.storage import load_with_notes


def decode(
    path: Path,
    file: Path | None,
    method: str,
    begin: str,
    columns: Columns,
    dialect: Dialect,
    output: Output,
) -> None:
    fit, data, columns, facts = _load_and_score(path, file, begin, columns, dialect, output)
    _output.output_table(_output.states_table(fit, data, method, begin), "states", facts, output)
    if output.out and isinstance(fit, Fit):
        drawing = _figures.regimes(
            _fit_for_plots(fit, data, begin), bool(columns.log_returns), method
        )
        _figures.write(output.out, {"regimes": drawing})


def forecast(
    path: Path,
    file: Path | None,
    steps: int,
    covariates: list[str],
    plug_in: bool,
    begin: str,
    columns: Columns,
    dialect: Dialect,
    output: Output,
) -> None:
    check_whole("--steps", steps, 1)
    fit, data, columns, facts = _load_and_score(path, file, begin, columns, dialect, output)
    future = _parse_future_covariates(fit.model, covariates)
    table = fit.forecast(steps, future, data=data, plug_in=plug_in, begin=begin).to_frame()
    _output.output_table(table, "forecast", facts, output)
    if output.out and isinstance(fit, Fit) and not is_panel(data):
        drawing = _figures.forecast(
            _fit_for_plots(fit, data, begin),
            bool(columns.log_returns),
            steps=steps,
            covariates=future,
            plug_in=plug_in,
        )
        _figures.write(output.out, {"forecast": drawing})


def simulate(
    path: Path, steps: int, units: int | None, seed: int, covariates: list[str], output: Output
) -> None:
    saved, notes = load_with_notes(path)
    if isinstance(saved, Fits):
        raise ValueError(f"{path} holds a model for each group; simulate from one in Python")
    model = saved.model if isinstance(saved, Fit) else saved
    if not 0 <= seed < 2**63:
        raise ValueError(f"--seed must be a whole number from 0, not {seed}")
    _output.prepare(output.out)
    with jax.enable_x64(True):
        drawn = model.simulate(
            jax.random.key(seed), steps, units, _parse_future_covariates(model, covariates)
        )
        states, y = jax.device_get(drawn)
    y, traits, columns = y.reshape(states.size, -1), model.emission.describe(), {}
    for j, column in enumerate(schema_for_model(model, y.shape[1]).responses):
        is_whole = (j in traits.categories or traits.supports.get(j) == "count") and not (
            y[:, j] % 1
        ).any()
        columns[column.name] = decoded_column(y[:, j].astype(int) if is_whole else y[:, j], column)
    table = pd.DataFrame(columns, _simulation_index(saved, notes, steps, units))
    table.insert(0, "state", states.ravel(), allow_duplicates=True)
    _output.output_table(table, "simulation", {"n_parameters": model.n_parameters}, output)


def _simulation_index(
    saved: HMM | Fit, notes: dict[str, Any], steps: int, units: int | None
) -> pd.Index:
    """Return the index of a simulated table.

    Its levels are named after the fitted data's columns. Its units take the fitted units' ids, if
    there are enough of them.
    """
    data = source.data if isinstance(saved, Fit) and (source := source_of(saved)) else None
    ids, times = (None, None) if data is None else labels_of(data)
    ids = ids if data is not None and is_panel(data) else None
    is_timed = times is not None and times.name not in (None, "row")
    time = pd.RangeIndex(steps, name=times.name if times is not None and is_timed else "time")
    if not units:
        return time
    labels = ids[:units] if ids is not None and units <= len(ids) else pd.RangeIndex(units)
    name = getattr(ids, "name", None) or "/".join(as_names(notes.get("unit"))) or "unit"
    return pd.MultiIndex.from_product([labels.rename(name), time])


def _load_and_score(
    path: Path, file: Path | None, begin: str, columns: Columns, dialect: Dialect, output: Output
) -> tuple[Fit | Fits, Data, Columns, dict[str, Any]]:
    """Load a saved model, read the data, and check that they are possible under it.

    Return the fit, the data, the options that they were read with, and the figures that --json
    prints.
    """
    check_choice(begin, BEGIN_OPTIONS, "--begin")
    if file is None and begin == "continue":
        raise ValueError("--begin continue needs a FILE of later data")
    saved, data, columns = _input.load_model_and_data(
        path, file, columns, dialect, ("weight", "weight_kind", "known_states")
    )
    _output.prepare(output.out, file)
    if file and columns.log_returns:
        _check_overlap(saved, file, columns, dialect, begin)
    if isinstance(saved, Fits):
        _check_possible(scores := saved.score(data, begin=begin), path)
        return saved, data, columns, {"log_likelihood": scores.sum()}
    fit = _wrap_as_fit(saved, None) if isinstance(saved, HMM) else saved
    if not np.isfinite(value := fit.score(data, begin=begin)):
        fit.filter(data, begin=begin)  # Warns of the first impossible row.
        raise ValueError(f"the data are impossible under {path}: their log-likelihood is {value}")
    counted = Source(data, Placement()).summary(Layout(fit.model)).occasions
    bic = replace(fit, log_likelihood=value, n_observations=counted).bic
    return (
        fit,
        data,
        columns,
        {"log_likelihood": value, "n_parameters": fit.n_parameters, "bic": bic},
    )


def _check_overlap(
    saved: HMM | Fit | Fits, file: Path, columns: Columns, dialect: Dialect, begin: str
) -> None:
    """Warn if a file of prices begins after the fitted data, so that one return is lost.

    The first price in a file gives no return, so the file should begin with the fit's last price.
    """
    source = (
        None if isinstance(saved, HMM) or begin in ("initial", "stationary") else source_of(saved)
    )
    if source is not None and source.data is not None:
        prices = _input.read_data(file, replace(columns, log_returns=None, lags=None), dialect, [])
        if (link_units(source.data, prices, False).source >= 0).any():
            say(
                "warning",
                "the file's first price has no return; begin it with the fit's last price",
            )


def _wrap_as_fit(model: HMM, data: Data | None) -> Fit:
    """Wrap a model in a `Fit` with placeholder figures, to use the methods of `Fit` on it."""
    source = None if data is None else Source(data, Placement())
    return Fit(model, np.nan, np.nan, np.nan, "", 0, np.empty(0), pd.DataFrame(), (), source)


def _fit_for_plots(fit: Fit, data: Data, begin: str) -> Fit:
    """Return a `Fit` to plot, whose data are `data` after any fitted rows that they continue."""
    return _wrap_as_fit(
        with_initial_distribution(fit.model, begin), entry_of(fit, data, begin).whole
    )


def _check_possible(scores: pd.Series, path: Path) -> None:
    """Raise if any group's data are impossible, and warn of groups that have no fit."""
    for label in scores.index[scores == -np.inf][:1]:
        raise ValueError(f"the data of group {label!r} are impossible under {path}")
    if missing := scores.isna().sum():
        say("warning", f"{missing:,} of {len(scores):,} groups have no fit, and are left out")


def _parse_future_covariates(model: HMM, words: list[str]) -> dict[str, Any]:
    """Parse --covariates COL=VALUE into the covariates of the steps to forecast or simulate."""
    columns = {c.name: c for c in needed_columns(model, schema_for_model(model, 1))}
    future = {}
    for name, text in parse_pairs(words, "covariates", columns).items():
        check_choice(name, columns, "covariate")
        levels = {str(level): level for level in columns[name].levels or ()}
        value = levels.get(text, parse_value(text))
        if isinstance(value, str) and text not in levels:
            value = [levels.get(item, parse_value(item)) for item in text.split(",")]
        future[name] = value
    return future
