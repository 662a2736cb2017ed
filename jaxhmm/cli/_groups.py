"""`jaxhmm fit --by`: a model for each group, and one table of them."""

import warnings
from dataclasses import asdict
from typing import Any

import pandas as pd
import typer

import jaxhmm
from jaxhmm.cli import _output
from jaxhmm.cli._messages import say
from jaxhmm.cli._options import Columns, Output, Results
from jaxhmm.data import Data, natural_key, write_table
from jaxhmm.results import Fit, Fits, any_collapse, findings_of
from jaxhmm.storage import save_with_notes

_FACTS = ("log_likelihood", "bic", "status", "iterations", "collapsed", "error")


def report(
    fits: Fits, faults: dict[str, str], columns: Columns, output: Results, errors: str
) -> None:
    """Report on groups of one series each, which were fitted as one batch.

    `faults` says, for each group that could not be read, why not.
    """
    _check_some_fitted(table := fits.to_frame())
    if faults:
        unread = pd.DataFrame(
            map(_failed, faults.values()), pd.Index(faults, name=table.index.name)
        )
        table = pd.concat([table, unread]).sort_index(
            key=lambda labels: labels.map(lambda x: natural_key(x)[0])
        )
    if output.out:
        save_with_notes(fits, output.out / _output.MODEL, asdict(columns))
        write_table(_output.states_table(fits), output.out / "states.csv")
    _deliver(table, estimates := _output.estimates_of(fits, errors), output)
    _output.report(fits, output, errors, estimates)


def fit_panels(
    panels: dict[str, Data | ValueError],
    by: str,
    options: dict[str, Any],
    columns: Columns,
    output: Output,
    errors: str,
) -> None:
    """Fit and report on groups of several units. Each gets the whole search of `jaxhmm.fit`."""
    rows: dict[str, dict[str, Any]] = {}
    fits: dict[str, Fit] = {}
    for number, (label, data) in enumerate(panels.items(), 1):
        fit = _attempt(data, options) if isinstance(data, Data) else data
        if isinstance(fit, ValueError):
            rows[label] = _failed(str(fit))
            continue
        fits[label] = fit
        rows[label] = {name: getattr(fit, name) for name in _FACTS[:4]}
        rows[label] |= {
            "collapsed": any_collapse(findings_of(fit)),
            "error": "",
        }
        if output.out:
            rows[label]["model"] = name = f"model-{number}.jaxhmm"
            save_with_notes(fit, output.out / name, asdict(columns))
        if fit.status == "interrupted":
            say("interrupted", f"the table ends at group {label!r}, whose fit is unfinished")
            break
    names = [*_FACTS, *["model"] * bool(output.out)]
    _check_some_fitted(table := pd.DataFrame(rows.values(), pd.Index(list(rows), name=by), names))
    if output.out:
        states = {label: _output.states_table(fit) for label, fit in fits.items()}
        write_table(pd.concat(states, names=[by]), output.out / "states.csv")
    found = {label: _output.estimates_of(fit, errors) for label, fit in fits.items()}
    has_any = any(one is not None for one in found.values())
    _deliver(table, pd.concat(found, names=[by]) if has_any else None, output)
    if "interrupted" in table["status"].to_numpy():
        raise typer.Exit(130)


def _failed(reason: str) -> dict[str, Any]:
    return {"status": "failed", "iterations": 0, "collapsed": False, "error": reason}


def _attempt(data: Data, options: dict[str, Any]) -> Fit | ValueError:
    try:
        with warnings.catch_warnings(action="ignore", category=jaxhmm.FitWarning):
            return jaxhmm.fit(data, **options)
    except ValueError as error:
        return error


def _check_some_fitted(table: pd.DataFrame) -> None:
    if (table["status"] == "failed").all():
        raise ValueError(
            f"no group could be fitted; in {table.index[0]!r}, {table['error'].iloc[0]}"
        )


def _deliver(table: pd.DataFrame, estimates: pd.DataFrame | None, output: Output) -> None:
    """The table gains a column for each parameter."""
    faults = {
        "could not be fitted": table["status"] == "failed",
        "did not converge": table["status"].isin(["max_iterations", "stalled"]),
        "have a collapsed variance": table["collapsed"],
    }
    for fault, groups in faults.items():
        if groups.any():
            say("warning", f"{groups.sum():,} of {len(table):,} groups {fault}; see the table")
    if estimates is not None:
        estimates = estimates.droplevel(-1)
        wide = estimates.set_index("parameter", append=True)["estimate"].unstack()
        table = table.join(wide[estimates["parameter"].unique()])
        if output.out:
            write_table(estimates, output.out / "estimates.csv")
        estimates = estimates.reset_index(allow_duplicates=True)
    _output.output_table(table, "fits", {"estimates": estimates}, output)
