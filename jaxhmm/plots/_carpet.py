"""The carpet plot, which shows the state sequences of many units in one picture."""

from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.data import is_panel
from jaxhmm.plots import _style
from jaxhmm.plots._style import Axes, safe_label
from jaxhmm.results import Fit, Fits, data_or_own

_MOST_ROWS, _MOST_COLUMNS = 500, 1000
"""The most units and times to draw, which is about as many as the picture has pixels."""
_MOST_NAMED = 25


def carpet(
    fit: Fit | Fits, data: Any = None, *, method: str = "viterbi", ax: Axes | None = None
) -> Axes:
    """Plot each unit's decoded states as a row, aligned by time and sorted by mean state.

    A row is as tall as its unit's weight. A state holds until the unit's next occasion, and the row
    is blank before its first and after its last. Beyond 500 units or 1,000 times, those drawn are
    spread evenly over the whole.
    """
    if isinstance(fit, Fit) and not is_panel(data := data_or_own(fit, data)):
        raise ValueError("a carpet needs a panel; for one series, plot the regimes")
    decoded = fit.decode(data, method)
    index, states = decoded.index, decoded.to_numpy()
    begins = np.diff(index.codes[0], prepend=-2) != 0
    owner, labels = np.cumsum(begins) - 1, index[begins].get_level_values(0)
    weights = data.weights if isinstance(fit, Fit) else np.ones(len(labels))
    means = np.bincount(owner, states) / np.bincount(owner)
    units, heights = _units_to_draw(np.lexsort((states[begins], means)), weights)

    ax = _style.axes(ax, (9, 4.2))
    when = index.get_level_values(1)
    ranks, times = pd.factorize(when, sort=when.inferred_type not in ("string", "mixed"))
    x = _style.time_axis(ax, times.rename(when.name))
    shown = x if len(x) <= _MOST_COLUMNS else np.linspace(x[0], x[-1], _MOST_COLUMNS)
    columns = np.searchsorted(x, shown, "right") - 1
    grid = _states_at(states, owner, ranks, units, columns)
    order = np.lexsort((*grid.T[::-1], means[units]))
    _draw(ax, _style.edges(shown), heights[order], grid[order], fit.model.states)

    if len(units) <= _MOST_NAMED and np.ptp(heights) == 0:
        names = [safe_label(label, 20) for label in labels[units[order]]]
        ax.set_yticks((np.arange(len(units)) + 0.5) * heights[0], names, fontsize="small")
        ax.set_ylabel(safe_label(labels.name or "unit", 40))
    else:
        ax.locator_params("y", integer=True)
        ax.set_ylabel("units, sorted" if (weights == 1).all() else "units by weight, sorted")
    return ax


def _units_to_draw(order: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the units to draw and the heights of their rows. Too many are thinned by weight."""
    order = order[weights[order] > 0]
    if len(order) <= _MOST_ROWS:
        return order, weights[order]
    height = weights.sum() / _MOST_ROWS
    found = np.searchsorted(np.cumsum(weights[order]), (np.arange(_MOST_ROWS) + 0.5) * height)
    return order[found], np.full(_MOST_ROWS, height)


def _states_at(
    states: np.ndarray, owner: np.ndarray, ranks: np.ndarray, units: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """Return the state of each of the `units` at its latest occasion up to each of the `times`.

    It is -1 before the unit's first occasion and after its last. `owner` and `ranks` give the unit
    and the rank of the time for each element of `states`.
    """
    n_times = ranks.max() + 1
    order = np.argsort(owner * n_times + ranks, kind="stable")
    keys, wanted = (owner * n_times + ranks)[order], units[:, None] * n_times + times
    first, end = np.searchsorted(owner, [units, units + 1])[..., None]
    inside = (wanted >= keys[first]) & (wanted <= keys[end - 1])
    return np.where(inside, states[order][np.searchsorted(keys, wanted, "right") - 1], -1)


def _draw(ax: Axes, x: np.ndarray, heights: np.ndarray, grid: np.ndarray, states: int) -> None:
    from matplotlib.colors import ListedColormap

    colours, y = _style.state_colours(states), np.append(0, np.cumsum(heights))
    ax.pcolormesh(
        x, y, np.ma.masked_less(grid, 0), cmap=ListedColormap(colours), vmin=-0.5,
        vmax=states - 0.5, rasterized=True,
    )  # fmt: skip
    if len(grid) <= _MOST_NAMED:
        ax.hlines(y[1:-1], x[0], x[-1], color="white", linewidth=1)
    for state, colour in enumerate(colours):
        ax.fill([], [], color=colour, label=f"state {state}")
    ax.set(xlim=(x[0], x[-1]), ylim=(y[-1], 0))
    _style.legend_above(ax)
