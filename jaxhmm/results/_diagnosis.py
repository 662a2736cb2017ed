"""What went wrong or stands on thin ground in a fit, said in the model's own terms."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxhmm.parameters import SCALE_FLOOR, Covariance, PositiveParameter, entry_names
from jaxhmm.solvers import DataSummary, Layout, Scales, at_floor, occupancy, spikes

_NEXT_TO_NOTHING = 0.01
"""An expected count below this is none."""
_SEPARATED = 10.0
"""A change in log-odds: between an indicator's values, or over two partial standard deviations."""
_LARGEST_LOG = 700


class Finding(NamedTuple):
    message: str
    is_grave: bool = True
    """Whether it is raised as a warning."""


def names(layout: Layout) -> np.ndarray:
    return layout.per_entry(lambda p: entry_names(p, layout.responses))


def _listed(items: list, most: int = 6) -> str:
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more


def _named(layout: Layout, entries: np.ndarray) -> str:
    return _listed(list(names(layout)[entries]))


def twins(layout: Layout, scales: Scales, points: np.ndarray) -> np.ndarray:
    """For each pair of states, whether they have the same emission."""
    rows = emission_profiles(layout, scales, points)
    gaps = abs(rows[..., None, :] - rows[..., None, :, :]).max(-1, initial=0)
    return (gaps < 1e-4) & ~np.eye(layout.states, dtype=bool) & bool(rows.shape[-1])


def emission_profiles(layout: Layout, scales: Scales, points: np.ndarray) -> np.ndarray:
    """Each state's emission parameters, as a row of numbers without units."""
    values = np.where(layout.may_vanish, layout.natural(points), 0)
    plain = np.where(layout.may_vanish, np.sqrt(values), layout.to_standard(scales, points))
    own = [np.flatnonzero(layout.in_emission & (layout.state == i)) for i in range(layout.states)]
    return plain[..., np.array(own)]


def findings(
    layout: Layout, summary: DataSummary, point: np.ndarray, visits: np.ndarray | None, dtype: str
) -> Iterator[Finding]:
    yield from _of_size(layout, summary)
    yield from _of_collapse(layout, summary, point)
    for a, b in np.argwhere(np.triu(twins(layout, summary.scales(layout), point))):
        yield Finding(f"states {a} and {b} have identical emissions", False)
    yield from _of_covariates(layout, summary, point, dtype)
    if visits is not None:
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
            "little"
        )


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
    for term in np.array(layout.terms)[1000 * np.finfo(dtype).eps * mean**2 > spread**2]:
        yield Finding(
            f"covariate '{term}' is too far from 0 for {dtype} to find its slope; centre it"
        )
    is_log = layout.per_entry(lambda p: isinstance(p, PositiveParameter)) & ~layout.may_vanish
    if (extreme := is_log & (abs(point) > _LARGEST_LOG)).any():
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
