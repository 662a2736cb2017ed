"""Plots that show whether a fit can be trusted."""

from typing import Any

import numpy as np
import pandas as pd
import scipy

from jaxhmm._arguments import require
from jaxhmm.plots import _style
from jaxhmm.plots._style import ACCENT, INK, Axes, plain
from jaxhmm.results import Fit, data_or_own

_MOST_POINTS, _MOST_LAGS = 2000, 20


def convergence(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """How far each iteration of the winning start lay below its final objective."""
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
    """Pseudo-residuals, which are independent standard normal if the model is right.

    `kind` is "quantiles", against the normal's, or "autocorrelation", within units.
    """
    require(kind, ("quantiles", "autocorrelation"), "kind")
    data = data_or_own(fit, data)
    values = _style.column(fit.residuals(data), response).replace([-np.inf, np.inf], np.nan)
    ax = _style.axes(ax, (5, 4))
    if kind == "quantiles":
        _quantiles(ax, np.sort(values.dropna()))
    else:
        _autocorrelation(ax, values.reset_index(drop=True), data.lengths)
    ax.set_title(plain(f"Residuals of {values.name}"))
    ax.legend(frameon=False, fontsize="small")
    return ax


def _quantiles(ax: Axes, ordered: np.ndarray) -> None:
    n = len(ordered)
    normal = scipy.stats.norm.ppf((np.arange(n) + 0.5) / n)
    # Evenly along the axis, which thins the middle and keeps the tails.
    shown = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], _MOST_POINTS)))
    band = scipy.stats.norm.ppf(scipy.stats.beta.interval(0.95, shown + 1, n - shown))
    ax.fill_between(normal[shown], *band, color="0.88", label="95% pointwise band")
    ax.axline((0, 0), slope=1, color=INK, linewidth=0.7)
    ax.plot(normal[shown], ordered[shown], ".", color=ACCENT, markersize=4)
    ax.set(xlabel="normal quantile", ylabel="residual")


def _autocorrelation(ax: Axes, values: pd.Series, lengths: np.ndarray) -> None:
    units = np.arange(len(lengths)).repeat(lengths)
    lags = np.arange(1, min(_MOST_LAGS + 1, lengths.max()))
    pairs = np.maximum([values.groupby(units).shift(lag).mul(values).count() for lag in lags], 1)
    limit = 1.96 / np.sqrt(pairs)
    ax.bar(lags, 2 * limit, 1, -limit, color="0.88", label="95% band")
    for series, label, colour, shift in (
        (values, "residuals", ACCENT, -0.18),
        (values**2, "their squares", "#d55e00", 0.18),
    ):
        scores = (series - series.mean()) / series.std(ddof=0)
        found = [scores.groupby(units).shift(lag).mul(scores).mean() for lag in lags]
        ax.bar(lags + shift, found, 0.36, color=colour, label=label)
    ax.axhline(0, color=INK, linewidth=0.7)
    ax.locator_params("x", integer=True)
    ax.use_sticky_edges = False
    ax.margins(x=0.01, y=0.3)
    ax.set(xlabel="lag", ylabel="autocorrelation")
