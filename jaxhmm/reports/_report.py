"""`write_report`, and the choice of sections for each kind of result."""

import os
from collections.abc import Iterable

import pandas as pd

from jaxhmm._arguments import check_choice
from jaxhmm.data import write_atomically
from jaxhmm.fitting import Selection
from jaxhmm.reports import (
    _batch,
    _choice,
    _data,
    _emissions,
    _estimates,
    _findings,
    _model,
    _regimes,
    _residuals,
    _transitions,
)
from jaxhmm.reports._page import page
from jaxhmm.reports._words import counted, fixed, listed
from jaxhmm.results import Fit, Fits


def write_report(
    result: Fit | Fits | Selection,
    path: str | os.PathLike[str],
    *,
    errors: str | None = "hessian",
    estimates: pd.DataFrame | None = None,
    notes: Iterable[str] = (),
) -> None:
    """Write a report as one HTML file that needs no network.

    `errors` is a method of `Fit.estimates`, or None for no standard errors. `estimates` is a table
    that was already computed by that method, at the level 0.95; for a `Selection`, it is that of
    the best fit. `notes` are sentences on how the data were read. A section that cannot be computed
    says why.
    """
    if not isinstance(result, Fit | Fits | Selection):
        raise ValueError(f"a report is of a Fit, Fits or Selection, not of {type(result).__name__}")
    if errors is not None:
        check_choice(errors, _estimates.METHODS, "method of errors")
    if estimates is not None:
        for name in _estimates.COLUMNS:
            check_choice(name, getattr(estimates, "columns", ()), "column of estimates")
    lines = list(dict.fromkeys(map(str, [notes] if isinstance(notes, str) else notes)))
    make = _page_for_batch if isinstance(result, Fits) else _page_for_one_fit
    write_atomically(path, make(result, errors, estimates, lines).encode())  # type: ignore[arg-type]


def _page_for_one_fit(
    result: Fit | Selection, errors: str | None, estimates: pd.DataFrame | None, notes: list[str]
) -> str:
    fit = result.best if isinstance(result, Selection) else result
    subtitle, sections = _model.outline(fit.model), {"Warnings": _findings.section(fit)}
    if isinstance(result, Selection):
        subtitle += f": the best of {len(result.fits)} by {_choice.CRITERIA[result.criterion]}"
        sections["Choice of model"] = _choice.section(result)
    sections |= {
        "Data": _data.section(fit, notes),
        "Model": _model.section(fit),
        "Estimates": _estimates.section(fit, errors, estimates),
        "Regimes": _regimes.section(fit),
        "Transitions": _transitions.section(fit),
        "Emissions": _emissions.section(fit),
        "Residuals": _residuals.section(fit),
    }
    headline = {
        "Status": _model.STATUSES.get(fit.status, fit.status),
        "Warnings": str(len(_findings.reported(fit)) or "none"),
        "Log-likelihood": fixed(fit.log_likelihood),
        "BIC": fixed(fit.bic),
    }
    return page(_title("Hidden Markov model", fit), subtitle, headline, sections)


def _page_for_batch(
    fits: Fits, errors: str | None, estimates: pd.DataFrame | None, notes: list[str]
) -> str:
    subtitle = f"{counted(len(fits), 'series', 'series')}, each with {_model.outline(fits.model)}"
    sections = _batch.sections(fits, errors, estimates, notes)
    return page(_title("Hidden Markov models", fits), subtitle, _batch.tally(fits), sections)


def _title(kind: str, result: Fit | Fits) -> str:
    names = _model.responses(result.model)
    return f"{kind} of {listed(names, 3)}" if names else kind
