"""What went wrong or stands on thin ground in a fit, said in the model's own terms."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxhmm.parameters import SCALE_FLOOR, TERM, Covariance, PositiveParameter, shown_names
from jaxhmm.solvers import DataSummary, Layout, at_floor, interpolating, occupancy, spikes, twins

_NEXT_TO_NOTHING = 0.01
"""An expected count below this is none."""
_SEPARATED = 10.0
"""A change in log-odds: between an indicator's values, or over two partial standard deviations."""
_LARGEST_LOG = 700
_REPEATED, _FEW_VALUES = 0.03, 30


class Finding(NamedTuple):
    message: str
    is_grave: bool = True
    """Whether it is raised as a warning."""


def names(layout: Layout) -> np.ndarray:
    return layout.per_entry(lambda p: shown_names(p, layout.responses))


def _listed(items: list, most: int = 6) -> str:
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more


def _named(layout: Layout, entries: np.ndarray) -> str:
    return _listed(list(names(layout)[entries]))


def findings(
    layout: Layout, summary: DataSummary, point: np.ndarray, visits: np.ndarray | None, dtype: str
) -> Iterator[Finding]:
    yield from _of_size(layout, summary)
    yield from _of_collapse(layout, summary, point)
    for a, b in np.argwhere(np.triu(twins(layout, summary.scales(layout), point))):
        yield Finding(f"states {a} and {b} have identical emissions", False)
    yield from _of_covariates(layout, summary, point, dtype)
    if visits is not None:
        few = interpolating(layout, summary, point, visits) & ~at_floor(layout, summary, point)
        if few.any():
            yield Finding(
                f"collapsed state: {_named(layout, few)} is small only because its state passes "
                "through a few points; use fewer states, or share it"
            )
        yield from _of_visits(layout, visits)


def _of_size(layout: Layout, summary: DataSummary) -> Iterator[Finding]:
    distinct = len(np.unique(np.nan_to_num(summary.sample.y, nan=np.inf), axis=0))
    if 0 < distinct < layout.states and not layout.traits.categories:
        yield Finding(f"there are more states ({layout.states}) than distinct values ({distinct})")
    if (count := layout.count) > (values := summary.responses.total.sum()):
        yield Finding(f"there are more parameters ({count}) than observed values ({values:g})")


def _of_collapse(layout: Layout, summary: DataSummary, point: np.ndarray) -> Iterator[Finding]:
    entries = at_floor(layout, summary, point) | spikes(layout, summary, point)
    if (plain := entries & layout.is_plain).any():
        yield Finding(
            f"collapsed density: {_named(layout, plain)} put a state on one value, so the "
            "likelihood means little"
        )
    elif entries.any():
        cause = "a state sits on one value"
        if (entries & layout.per_entry(lambda p: isinstance(p, Covariance))).any():
            cause = (
                "the covariance is singular: a column is constant or collinear with others, or "
                "rows are too few"
            )
        yield Finding(
            f"collapsed variance: {_named(layout, entries)} regularised at the floor of "
            f"{SCALE_FLOOR:g} x the data's standard deviation ({cause}), so the likelihood means "
            f"little{_other_family(layout, summary)}"
        )


def _other_family(layout: Layout, summary: DataSummary) -> str:
    """Advice for a response whose values repeat."""
    for name, y in zip(layout.responses, summary.sample.y.T, strict=False):
        values, counts = np.unique(y[~np.isnan(y)], return_counts=True)
        if len(values) < 2 or counts.max() < _REPEATED * counts.sum():
            continue
        if len(values) <= _FEW_VALUES:
            family = 'emission="categorical" fits'
        elif not (values % 1).any() and values[0] >= 0:
            family = 'emission="negative_binomial" fits'
        elif values[0] == 0 == counts.argmax():
            family = 'emission="gamma" with the option "zero_mass" fits'
        else:
            family = 'emission="student_t", shared=["scale"], or blanking stale values, fits'
        return f"; values of {name!r} repeat, which {family}"
    return ""


def _of_covariates(
    layout: Layout, summary: DataSummary, point: np.ndarray, dtype: str
) -> Iterator[Finding]:
    mean, spread = summary.terms.mean, summary.terms.spread
    spans = np.where(np.isclose(spread**2, mean * (1 - mean)), 1, 2 * spread * _own_shares(summary))
    unit = layout.scales(summary.responses.spread, spans, 0 * mean).unit
    separated = layout.is_slope & layout.free & layout.is_logit & (abs(point) > _SEPARATED * unit)
    if separated.any():
        yield Finding(
            f"possible separation: {_named(layout, separated)} may be drifting to infinity"
        )
    slopes = [
        (p.labels, np.moveaxis(p.held_values == 0, -1, 0))
        for p in layout.parameters
        if TERM in p.axes
    ]
    idle = {
        t: None for terms, held in slopes for t, zero in zip(terms, held, strict=True) if zero.all()
    }
    if idle.keys() - {"intercept"}:
        yield Finding(f"the slopes on {_listed(list(idle))} are held at 0, and not counted", False)
    for term in np.array(layout.terms)[1000 * np.finfo(dtype).eps * mean**2 > spread**2]:
        yield Finding(
            f"covariate '{term}' is too far from 0 for {dtype} to find its slope; centre it"
        )
    is_log = layout.per_entry(lambda p: isinstance(p, PositiveParameter)) & ~layout.may_vanish
    if (extreme := is_log & layout.free & (abs(point) > _LARGEST_LOG)).any():
        yield Finding(
            f"{_named(layout, extreme)} would underflow or overflow; centre any covariates"
        )


def _own_shares(summary: DataSummary) -> np.ndarray:
    """The part of each covariate's spread that the others leave, since collinear slopes cancel."""
    z = (summary.sample.x - summary.terms.mean) / summary.terms.spread
    inflation = np.diag(np.linalg.pinv(z.T @ z / max(len(z), 1)))
    return np.maximum(inflation, 1) ** -0.5


def _of_visits(layout: Layout, visits: np.ndarray) -> Iterator[Finding]:
    for state in np.flatnonzero(occupancy(layout, visits) < _NEXT_TO_NOTHING):
        yield Finding(
            f"state {state} is empty: no observation belongs to it, so its parameters are not "
            "estimated"
        )
    departures = visits[layout.histories :].reshape((layout.states,) * (layout.order + 1)).sum(-1)
    unvisited = [tuple(h) for h in np.argwhere(departures < _NEXT_TO_NOTHING).tolist()]
    if unvisited and layout.order:
        message = f"unvisited histories, whose transitions are not estimated: {_listed(unvisited)}"
        yield Finding(message, False)
