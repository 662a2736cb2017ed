"""Plots with time on the x axis.

`data` defaults to the fitted data, `unit` to a panel's first unit, and `response` to the first
response.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm._arguments import check_choice
from jaxhmm.data import Data, is_panel, schema_of
from jaxhmm.models import predictive_distribution, response_columns
from jaxhmm.plots import _style
from jaxhmm.plots._style import ACCENT, INK, Axes, safe_label
from jaxhmm.results import Fit, data_or_own

_LEVELS = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)


def regimes(
    fit: Fit,
    data: Any = None,
    *,
    unit: Any = None,
    response: str | None = None,
    method: str = "viterbi",
    ax: Axes | None = None,
) -> Axes:
    """Plot the series, shaded by decoded state."""
    data = data_or_own(fit, data)
    states = _rows_of_unit(fit.decode(data, method), data, unit).to_numpy()
    values = _style.column(_rows_of_unit(responses_of(fit, data), data, unit), response)
    ax = _style.axes(ax)
    x = _style.time_axis(ax, values.index)
    edges, changes = _style.edges(x), np.flatnonzero(np.diff(states, prepend=-2, append=-2))
    spans = np.column_stack([edges[changes[:-1]], np.diff(edges[changes])])
    for state, colour in enumerate(_style.state_colours(fit.model.states)):
        ax.broken_barh(
            spans[states[changes[:-1]] == state].tolist(), (0, 1), facecolor=colour, alpha=0.35,
            transform=ax.get_xaxis_transform(), label=f"state {state}",
        )  # fmt: skip
    ax.ignore_existing_data_limits = True  # The shading has no height in the data's units.
    _draw_series(ax, x, values)
    ax.set_xlim(edges[0], edges[-1])
    _add_title_and_legend(ax, _title(data, unit))
    return ax


def probabilities(
    fit: Fit, data: Any = None, *, unit: Any = None, filtered: bool = False, ax: Axes | None = None
) -> Axes:
    """Plot the smoothed state probabilities, stacked, or with `filtered` the filtered ones."""
    data = data_or_own(fit, data)
    table = _rows_of_unit(fit.filter(data) if filtered else fit.smooth(data), data, unit)
    label = "filtered probability" if filtered else "probability"
    return _draw_stacked(_style.axes(ax), table, label, _title(data, unit))


def shares(fit: Fit, data: Any = None, *, ax: Axes | None = None) -> Axes:
    """Plot the expected share of a panel's units in each state at each time, by weight."""
    data = data_or_own(fit, data)
    if not is_panel(data):
        raise ValueError("state shares need a panel; for one series, plot the probabilities")
    counts = fit.smooth(data).mul(data.weights.repeat(data.lengths), axis=0)
    counts = counts.groupby(level=1, observed=True).sum()
    return _draw_stacked(
        _style.axes(ax), counts.div(counts.sum(axis=1), axis=0), "share of units", ""
    )


def forecast(
    fit: Fit,
    steps: int = 20,
    covariates: Any = None,
    *,
    data: Any = None,
    unit: Any = None,
    response: str | None = None,
    history: int = 60,
    plug_in: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Plot the last `history` observations, then the median forecast and predictive intervals.

    For a response with text categories, the forecast shows each category's probability instead.
    """
    data = data_or_own(fit, data)
    responses = _rows_of_unit(responses_of(fit, data), data, unit)
    past = _style.column(responses, response).tail(history)
    j, position = responses.columns.get_loc(past.name), _unit_position(data, unit)
    distribution = predictive_distribution(
        fit.forecast(steps, covariates, data=data, plug_in=plug_in), j
    )

    def of_unit(function: Callable, points: Iterable[float]) -> np.ndarray:
        return np.array([function(point).reshape(-1, steps)[position] for point in points])

    ax, x = _style.axes(ax), np.arange(1.0, steps + 1)
    if isinstance(past.dtype, pd.CategoricalDtype):
        past = past.cat.set_categories(fit.model.emission.describe().categories[j])
        chances = np.diff(of_unit(distribution.cdf, range(-1, len(past.cat.categories))), axis=0)
        when, which = np.meshgrid(x, range(len(chances)))
        ax.scatter(when, which, s=200 * chances, color=ACCENT, label="probability, by area")
    else:
        _draw_fan(ax, x, of_unit(distribution.ppf, np.array(_LEVELS)))
    _draw_series(ax, np.arange(1 - len(past), 1), past)
    ax.set_xlabel("steps after the last observation")
    ax.locator_params("x", integer=True)
    ax.set_xlim(0.5 - len(past), steps + 0.5)
    _add_title_and_legend(ax, _title(data, unit))
    return ax


def responses_of(fit: Fit, data: Data) -> pd.DataFrame:
    """Return the response columns that the model reads, in the model's order."""
    return data.to_frame().iloc[:, response_columns(fit.model, schema_of(data))]


def _unit_position(data: Data, unit: Any) -> int:
    if unit is None:
        return 0
    check_choice(unit, data.units, "unit")
    return data.units.get_loc(unit)


def _rows_of_unit(table: Any, data: Data, unit: Any) -> Any:
    """Return one unit's rows of a table that has a row for each occasion, indexed by time."""
    position = _unit_position(data, unit)
    rows = table.iloc[data.lengths[:position].sum() :].head(data.lengths[position])
    return rows.droplevel(0) if is_panel(data) else rows


def _title(data: Data, unit: Any) -> str:
    return f"{data.units.name} {data.units[_unit_position(data, unit)]}" if is_panel(data) else ""


def _draw_series(ax: Axes, x: np.ndarray, values: pd.Series) -> None:
    ax.set_ylabel(safe_label(values.name))
    if isinstance(values.dtype, pd.CategoricalDtype):
        labels = values.cat.categories
        ax.set_yticks(range(len(labels)), [safe_label(label, 24) for label in labels])
        ax.set_ylim(-0.5, len(labels) - 0.5)
        ax.plot(x, values.cat.codes.where(values.notna()), "o", color=INK, markersize=3)
    else:
        ax.plot(x, values, color=INK, linewidth=0.7, marker="." if len(x) <= 100 else "")


def _draw_fan(ax: Axes, x: np.ndarray, quantiles: np.ndarray) -> None:
    """Draw the median and the nested predictive intervals, from the quantiles at `_LEVELS`."""
    if len(x) == 1:  # A single step has no width of its own.
        x, quantiles = _style.edges(x), quantiles.repeat(2, 1)
    for i, shade in enumerate(["#cfe4f1", "#9cc8e1", "#62a8d0"]):
        label = f"{1 - 2 * _LEVELS[i]:.0%}"
        ax.fill_between(x, quantiles[i], quantiles[-1 - i], color=shade, linewidth=0, label=label)
    ax.plot(x, quantiles[3], color=ACCENT, label="median")


def _draw_stacked(ax: Axes, table: pd.DataFrame, label: str, title: str) -> Axes:
    edges = _style.edges(_style.time_axis(ax, table.index))
    ax.stackplot(
        edges, np.vstack([table, table.tail(1)]).T, step="post", linewidth=0, alpha=0.8,
        colors=_style.state_colours(table.shape[1]), labels=[f"state {i}" for i in table],
    )  # fmt: skip
    ax.set(ylim=(0, 1), ylabel=label)
    _add_title_and_legend(ax, title)
    return ax


def _add_title_and_legend(ax: Axes, title: str) -> None:
    ax.set_title(safe_label(title), loc="left", fontsize="medium")
    _style.legend_above(ax)
