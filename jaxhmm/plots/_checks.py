"""Plots that show whether a fit can be trusted."""

from typing import Any

import numpy as np
import pandas as pd
import scipy

from jaxhmm._arguments import check_choice
from jaxhmm.plots import _style
from jaxhmm.plots._style import ACCENT, INK, Axes, safe_label
from jaxhmm.results import Fit, data_or_own

_MOST_POINTS, _MOST_LAGS = 2000, 20


def convergence(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Plot how far each iteration of the winning start lay below its final objective."""
    ax, gaps = _style.axes(ax, (6, 3.4)), fit.trace[-1] - fit.trace
    ax.plot(np.where(gaps > 0, gaps, np.nan), ".-", color=ACCENT)
    if (gaps > 0).any():
        ax.set_yscale("log")
    ax.locator_params("x", integer=True)
    title = f"Log-likelihood {fit.log_likelihood:.3f} ({fit.status})"
    ax.set(xlabel="iteration", ylabel="gain still to come", title=title)
    return ax


def residuals(
    fit: Fit,
    data: Any = None,
    *,
    kind: str = "quantiles",
    response: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the pseudo-residuals, which are independent standard normal if the model is right.

    `kind` is "quantiles" for a normal Q-Q plot, or "autocorrelation" for the autocorrelations
    within units.
    """
    check_choice(kind, ("quantiles", "autocorrelation"), "kind")
    data = data_or_own(fit, data)
    values = _style.column(fit.residuals(data), response)
    return draw_residuals(values, data.lengths, kind, ax=ax)


def draw_residuals(
    values: pd.Series, lengths: np.ndarray, kind: str, *, ax: Axes | None = None
) -> Axes:
    """Plot residuals that are already computed, for one response and units of these `lengths`."""
    ax, values = _style.axes(ax, (5, 4)), values.replace([-np.inf, np.inf], np.nan)
    if kind == "quantiles":
        _draw_quantiles(ax, np.sort(values.dropna()))
    else:
        _draw_autocorrelations(ax, values.to_numpy(), lengths)
    ax.set_title(f"Residuals of {safe_label(values.name, 28)}")
    if values.notna().any():
        ax.legend(frameon=False, fontsize="small")
    return ax


def _draw_quantiles(ax: Axes, ordered: np.ndarray) -> None:
    if not (n := len(ordered)):
        return
    normal = scipy.stats.norm.ppf((np.arange(n) + 0.5) / n)
    # Pick points evenly along the x axis, which thins the middle and keeps the tails.
    shown = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], _MOST_POINTS)))
    band = scipy.stats.norm.ppf(scipy.stats.beta.interval(0.95, shown + 1, n - shown))
    ax.fill_between(normal[shown], *band, color="0.88", label="95% pointwise band")
    ax.axline((0, 0), slope=1, color=INK, linewidth=0.7)
    ax.plot(normal[shown], ordered[shown], ".", color=ACCENT, markersize=4)
    ax.set(xlabel="normal quantile", ylabel="residual")


def autocorrelations(
    values: np.ndarray, lengths: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the autocorrelations at lags 1 to `most`, and the number of pairs behind each.

    Pairs are taken within units, and NaN is skipped. There are fewer lags if every unit is too
    short.
    """
    units, seen = np.arange(len(lengths)).repeat(lengths), np.isfinite(values)
    spread = values[seen].std() if seen.any() else 0
    scores = np.where(seen, (values - values[seen].mean()) / spread, 0) if spread else 0.0 * seen
    lags = range(1, min(most + 1, lengths.max()))
    found, pairs = np.zeros(len(lags)), np.zeros(len(lags), int)
    for i, lag in enumerate(lags):
        paired = (units[lag:] == units[:-lag]) & seen[lag:] & seen[:-lag]
        found[i], pairs[i] = (scores[lag:] * scores[:-lag])[paired].sum(), paired.sum()
    return found / np.maximum(pairs, 1), pairs


def _draw_autocorrelations(ax: Axes, values: np.ndarray, lengths: np.ndarray) -> None:
    own, pairs = autocorrelations(values, lengths, _MOST_LAGS)
    lags, limit = np.arange(1, len(pairs) + 1), 1.96 / np.sqrt(np.maximum(pairs, 1))
    ax.bar(lags, 2 * limit, 1, -limit, color="0.88", label="95% band")
    ax.bar(lags - 0.18, own, 0.36, color=ACCENT, label="residuals")
    squares = autocorrelations(values**2, lengths, _MOST_LAGS)[0]
    ax.bar(lags + 0.18, squares, 0.36, color="#d55e00", label="their squares")
    ax.axhline(0, color=INK, linewidth=0.7)
    ax.locator_params("x", integer=True)
    ax.use_sticky_edges = False
    ax.margins(x=0.01, y=0.3)
    ax.set(xlabel="lag", ylabel="autocorrelation")
