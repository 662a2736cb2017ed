"""The plot of each state's emission distribution over the histogram of the data."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxhmm.emissions import category_values
from jaxhmm.models import HMM, Forecast, predictive_distribution
from jaxhmm.plots import _style
from jaxhmm.plots._over_time import responses_of
from jaxhmm.plots._style import INK, Axes, safe_label
from jaxhmm.results import Fit, data_or_own

Cumulative = Callable[[np.ndarray], np.ndarray]
"""A function from values y to P(Y <= y, state), with a row for each state."""

_MOST_ROWS, _MOST_BINS, _MOST_CATEGORIES, _POINTS = 1000, 60, 24, 240
_TAIL = 0.001
"""The share of the data at each end that may lie outside the picture."""
_DATA: dict[str, Any] = {"color": "0.84", "label": "data"}


def densities(
    fit: Fit, data: Any = None, *, response: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot each state's density, weighted by its share, over the histogram of one response.

    Counts and categories get bars. A state's share is the mean of its one-step forecasts. A
    distribution that depends on covariates or on the past is averaged over up to 1,000 of the rows.
    """
    data = data_or_own(fit, data)
    responses = responses_of(fit, data)
    values, weights = _style.column(responses, response), data.weights.repeat(data.lengths)
    column = responses.columns.get_loc(values.name)
    weights = weights * values.notna().to_numpy()
    if not weights.any():
        raise ValueError(f"response {values.name!r} has no observed values")
    weights = weights / weights.sum()
    cumulative = _mean_cumulative(fit.one_step_forecasts(data), column, weights)
    values, weights = values[weights > 0], weights[weights > 0]

    ax = _style.axes(ax, (6, 3.8))
    ax.set_xlabel(safe_label(values.name, 44))
    if categories := fit.model.emission.describe().categories.get(column):
        _draw_categories(ax, values, weights, cumulative, categories)
    elif _is_count_response(y := values.to_numpy(float), cumulative):
        _draw_counts(ax, y, weights, cumulative)
    else:
        _draw_densities(ax, y, weights, cumulative)
    _style.legend_above(ax, 4)
    return ax


def _mean_cumulative(forecast: Forecast, column: int, weights: np.ndarray) -> Cumulative:
    """Return the `Cumulative` of one response, averaged over the rows by their weights."""
    shares, rows = weights @ np.asarray(forecast.states), np.flatnonzero(weights)
    size, counts = len(weights), weights[rows]
    if len(rows) > _MOST_ROWS:
        drawn = np.random.default_rng(0).choice(rows, _MOST_ROWS, p=counts)
        rows, counts = np.unique(drawn, return_counts=True)

    def taken(part: Any) -> Any:
        return part[rows] if getattr(part, "shape", ())[:1] == (size,) else part

    sample = jax.tree.map(taken, forecast, is_leaf=lambda part: isinstance(part, HMM))
    distribution = predictive_distribution(sample, column)
    parts = distribution.weights * counts[:, None, None]
    # The sampled rows give the shape of each state's distribution. All rows give the state's share.
    parts = parts * shares / np.maximum(parts.sum((0, 1)), np.finfo(float).tiny)

    def at(y: float) -> np.ndarray:
        return (parts * np.where(parts > 0, distribution.parts.cdf(np.full((1, 1, 1), y)), 0)).sum(
            (0, 1)
        )

    return lambda points: np.array([at(y) for y in points]).T


def _is_count_response(y: np.ndarray, cumulative: Cumulative) -> bool:
    """Return whether the data are whole numbers, and the model has no mass between those."""
    if (y % 1).any():
        return False
    some = np.quantile(y, [0.1, 0.5, 0.9], method="lower")
    return np.array_equal(cumulative(some), cumulative(some + 0.5))


def _central_range(y: np.ndarray) -> tuple[float, float]:
    return np.quantile(y, _TAIL, method="lower"), np.quantile(y, 1 - _TAIL, method="higher")


def _draw_densities(ax: Axes, y: np.ndarray, weights: np.ndarray, cumulative: Cumulative) -> None:
    low, high = _central_range(y)
    bins = int(np.clip(1.5 * np.sqrt(len(y)), 8, _MOST_BINS))
    edges = np.histogram_bin_edges(y, bins, (low, high))
    if not (y % 1).any():  # Give every bin the same number of possible values.
        edges = _integer_bin_edges(low, high, bins)
    heights = np.histogram(y, edges, weights=weights)[0] / np.diff(edges)
    ax.stairs(heights, edges, fill=True, **_DATA)
    margin = 0.04 * np.ptp(edges)
    grid = np.linspace(edges[0] - margin, edges[-1] + margin, _POINTS + 1)
    x, curves = (grid[1:] + grid[:-1]) / 2, np.diff(cumulative(grid)) / np.diff(grid)
    for state, colour in enumerate(_style.state_colours(len(curves))):
        ax.plot(x, curves[state], color=colour, linewidth=1.6, label=f"state {state}")
    ax.plot(x, curves.sum(0), "--", color=INK, linewidth=0.9, label="all states")
    # A spike of the model must not flatten the data.
    top = np.clip(np.nanmax(curves.sum(0), initial=0), heights.max(), 2 * heights.max())
    ax.set(xlim=(grid[0], grid[-1]), ylim=(0, 1.05 * top), ylabel="density")
    ax.locator_params("x", nbins=6)


def _integer_bin_edges(low: float, high: float, bins: int) -> np.ndarray:
    """Return bin edges that lie half-way between integers, and are a whole number apart."""
    width = np.ceil((high - low + 1) / bins)
    return low - 0.5 + width * np.arange((high - low) // width + 2)


def _draw_counts(ax: Axes, y: np.ndarray, weights: np.ndarray, cumulative: Cumulative) -> None:
    edges = _integer_bin_edges(*_central_range(y), _MOST_BINS)
    width, found = edges[1] - edges[0], np.histogram(y, edges, weights=weights)[0]
    _draw_bars(ax, edges[:-1] + width / 2, width, found, np.diff(cumulative(edges)))
    ax.locator_params("x", integer=True, nbins=6)
    if width > 1:
        ax.set_ylabel(f"probability, in bins of {width:g}")


def _draw_categories(
    ax: Axes, values: pd.Series, weights: np.ndarray, cumulative: Cumulative, categories: tuple
) -> None:
    codes = pd.Index(categories, dtype=object).get_indexer(values.astype(object))
    codes = np.where(codes < 0, pd.to_numeric(values.astype(object), errors="coerce"), codes)
    found = np.bincount(codes.astype(int), weights, len(categories))
    shown = np.sort(np.argsort(-found, kind="stable")[:_MOST_CATEGORIES])
    at = category_values(categories)[shown]
    x, gap = np.arange(len(shown)), np.diff(np.sort(category_values(categories))).min(initial=1)
    _draw_bars(ax, x, 1, found[shown], cumulative(at + gap / 2) - cumulative(at - gap / 2))
    labels = [categories[i] for i in shown]
    names = [safe_label(f"{c:g}" if isinstance(c, float) else c, 18) for c in labels]
    slant: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(x, names, **slant if len(x) * max(map(len, names)) > 36 else {})
    if len(shown) < len(categories):
        ax.set_xlabel(f"{ax.get_xlabel()}\nthe {len(shown)} commonest of {len(categories):,}")


def _draw_bars(
    ax: Axes, x: np.ndarray, width: float, found: np.ndarray, masses: np.ndarray
) -> None:
    """Draw the data as wide bars, with the states' masses stacked in narrower bars inside them."""
    ax.bar(x, found, 0.9 * width, **_DATA)
    bottoms = np.cumsum(masses, 0) - masses
    for state, colour in enumerate(_style.state_colours(len(masses))):
        ax.bar(x, masses[state], 0.45 * width, bottoms[state], color=colour, label=f"state {state}")
    ax.use_sticky_edges = False
    ax.set_ylim(bottom=0)
    ax.set_ylabel("probability")
