"""Tables of numbers as heat maps."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxhmm.chains import transitions_of
from jaxhmm.fitting import Selection
from jaxhmm.models import HMM
from jaxhmm.plots import _style
from jaxhmm.plots._style import INK, Axes
from jaxhmm.results import Fit

_MOST_ROWS, _MOST_COLUMNS = 32, 10
"""Beyond these, numbers in the cells would not be legible."""


def transitions(
    fit: Fit | HMM, covariates: dict[str, float] | None = None, *, ax: Axes | None = None
) -> Axes:
    """The law of the next state after each history, at any order.

    Covariates are 0 unless given. Transitions that differ by time are averaged over time.
    """
    chain = (fit.model if isinstance(fit, Fit) else fit).chain
    table = np.asarray(chain.transition if covariates is None else chain.transition_at(covariates))
    title = "Transition probabilities"
    if table.ndim > chain.order + 1:
        table, title = table[chain.order :].mean(0), f"{title}, mean over time"
    elif not transitions_of(chain).homogeneous:
        title += " at the given covariates" if covariates else " with covariates at 0"
    table, states = table.reshape(-1, chain.states), [str(i) for i in range(chain.states)]
    histories = [" → ".join(path) for path in itertools.product(states, repeat=chain.order)]
    ax = _style.axes(ax, (5.5, float(np.clip(1.5 + 0.3 * len(table), 3.2, 8))))
    legible = len(table) <= _MOST_ROWS and chain.states <= _MOST_COLUMNS
    _heat_map(ax, table, np.char.mod("%.3f", table) if legible else None, histories, states)
    history = ("", "previous state", "previous states, oldest first")[min(chain.order, 2)]
    ax.set(xlabel="next state", ylabel=history, title=title)
    return ax


def selection(selection: Selection, *, ax: Axes | None = None) -> Axes:
    """The criterion for each number of states and order. Darker is better; the best is boxed."""
    name, ax = selection.criterion, _style.axes(ax, (6, 3.4))
    frame = selection.to_frame(icl=name == "icl")
    grid = frame.pivot(index="order", columns="states", values=name)
    ranks = grid.stack().rank(ascending=name == "held_out", pct=True).unstack().to_numpy()
    texts = np.where(grid.isna(), "", np.char.mod("%.1f", grid.to_numpy()))
    _heat_map(ax, ranks**2, texts, grid.index, grid.columns)
    best = selection.best.model
    x, y = grid.columns.get_loc(best.states), grid.index.get_loc(best.order)
    ax.bar(x, 1, 1, y - 0.5, fill=False, edgecolor="#e69f00", linewidth=3, clip_on=False, zorder=3)
    titles = {"held_out": "Held-out log-likelihood", "bic_units": "BIC by units"}
    ax.set(xlabel="states", ylabel="order", title=titles.get(name, name.upper()))
    return ax


def _heat_map(
    ax: Axes,
    shades: np.ndarray,
    texts: np.ndarray | None,
    rows: Sequence[Any],
    columns: Sequence[Any],
) -> None:
    """`shades` run from 0 to 1. Without `texts` for the cells, a colour bar explains them."""
    image = ax.imshow(shades, cmap="Blues", vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    for axis, labels in ((ax.yaxis, rows), (ax.xaxis, columns)):
        every = -(-len(labels) // _MOST_ROWS)
        axis.set_ticks(range(0, len(labels), every), map(str, labels[::every]))
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    if texts is None:
        ax.figure.colorbar(image, ax=ax)
        return
    for (i, j), text in np.ndenumerate(texts):
        colour = "white" if shades[i, j] > 0.6 else INK
        ax.text(j, i, text, ha="center", va="center", color=colour, fontsize="small")
