"""What went wrong or stands on thin ground in a fit, said in the model's own terms."""

from collections.abc import Iterator

import numpy as np

from jaxhmm.fitting._layout import Layout, Scales
from jaxhmm.fitting._objective import Evaluation
from jaxhmm.fitting._survey import Survey
from jaxhmm.models import HMM
from jaxhmm.parameters import SCALE_FLOOR, Logit, PositiveParameter, entry_names, natural

_NEXT_TO_NOTHING = 0.01
"""An expected count below this is none."""
_SEPARATED = 10.0
"""A change in log-odds: between an indicator's values, or over two partial standard deviations."""
_POINT_MASS_SHARE, _POINT_MASS_COUNT = 0.1, 10
_LARGEST_LOG = 700


class FitWarning(UserWarning):
    """A fit ended, but not as one would wish. `Fit.warnings` holds the same text."""


def names(layout: Layout) -> np.ndarray:
    return layout.per_entry(lambda p: entry_names(p, layout.responses))


def listed(items: list, most: int = 6) -> str:
    return ", ".join(map(str, items[:most])) + (
        f" and {len(items) - most} more" if len(items) > most else ""
    )


def collapsed(layout: Layout, scales: Scales, point: np.ndarray) -> np.ndarray:
    """Entries at the floor of a scale, or for the gamma family at the cap on its shape."""
    spike = layout.is_gamma_shape & (point >= scales.upper - 0.1)
    if scales.spikes is not None:
        spike = spike | scales.spikes(point)
    return layout.free & ((point <= scales.lower + 0.1) | spike)


def visits(layout: Layout, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The expected occasions in each state, and the expected moves out of each history."""
    states, order = layout.states, layout.template.order
    starts = flat[: layout.histories].reshape((states,) * order)
    moves = flat[layout.histories :].reshape((states,) * (order + 1))
    opening = sum(np.moveaxis(starts, axis, 0).reshape(states, -1).sum(1) for axis in range(order))
    return opening + moves.reshape(-1, states).sum(0), moves.sum(-1)


def rank(layout: Layout, scales: Scales, evaluation: Evaluation) -> tuple[bool, float]:
    """Sound fits come before collapsed ones, whose likelihood is set by the floor.

    A state that collapses on a large share of equal values has found something real, and counts.
    """
    states = layout.state[collapsed(layout, scales, evaluation.point)]
    sound = not states.size
    if states.size and evaluation.visits is not None:
        occupancy = visits(layout, evaluation.visits)[0]
        least = max(_POINT_MASS_SHARE * occupancy.sum(), _POINT_MASS_COUNT)
        sound = bool((occupancy[states[states >= 0]] >= least).all())
    return sound and evaluation.value > -np.inf, evaluation.value


def twins(layout: Layout, scales: Scales, point: np.ndarray) -> list[tuple[int, int]]:
    """Pairs of states that have the same emission."""
    rows = emission_profiles(layout, scales, point)
    pairs = zip(*np.triu_indices(len(rows), 1), strict=True)
    return [(int(a), int(b)) for a, b in pairs if rows.size and abs(rows[a] - rows[b]).max() < 1e-4]


def emission_profiles(layout: Layout, scales: Scales, point: np.ndarray) -> np.ndarray:
    """Each state's emission parameters, as a row of numbers without units."""
    values = np.where(layout.may_vanish, natural(layout.model(point)), 0)
    plain = np.where(layout.may_vanish, np.sqrt(values), scales.coordinates.of(point))
    return np.array([plain[layout.in_emission & (layout.state == i)] for i in range(layout.states)])


def _own_shares(survey: Survey) -> np.ndarray:
    """The part of each covariate's spread that the others leave, since collinear slopes cancel."""
    z = (survey.sample.x - survey.terms.mean) / survey.terms.spread
    inflation = np.diag(np.linalg.pinv(z.T @ z / len(z)))
    return np.maximum(inflation, 1) ** -0.5


def findings(
    model: HMM, survey: Survey, expected: np.ndarray | None, dtype: np.dtype
) -> Iterator[tuple[str, bool]]:
    """Each message, and whether it is grave enough to raise as a warning."""
    layout = Layout(model)
    point, scales, labels = layout.vector(model), survey.scales(layout), names(layout)
    distinct = len(np.unique(np.nan_to_num(survey.sample.y, nan=np.inf), axis=0))
    if distinct < model.states and not model.emission.describe().categories:
        yield f"there are more states ({model.states}) than distinct values ({distinct})", True
    if model.n_parameters > survey.responses.total.sum():
        yield (
            f"there are more parameters ({model.n_parameters}) than observed values "
            f"({survey.responses.total.sum():g})",
            True,
        )
    at_floor = collapsed(layout, scales, point)
    if (spikes := at_floor & layout.is_plain).any():
        yield (
            f"collapsed density: {listed(list(labels[spikes]))} put a state on one value, so "
            "the likelihood means little",
            True,
        )
    elif at_floor.any():
        singular = any("covariance" in name for name in labels[at_floor])
        cause = (
            "the covariance is singular: a column is constant or collinear with others, or "
            "rows are too few"
            if singular
            else "a state sits on one value"
        )
        yield (
            (
                f"collapsed variance: {listed(list(labels[at_floor]))} regularised at the floor of "
                f"{SCALE_FLOOR:g} x the data's standard deviation ({cause}), so the "
                "likelihood means little"
            ),
            True,
        )
    for a, b in twins(layout, scales, point):
        yield f"states {a} and {b} have identical emissions", False
    logit_slopes = layout.is_slope & layout.free & layout.per_entry(lambda p: isinstance(p, Logit))
    mean, spread = survey.terms.mean, survey.terms.spread
    spans = np.where(np.isclose(spread**2, mean * (1 - mean)), 1, 2 * spread * _own_shares(survey))
    unit = layout.scales(survey.responses.spread, spans, 0 * mean).unit
    separated = logit_slopes & (abs(point) > _SEPARATED * unit)
    if separated.any():
        yield (
            f"possible separation: {listed(list(labels[separated]))} may be drifting to infinity",
            True,
        )
    for term in np.array(layout.terms)[1000 * np.finfo(dtype).eps * mean**2 > spread**2]:
        yield f"covariate '{term}' is too far from 0 for {dtype} to find its slope; centre it", True
    is_log = layout.per_entry(lambda p: isinstance(p, PositiveParameter)) & ~layout.may_vanish
    if (extreme := is_log & (abs(point) > _LARGEST_LOG)).any():
        yield (
            f"{listed(list(labels[extreme]))} would underflow or overflow; centre any covariates",
            True,
        )
    if expected is not None:
        occupancy, departures = visits(layout, expected)
        for state in np.flatnonzero(occupancy < _NEXT_TO_NOTHING):
            yield (
                f"state {state} is empty: no observation belongs to it, so its parameters "
                "are not estimated",
                True,
            )
        unvisited = [tuple(h) for h in np.argwhere(departures < _NEXT_TO_NOTHING).tolist()]
        if unvisited and model.order:
            yield (
                f"unvisited histories, whose transitions are not estimated: {listed(unvisited)}",
                False,
            )
