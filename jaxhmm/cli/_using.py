"""`jaxhmm decode`, `forecast` and `simulate`: a saved model put to use."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxhmm._arguments import require
from jaxhmm.cli import _figures, _input, _output
from jaxhmm.cli._messages import say
from jaxhmm.cli._options import Columns, Dialect, Output, literal, pairs
from jaxhmm.data import Data, decoded_column, is_panel
from jaxhmm.execution import Placement, Source
from jaxhmm.models import HMM, needed_columns, own_schema
from jaxhmm.results import Fit, Fits
from jaxhmm.solvers import Layout
from jaxhmm.storage import load


def decode(
    path: Path, file: Path | None, method: str, columns: Columns, dialect: Dialect, output: Output
) -> None:
    fit, data, columns = _applied(path, file, columns, dialect, output)
    _output.deliver(_output.states_table(fit, data, method), "states", _facts(fit, data), output)
    if output.out and isinstance(fit, Fit):
        drawing = _figures.regimes(fit, bool(columns.log_returns), method)
        _figures.write(output.out, {"regimes": drawing})


def forecast(
    path: Path,
    file: Path | None,
    steps: int,
    covariates: list[str],
    plug_in: bool,
    columns: Columns,
    dialect: Dialect,
    output: Output,
) -> None:
    fit, data, columns = _applied(path, file, columns, dialect, output)
    future = _future(fit.model, covariates)
    table = fit.forecast(steps, future, data=data, plug_in=plug_in).to_frame()
    _output.deliver(table, "forecast", _facts(fit, data), output)
    if output.out and isinstance(fit, Fit) and not is_panel(data):
        drawing = _figures.forecast(
            fit, bool(columns.log_returns), steps=steps, covariates=future, plug_in=plug_in
        )
        _figures.write(output.out, {"forecast": drawing})


def simulate(
    path: Path, steps: int, units: int | None, seed: int, covariates: list[str], output: Output
) -> None:
    if isinstance(saved := load(path), Fits):
        raise ValueError(f"{path} holds a model for each group; simulate from one in Python")
    model = saved.model if isinstance(saved, Fit) else saved
    if not 0 <= seed < 2**63:
        raise ValueError(f"--seed must be a whole number from 0, not {seed}")
    _output.prepare(output.out)
    with jax.enable_x64(True):
        drawn = model.simulate(jax.random.key(seed), steps, units, _future(model, covariates))
        states, y = jax.device_get(drawn)
    y = y.reshape(states.size, -1)
    index = pd.MultiIndex.from_product([range(units or 1), range(steps)], names=["unit", "time"])
    responses = own_schema(model, y.shape[1]).responses
    table = pd.DataFrame(
        {column.name: decoded_column(y[:, j], column) for j, column in enumerate(responses)},
        index if units else index.droplevel("unit"),
    )
    table.insert(0, "state", states.ravel(), allow_duplicates=True)
    _output.deliver(table, "simulation", {"n_parameters": model.n_parameters}, output)


def _applied(
    path: Path, file: Path | None, columns: Columns, dialect: Dialect, output: Output
) -> tuple[Fit | Fits, Data, Columns]:
    """The saved model on the data, as a `Fit` that took no step."""
    model, data, columns = _input.resume(path, file, columns, dialect, ("weight", "known_states"))
    _output.prepare(output.out, file)
    if isinstance(model, Fits):
        _check_possible(model.score(data), path)
        return model, data, columns
    fit = Fit(
        model, np.nan, np.nan, np.nan, "", 0, np.empty(0), pd.DataFrame(), (),
        Source(data, Placement()),
    )  # fmt: skip
    if not np.isfinite(value := fit.score(data)):
        raise ValueError(f"the data are impossible under {path}: their log-likelihood is {value}")
    counted = Source(data, Placement()).summary(Layout(model)).occasions
    return replace(fit, log_likelihood=value, n_observations=counted), data, columns


def _check_possible(scores: pd.Series, path: Path) -> None:
    for label in scores.index[scores == -np.inf][:1]:
        raise ValueError(f"the data of group {label!r} are impossible under {path}")
    if missing := scores.isna().sum():
        say("warning", f"{missing:,} of {len(scores):,} groups have no fit, and are left out")


def _facts(fit: Fit | Fits, data: Data) -> dict[str, Any]:
    if isinstance(fit, Fits):
        return {"log_likelihood": fit.score(data).sum()}
    return {"log_likelihood": fit.log_likelihood, "n_parameters": fit.n_parameters, "bic": fit.bic}


def _future(model: HMM, words: list[str]) -> dict[str, Any]:
    columns = {c.name: c for c in needed_columns(model, own_schema(model, 1))}
    future = {}
    for name, text in pairs(words, "covariates").items():
        require(name, columns, "covariate")
        levels = {str(level): level for level in columns[name].levels or ()}
        value = levels.get(text, literal(text))
        if isinstance(value, str) and text not in levels:
            value = [levels.get(item, literal(item)) for item in text.split(",")]
        future[name] = value
    return future
