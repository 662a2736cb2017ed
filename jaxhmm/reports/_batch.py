"""The sections of a report on `Fits`: the series side by side, and a few in detail."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any
from xml.etree.ElementTree import Element

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from jaxhmm import plots
from jaxhmm.models import HMM, response_labels
from jaxhmm.parameters import entry_names, parameters
from jaxhmm.reports import _data, _emissions, _estimates, _findings, _model, _pictures, _residuals
from jaxhmm.reports._excerpt import data_of, excerpt, excerpt_for_checks
from jaxhmm.reports._html import Content, aside, paragraph, table, tag
from jaxhmm.reports._regimes import CARPET_CAPTION, MOST_DECODED
from jaxhmm.reports._transitions import MOST_HISTORIES, MOST_STATES, shaded_table, table_explanation
from jaxhmm.reports._words import fixed, listed, number, percent
from jaxhmm.results import COLLAPSE_ADVICE, CONVERGENCE_ADVICE, Fit, Fits, findings_of

_MOST_LISTED, _MOST_DETAILED, _MOST_DRAWN, _MOST_CHAINS, _MOST_ROWS = 200, 12, 4, 1000, 200
_QUANTILES = {
    "Median": 0.5,
    "Lowest": 0,
    "First quartile": 0.25,
    "Third quartile": 0.75,
    "Highest": 1,
}


def sections(
    fits: Fits, errors: str | None, estimates: pd.DataFrame | None, notes: Sequence[str]
) -> dict[str, Content]:
    sound = np.flatnonzero(fits.status != "failed")
    found = {"Warnings": _warnings(fits), "Data": _data.section(fits, notes)}
    found["Series"] = iter([series_table(fits, _MOST_LISTED)])
    if not len(sound):
        return found
    first = {fits.labels[i]: fits[i] for i in sound[:_MOST_DETAILED]}
    return found | {
        "Model": _form(member(fits.model, sound[0])),
        "Estimates": _spread_of_estimates(fits, sound, first, errors, estimates),
        "Regimes": _regimes(fits),
        "Transitions": _transitions(fits.model, sound),
        "Emissions": _densities(fits, first, len(sound)),
        "Residuals": _checks(fits, first, len(sound)),
    }


def member(stack: HMM, position: int) -> HMM:
    return jax.tree.map(lambda a: a[position] if eqx.is_inexact_array(a) else a, stack)


def tally(fits: Fits) -> dict[str, str]:
    failed = (fits.status == "failed").sum()
    return {
        "Series": f"{len(fits):,}",
        "Converged": f"{fits.converged.sum():,}",
        "Not converged": f"{len(fits) - fits.converged.sum() - failed:,}",
        "Failed": f"{failed:,}",
    }


def series_table(fits: Fits, most: int) -> Element:
    """Those in trouble come first, so that no cap hides them."""
    frame = fits.to_frame()
    frame = frame.iloc[
        np.argsort(fits.converged & ~frame["collapsed"].to_numpy(bool), kind="stable")[:most]
    ]
    status = frame["status"].replace(_model.STATUSES).mask(frame["collapsed"], "collapsed")
    cells = {
        "Status": [text if text == "converged" else tag("mark", text) for text in status],
        "Log-likelihood": list(map(fixed, frame["log_likelihood"])),
        "BIC": list(map(fixed, frame["bic"])),
        "Iterations": [f"{count:,}" for count in frame["iterations"]],
    }
    index = frame.index.rename(frame.index.name or "Series")
    return table(pd.DataFrame(cells, index), most, total=len(fits))


def _warnings(fits: Fits) -> Content:
    frame = fits.to_frame()
    faults = [
        (
            "the fit did not converge",
            CONVERGENCE_ADVICE,
            ~frame["status"].isin(["converged", "failed"]),
        ),
        ("a collapsed variance", COLLAPSE_ADVICE, frame["collapsed"]),
    ]
    for reason in frame["error"][frame["error"] != ""].value_counts().index[:10]:
        faults.append((f"there is no fit, because {reason}", "", frame["error"] == reason))
    found = [
        (f"{fault}, in {which.sum():,} of {len(frame):,} series: {listed(frame.index[which])}", why)
        for fault, why, which in faults
        if which.any()
    ]
    yield (
        _findings.with_meanings(found)
        if found
        else paragraph("Every fit converged, and none collapsed.")
    )


def _form(model: HMM) -> Content:
    yield paragraph("Each series has a model of its own, and all have this form.")
    yield from _model.in_words(model)


def _spread(values: pd.DataFrame, written: Callable[[float], str] = number) -> pd.DataFrame:
    """Summarise each column of the values, which have a row for each series, by its quantiles."""
    found = values.quantile(list(_QUANTILES.values()), interpolation="nearest")
    found.iloc[0] = values.median()
    return found.set_axis(list(_QUANTILES)).T.map(written)


def _spread_of_estimates(
    fits: Fits, sound: np.ndarray, first: dict, errors: str | None, given: pd.DataFrame | None
) -> Content:
    estimates, stack = _estimates.estimates_or_note(fits, errors, given), fits.model
    form, labels = member(stack, sound[0]), response_labels(stack)
    names = np.concatenate([entry_names(p, labels).ravel() for p in parameters(form)])
    values = np.hstack([np.reshape(p.value, (len(fits), -1)) for p in parameters(stack)])
    kept = pd.DataFrame({"parameter": names})
    if isinstance(estimates, pd.DataFrame):
        kept = kept[kept["parameter"].isin(estimates["parameter"])]
    total, kept = len(kept), _estimates.first_rows_of_each(kept, _MOST_ROWS)
    frame = _spread(pd.DataFrame(values[np.ix_(sound, kept.index)], columns=kept["parameter"]))
    if isinstance(estimates, pd.DataFrame):
        flagged = estimates["parameter"][estimates["flag"].fillna("") != ""].value_counts()
        frame["Flagged"] = flagged.reindex(frame.index, fill_value=0).map("{:,}".format)
    yield paragraph("How the estimates vary over the series.")
    yield table(frame.rename_axis("Parameter"), _MOST_ROWS, total=total)

    yield tag("h3", "Series by series")
    if isinstance(estimates, Element):
        yield estimates
    for label, fit in first.items():
        if isinstance(estimates, Element):
            own = _estimates.values_table(fit.model, 60)
        else:
            rows = estimates.index.get_level_values(0).isin([label])
            own = _estimates.intervals_table(estimates[rows], 60)
        warned = [_findings.explained(findings_of(fit))] if fit.warnings else []
        yield tag("details", tag("summary", listed([label])), *warned, own)
    yield from _first_of(len(first), len(sound))
    if isinstance(estimates, pd.DataFrame):
        yield from _estimates.legend(estimates, errors)


def _first_of(shown: int, total: int) -> Content:
    if shown < total:
        yield aside(f"These are the first {shown:,} of the {total:,} fitted series.")


def _regimes(fits: Fits) -> Content:
    part = excerpt(data_of(fits), MOST_DECODED)
    data = part.data if part.part else None

    def draw(figure: Any) -> None:
        figure.set_figheight(min(1.6 + 0.3 * len(fits), 4.8))
        plots.carpet(fits, data, ax=figure.subplots())

    yield _pictures.wide_picture(draw, CARPET_CAPTION.format("series"))
    yield aside("Each series numbers its own states, so a colour need not mean the same in two.")
    yield from part.remark("the plot shows")


def _transitions(stack: HMM, sound: np.ndarray) -> Content:
    models = [member(stack, i) for i in sound[:_MOST_CHAINS]]
    chains = [model.chain for model in models]
    chain = chains[0]
    if getattr(chain, "chains", None):
        raise ValueError("a summary over the series, since their latent classes do not correspond")
    if chain.states**chain.order <= MOST_HISTORIES and chain.states <= MOST_STATES:
        held = ", with every covariate at 0" * plots.has_transition_covariates(chain)
        over = "the series and over time" if plots.is_by_time(chain) else "the series"
        yield paragraph(table_explanation(chain), f"This is the mean over {over}{held}.")
        yield shaded_table(sum(map(plots.transition_table, chains)) / len(chains))
    if plots.is_by_time(chain) or plots.has_transition_covariates(chain):
        raise ValueError("long-run shares and mean stays, since the transitions change over time")
    shares = pd.DataFrame([np.asarray(one.stationary()) for one in chains])
    stays = pd.DataFrame([np.asarray(one.durations()) for one in chains])
    yield tag("h3", "Long-run share")
    yield table(_spread(shares, percent).rename_axis("State"))
    yield tag("h3", "Mean stay")
    yield table(_spread(stays).rename_axis("State"))
    yield from _first_of(len(chains), len(sound))


def _densities(fits: Fits, first: dict[Any, Fit], total: int) -> Content:
    name = data_of(fits).responses[0]
    parts = {
        label: (fit, excerpt_for_checks(fit)) for label, fit in list(first.items())[:_MOST_DRAWN]
    }
    yield _pictures.gallery(
        [
            (partial(plots.densities, fit, part.data), _caption(label, name, part.part))
            for label, (fit, part) in parts.items()
        ],
        captions=True,
    )
    yield aside(_emissions.DENSITIES_NOTE)
    yield from _first_of(len(parts), total)


def _caption(label: Any, response: str, part: str) -> str:
    return f"{listed([response])} in series {listed([label])}" + f", on {part}" * bool(part)


def _checks(fits: Fits, first: dict[Any, Fit], total: int) -> Content:
    several, found, parts = len(data_of(fits).responses) > 1, {}, []
    for label, fit in first.items():
        parts.append(part := excerpt_for_checks(fit))
        for name, values in fit.residuals(part.data).items():
            key = f"{name} in {label}" if several else label
            found[key] = _residuals.check_residuals(values, part.data.lengths)
    yield from _residuals.summary(found, "Series")
    yield from _first_of(len(first), total)
    if cut := [part.data.lengths.max() for part in parts if part.part]:
        yield aside(f"Of a long series, the first {cut[0]:,} occasions are used.")
