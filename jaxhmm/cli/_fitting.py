"""`jaxhmm fit` and `jaxhmm select`."""

import itertools
import warnings
from collections.abc import Iterable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NoReturn

import typer

import jaxhmm
from jaxhmm import plots
from jaxhmm._arguments import check_choice
from jaxhmm.chains import LatentClasses
from jaxhmm.cli import _config, _figures, _groups, _input, _output
from jaxhmm.cli._messages import keep_reading_messages, say
from jaxhmm.cli._options import Columns, Dialect, Form, Results, Search, given_options
from jaxhmm.data import notes_of, write_table
from jaxhmm.models import HMM
from jaxhmm.results import Fit, Fits, summary
from jaxhmm.storage import save_with_notes

_FACTS = (
    "log_likelihood", "n_parameters", "aic", "bic", "n_observations", "n_units",
    "status", "converged", "iterations", "warnings",
)  # fmt: skip
"""The attributes of a fit that --json prints."""


def fit(
    file: Path | None,
    start: Path | None,
    by: str | None,
    states: int | None,
    order: int | None,
    columns: Columns,
    dialect: Dialect,
    form: Form,
    search: Search,
    output: Results,
    errors: str,
) -> None:
    model: HMM | Fit | Fits | None = None
    if by is not None and by in (columns.unit or ()):
        raise ValueError(f"column {by!r} cannot be both --by and --unit")
    if is_batch := by is not None and not columns.unit:  # Each group is one series.
        columns, by = replace(columns, unit=[str(by)]), None
    if start is None:
        form = _with_lags(form, columns)
    elif by is not None:
        raise ValueError("--start takes --by or --unit, but not both")
    else:
        model, data, columns = _input.load_model_and_data(start, file, columns, dialect)
        if form.emission or form.emission_options:
            say("note", f"the emission is that of {start}; options for another are ignored")
    options = {"states": states, "order": order, **form.keywords(), **search.keywords()}
    if by is not None and file is not None:
        if output.report:
            raise ValueError(
                "--report is for one fit or one batch; it cannot go with both --by and --unit"
            )
        panels = _input.read_panels(file, by, columns, dialect, form.covariates)
        _prepare_output(output, file, errors)
        return _groups.fit_panels(panels, by, options, columns, output, errors)
    faults: dict[str, str] = {}
    if start is None and file is not None and is_batch:
        data, faults = _input.read_series(file, columns, dialect, form.covariates)
    elif start is None and file is not None:
        data = _input.read_data(file, columns, dialect, form.covariates)
    _prepare_output(output, file, errors)
    if is_batch or isinstance(model, Fits):
        fits = jaxhmm.fit_many(data, start=model, **options)
        if "interrupted" in fits.status:
            _save_and_exit(fits, columns, search, output)
        return _groups.report(fits, faults, columns, output, errors)
    result = jaxhmm.fit(data, start=model, **options)
    if result.status == "interrupted":
        _save_and_exit(result, columns, search, output)
    _write_results(result, columns, output, errors, {})


def select(
    file: Path,
    held_out: Path | None,
    choice: dict[str, Any],
    columns: Columns,
    dialect: Dialect,
    form: Form,
    search: Search,
    output: Results,
    errors: str,
) -> None:
    form = _with_lags(form, columns)
    data = _input.read_data(file, columns, dialect, form.covariates)
    others = held_out and _input.read_data(held_out, columns, dialect, form.covariates)
    _prepare_output(output, file, errors)
    grid = jaxhmm.select(data, held_out=others, **choice, **form.keywords(), **search.keywords())
    best, table = grid.best, grid.to_frame(icl=grid.criterion == "icl")
    if output.out:
        write_table(table, output.out / "selection.csv")
    if not output.json:
        print(table.to_string(index=False, float_format="{:.2f}".format), end="\n\n")
    if was_interrupted(grid, choice["states"], choice["order"]):
        _save_and_exit(best, columns, search, output)
    for message in best.warnings:
        warnings.warn(message, jaxhmm.FitWarning, stacklevel=1)
    facts = {"criterion": grid.criterion, "selection": table}
    _write_results(
        best, columns, output, errors, facts, grid, selection=_figures.single(plots.selection, grid)
    )


def was_interrupted(grid: jaxhmm.Selection, states: Iterable[int], orders: Iterable[int]) -> bool:
    """Return whether Ctrl-C stopped the selection before its last, largest model was finished."""
    last = grid.fits.get((max(states), max(orders)))
    return last is None or last.status == "interrupted"


def _with_lags(form: Form, columns: Columns) -> Form:
    """Add the lagged responses to the emission's covariates, unless an option already names one."""
    lags = _input.lag_names(columns)
    if set(lags) & set(form.covariates):
        return form
    return replace(form, emission_covariates=[*(form.emission_covariates or ()), *lags])


def _prepare_output(output: Results, file: Path | None, errors: str) -> None:
    """Check the output options and make their folders, between reading the data and fitting."""
    keep_reading_messages()
    check_choice(errors, ("hessian", "sandwich", "bootstrap"), "kind of --errors")
    _output.prepare(output.out, file)
    if output.report:
        if output.report.is_dir() or (file and output.report.resolve() == file.resolve()):
            raise ValueError(f"--report needs the name of a new file, not {output.report}")
        _output.prepare(output.report.parent)
    warnings.filterwarnings(
        "ignore", "the (fit|batch) was interrupted"
    )  # `_save_and_exit` says what to do.


def _save_and_exit(fit: Fit | Fits, columns: Columns, search: Search, output: Results) -> NoReturn:
    """Save an interrupted fit, print the command that resumes it, and exit with status 130."""
    spare = (Path(f"interrupted{-n or ''}.jaxhmm") for n in itertools.count())
    path = output.out / _output.MODEL if output.out else next(p for p in spare if not p.exists())
    save_with_notes(fit, path, asdict(columns))
    options = given_options(replace(search, starts=None)) | (
        {"out": output.out} if output.out else {}
    )
    line = _config.as_shell_line({"start": path} | options)
    say("interrupted", f"saved the best model so far; resume with: jaxhmm fit {line}")
    if output.json:
        facts = _facts(fit) if isinstance(fit, Fit) else {}
        _output.print_json(facts | {"status": "interrupted", "converged": False})
    raise typer.Exit(130)


def _write_results(
    fit: Fit,
    columns: Columns,
    output: Results,
    errors: str,
    facts: dict[str, Any],
    grid: jaxhmm.Selection | None = None,
    **drawings: _figures.Drawing,
) -> None:
    """Print a finished fit, and write the files that --out and --report ask for.

    `facts` are added to the JSON, and `drawings` to the plots.
    """
    if output.out:  # Save first, because the rest can take long enough to be interrupted.
        save_with_notes(fit, output.out / _output.MODEL, asdict(columns))
    estimates = _output.estimates_of(fit, errors)
    if output.json:
        _output.print_json(_facts(fit) | facts | {"estimates": estimates})
    else:
        print(
            repr(fit)
            if estimates is None
            else summary(fit, estimates, errors, 0.95, notes_of(fit.data))
        )
    if output.out:
        if estimates is not None:
            write_table(estimates, output.out / "estimates.csv")
        write_table(_output.states_table(fit), output.out / "states.csv")
        if isinstance(fit.model.chain, LatentClasses):
            write_table(fit.classes().add_prefix("class_"), output.out / "classes.csv")
        _figures.write(
            output.out, _figures.drawings_for_fit(fit, bool(columns.log_returns)) | drawings
        )
        say("note", f"the results are in {output.out}")
    _output.report(grid or fit, output, errors, estimates)


def _facts(fit: Fit) -> dict[str, Any]:
    names = (*_FACTS, "bic_units") if fit.n_units > 1 else _FACTS
    shape = {"states": fit.model.states, "order": fit.model.order}
    return shape | {name: getattr(fit, name) for name in names}
