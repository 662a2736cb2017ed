"""The checks on a fitted model. Each yields findings, which `_findings.py` puts into words."""

from collections.abc import Iterator

import numpy as np

from jaxhmm.parameters import TERM, Covariance, PositiveParameter, shown_names
from jaxhmm.results._findings import Finding
from jaxhmm.solvers import (
    DataSummary,
    Layout,
    at_floor,
    duplicate_states,
    occupancy,
    overfitted_scales,
    spike_entries,
)

_NEGLIGIBLE_COUNT = 0.01
"""An expected count below this is taken as zero."""
_SEPARATED = 10.0
"""A slope suggests separation if it changes the log-odds by more than this, between an indicator's
two values or over two partial standard deviations of another covariate."""
_LARGEST_LOG = 700
_REPEATED_SHARE, _FEW_VALUES = 0.03, 30


def names(layout: Layout) -> np.ndarray:
    """Return the name that users see for each entry of a point."""
    return layout.per_entry(lambda p: shown_names(p, layout.responses))


def _about(code: str, layout: Layout, entries: np.ndarray, **data: object) -> Finding:
    return Finding.of(code, parameters=names(layout)[entries].tolist(), **data)


def diagnose(
    layout: Layout, summary: DataSummary, point: np.ndarray, visits: np.ndarray | None, dtype: str
) -> Iterator[Finding]:
    """Check the fitted point. `visits` holds the expected initial and transition counts."""
    yield from _check_size(layout, summary)
    yield from _check_collapse(layout, summary, point)
    for a, b in np.argwhere(
        np.triu(duplicate_states(layout, summary.scales(layout), point))
    ).tolist():
        yield Finding.of("identical_states", first=a, second=b)
    yield from _check_covariates(layout, summary, point, dtype)
    if visits is not None:
        few = overfitted_scales(layout, summary, point, visits) & ~at_floor(layout, summary, point)
        if few.any():
            yield _about("collapsed_state", layout, few)
        yield from _check_visits(layout, visits)


def _check_size(layout: Layout, summary: DataSummary) -> Iterator[Finding]:
    distinct = len(np.unique(np.nan_to_num(summary.sample.y, nan=np.inf), axis=0))
    if 0 < distinct < layout.states and not layout.traits.categories:
        yield Finding.of("too_many_states", states=layout.states, values=distinct)
    if layout.count > (values := float(summary.responses.total.sum())):
        yield Finding.of("too_many_parameters", count=int(layout.count), values=values)


def _check_collapse(layout: Layout, summary: DataSummary, point: np.ndarray) -> Iterator[Finding]:
    entries = at_floor(layout, summary, point) | spike_entries(layout, summary, point)
    if (plain := entries & layout.is_plain).any():
        yield _about("collapsed_density", layout, plain)
    elif entries.any():
        singular = bool((entries & layout.per_entry(lambda p: isinstance(p, Covariance))).any())
        repeats = _repeating_response(layout, summary)
        yield _about("collapsed_variance", layout, entries, singular=singular, repeats=repeats)


def _repeating_response(layout: Layout, summary: DataSummary) -> tuple[str, str] | None:
    """Return the first response whose values repeat, and what kind of values it has."""
    for name, y in zip(layout.responses, summary.sample.y.T, strict=False):
        values, counts = np.unique(y[~np.isnan(y)], return_counts=True)
        if len(values) < 2 or counts.max() < _REPEATED_SHARE * counts.sum():
            continue
        if len(values) <= _FEW_VALUES:
            return name, "few_values"
        if not (values % 1).any() and values[0] >= 0:
            return name, "counts"
        return name, "zeros" if values[0] == 0 == counts.argmax() else "other"
    return None


def _check_covariates(
    layout: Layout, summary: DataSummary, point: np.ndarray, dtype: str
) -> Iterator[Finding]:
    mean, spread = summary.terms.mean, summary.terms.spread
    is_indicator = np.isclose(spread**2, mean * (1 - mean))
    changes = np.where(is_indicator, 1, 2 * spread * _unexplained_shares(summary))
    unit = layout.scales(summary.responses.spread, changes, 0 * mean).unit
    separated = layout.is_slope & layout.free & layout.is_logit & (abs(point) > _SEPARATED * unit)
    if separated.any():
        yield _about("separation", layout, separated)
    slopes = [
        (p.labels, np.moveaxis(p.held_values == 0, -1, 0))
        for p in layout.parameters
        if TERM in p.axes
    ]
    idle = {
        t: None for terms, held in slopes for t, zero in zip(terms, held, strict=True) if zero.all()
    }
    if idle.keys() - {"intercept"}:
        yield Finding.of("held_slopes", terms=list(idle))
    for term in np.array(layout.terms)[1000 * np.finfo(dtype).eps * mean**2 > spread**2].tolist():
        yield Finding.of("uncentred_covariate", term=term, dtype=dtype)
    is_log = layout.per_entry(lambda p: isinstance(p, PositiveParameter)) & ~layout.may_vanish
    if (extreme := is_log & layout.free & (abs(point) > _LARGEST_LOG)).any():
        yield _about("extreme_values", layout, extreme)


def _unexplained_shares(summary: DataSummary) -> np.ndarray:
    """Return the share of each covariate's standard deviation that the others do not explain.

    The slopes of collinear covariates can be large and cancel, which is not separation.
    """
    z = (summary.sample.x - summary.terms.mean) / summary.terms.spread
    inflation = np.diag(np.linalg.pinv(z.T @ z / max(len(z), 1)))
    return np.maximum(inflation, 1) ** -0.5


def _check_visits(layout: Layout, visits: np.ndarray) -> Iterator[Finding]:
    for state in np.flatnonzero(occupancy(layout, visits) < _NEGLIGIBLE_COUNT).tolist():
        yield Finding.of("empty_state", state=state)
    departures = visits[layout.histories :].reshape((layout.states,) * (layout.order + 1)).sum(-1)
    unvisited = [tuple(h) for h in np.argwhere(departures < _NEGLIGIBLE_COUNT).tolist()]
    if unvisited and layout.order:
        yield Finding.of("unvisited_histories", histories=unvisited)
