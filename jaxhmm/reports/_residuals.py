"""The report's section that checks whether the pseudo-residuals are independent standard normal."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxhmm import plots
from jaxhmm.reports import _pictures
from jaxhmm.reports._excerpt import excerpt_for_checks
from jaxhmm.reports._html import Content, aside, paragraph, table, tag
from jaxhmm.reports._words import fixed, listed
from jaxhmm.results import Fit

_Z_THRESHOLD = 3.5
"""A statistic is reported only if it is more than this many standard errors from its ideal."""
_FEWEST_RESIDUALS, _LAGS, _MOST_DRAWN = 30, 10, 4


class _Check(NamedTuple):
    """This class describes one statistic of the residuals.

    `ideal` is its value if the model is right. `above` and `below` complete the sentence "The
    residuals ..." for a statistic that is too high or too low.
    """

    ideal: float
    variance: float
    """The variance of the statistic, times the number of residuals or of pairs."""
    smallest_departure: float
    """The smallest departure that is worth reporting, however many rows there are."""
    above: str
    below: str


_SERIAL_CORRELATION_TEXT = (
    "are correlated over time, so the states leave some of the dynamics unexplained. More states, "
    "a higher order or lags may help"
)
_CHECKS = {
    "Mean": _Check(
        0, 1, 0.1,
        "lie above 0 on average, so the forecasts run low",
        "lie below 0 on average, so the forecasts run high",
    ),
    "Std. dev.": _Check(
        1, 0.5, 0.1,
        "are too spread out, so the forecasts are too sure",
        "are too narrow, so the forecasts are too wide",
    ),
    "Skewness": _Check(
        0, 6, 0.3,
        "are skewed to the right, so another family may fit better",
        "are skewed to the left, so another family may fit better",
    ),
    "Excess kurtosis": _Check(
        0, 24, 0.5,
        "have heavy tails, so extreme values are commoner than the model allows",
        "have light tails, so extreme values are rarer than the model expects",
    ),
    "Serial corr.": _Check(0, 1, 0.05, _SERIAL_CORRELATION_TEXT, _SERIAL_CORRELATION_TEXT),
    "Serial corr. of squares": _Check(
        0, 1, 0.05,
        "have runs of large and of small values, so the spread changes more than the states allow",
        "alternate between large and small values, in a way that the states do not explain",
    ),
}  # fmt: skip


class ResidualChecks(NamedTuple):
    """This class holds the results of the checks on one series of residuals.

    `size` and `infinite` count the finite and the infinite residuals.
    """

    size: int
    infinite: int
    values: np.ndarray
    """The statistic of each check, in the order of `_CHECKS`."""
    departures: np.ndarray
    """Each statistic's z-score, or 0 if chance explains it or it is too small to matter."""


def check_residuals(residuals: pd.Series, lengths: np.ndarray) -> ResidualChecks:
    """Run the checks on the residuals of one response, for units of these `lengths`.

    A serial correlation is taken at the lag where it is most significant.
    """
    infinite = np.isinf(x := residuals.to_numpy(float))
    x = np.where(infinite, np.nan, x)
    seen = pd.Series(x).dropna()
    values, sizes = [seen.mean(), seen.std(), seen.skew(), seen.kurt()], [len(seen)] * 4
    for series in (x, x**2):
        found, pairs = plots.autocorrelations(series, lengths, _LAGS)
        lag = np.argmax(found**2 * pairs * (pairs >= _FEWEST_RESIDUALS)) if pairs.any() else None
        values.append(np.nan if lag is None else found[lag])
        sizes.append(0 if lag is None else pairs[lag])
    ideal, variance, smallest_departure = np.array([check[:3] for check in _CHECKS.values()]).T
    gaps = np.array(values) - ideal
    scores = gaps * np.sqrt(sizes / variance)
    clear = (
        (abs(scores) > _Z_THRESHOLD)
        & (abs(gaps) > smallest_departure)
        & (np.array(sizes) >= _FEWEST_RESIDUALS)
    )
    return ResidualChecks(
        len(seen), int(infinite.sum()), np.array(values), np.where(clear, scores, 0)
    )


def section(fit: Fit) -> Content:
    part = excerpt_for_checks(fit)
    data, residuals = part.data, fit.residuals(part.data)
    found = {name: check_residuals(values, data.lengths) for name, values in residuals.items()}
    weighted = np.ptp(data.weights) > 0
    yield from summary(found, "Response", judged=not weighted)
    yield from part.remark("this section uses")

    names = [name for name in _worst_first(found) if found[name].size]
    kinds = {"quantiles": "Normal quantile plot", "autocorrelation": "Autocorrelations"}
    yield _pictures.gallery(
        [
            (
                partial(plots.draw_residuals, residuals[name], data.lengths, kind),
                f"{title} of the residuals of {name}",
            )
            for name in names[:_MOST_DRAWN]
            for kind, title in kinds.items()
            if kind == "quantiles" or data.lengths.max() > 1
        ]
    )
    capped = f" Of {len(names):,} responses, the {_MOST_DRAWN} that head the table are drawn."
    reading = "The points should follow the line, and the bars stay mostly within the grey band."
    yield aside(reading + capped * (len(names) > _MOST_DRAWN))


def summary(found: Mapping[Any, ResidualChecks], heading: str, *, judged: bool = True) -> Content:
    """Yield the verdict and the table of checks, with the largest departures at the top.

    `judged` is False if the units have unequal weights. There is then no verdict, and nothing is
    marked.
    """
    yield paragraph(
        "Each residual says how surprising an observation was, given the earlier ones. If the "
        "model is right, they are independent and standard normal."
    )
    if judged:
        yield from _verdict(found)
    else:
        yield paragraph(
            "The units have unequal weights, but here each counts once. That overstates the rare "
            "ones, so no verdict is drawn."
        )
    rows: dict[Any, list[Any]] = {
        name: [f"{found[name].size:,}"]
        + [
            tag("mark", fixed(value)) if departure and judged else fixed(value)
            for value, departure in zip(found[name].values, found[name].departures, strict=True)
        ]
        for name in _worst_first(found)
    }
    index = pd.Index(list(rows), name=heading, tupleize_cols=False)
    yield table(pd.DataFrame(list(rows.values()), index, ["Count", *_CHECKS]))
    yield aside(
        "The standard deviation should be near 1 and the other figures near 0. A serial "
        f"correlation is the clearest of lags 1 to {_LAGS}. A figure is marked if it is over "
        f"{_Z_THRESHOLD} standard errors off, and large enough to matter."
    )


def _worst_first(found: Mapping[Any, ResidualChecks]) -> list[Any]:
    return sorted(found, key=lambda name: -abs(found[name].departures).max())


def _verdict(found: Mapping[Any, ResidualChecks]) -> Content:
    """Yield a list of the departures that were found, or a sentence that says there are none."""
    faults: dict[str, list[Any]] = {}
    for name, one in found.items():
        for check, departure in zip(_CHECKS.values(), one.departures, strict=True):
            if departure:
                faults.setdefault(check.above if departure > 0 else check.below, []).append(name)
        if one.infinite:
            impossible = "include infinite ones, for values that the model all but rules out"
            faults.setdefault(impossible, []).append(name)
    if faults:
        items = (tag("li", f"The residuals of {listed(n)} {fault}.") for fault, n in faults.items())
        yield tag("ul", *items, class_="findings")
    elif max(one.size for one in found.values()) < _FEWEST_RESIDUALS:
        yield tag("p", tag("strong", "There are too few observations for these checks to tell."))
    else:
        yield tag("p", tag("strong", "These checks show no clear departure from the model."))
