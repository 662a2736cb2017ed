"""Heat maps of transition probabilities, and of the criterion of a model selection."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm.chains import AnyChain, transitions_of
from jaxhmm.fitting import Selection
from jaxhmm.models import HMM
from jaxhmm.parameters import TERM, parameters
from jaxhmm.plots import _style
from jaxhmm.plots._style import INK, Axes
from jaxhmm.results import Fit

_MOST_ROWS, _MOST_COLUMNS = 32, 10
"""With more rows or columns than these, numbers in the cells would not be legible."""


def transitions(
    fit: Fit | HMM, covariates: dict[str, float] | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot the distribution of the next state after each history, for a chain of any order.

    Covariates are 0 unless given. Transitions that differ by time are averaged over time. The
    tables of latent classes are drawn one under the other.
    """
    chain = (fit.model if isinstance(fit, Fit) else fit).chain
    members = class_chains(chain)
    tables = [transition_table(member, covariates) for member in members]
    if members[0] is not chain:
        tables = [table.rename(index=f"class {c}: {{}}".format) for c, table in enumerate(tables)]
    table, first, title = pd.concat(tables), members[0], "Transition probabilities"
    if getattr(first, "rates", None) is not None:
        title += " over one unit of time"
    elif getattr(first, "dwell", None) is not None:
        title += " at the end of a stay"
    if is_by_time(first):
        title += ", mean over time"
    elif has_transition_covariates(first):
        title += "\nat the given covariates" if covariates else "\nwith covariates at 0"
    ax = _style.axes(ax, (5.5, float(np.clip(1.5 + 0.3 * len(table), 3.2, 8))))
    legible, shades = len(table) <= _MOST_ROWS and first.states <= _MOST_COLUMNS, table.to_numpy()
    texts = np.char.mod("%.3f", shades) if legible else None
    _heat_map(ax, shades, texts, table.index, table.columns)
    for boundary in range(len(tables[0]), len(table), len(tables[0])):
        ax.axhline(boundary - 0.5, color="white", linewidth=5)
    history = ("", "previous state", "previous states, oldest first")[min(first.order, 2)]
    ax.set(xlabel="next state", ylabel=history, title=title)
    return ax


def class_chains(chain: AnyChain) -> tuple[AnyChain, ...]:
    """Return the chain of each latent class, or just the chain itself if it has no classes."""
    return tuple(getattr(chain, "chains", None) or [chain])


def is_by_time(chain: AnyChain) -> bool:
    """Return whether the chain has a separate transition table for each occasion."""
    return np.ndim(chain.transition) > chain.order + 1


def has_transition_covariates(chain: AnyChain) -> bool:
    """Return whether the chain's transitions depend on covariates."""
    return any(TERM in p.axes for p in parameters(transitions_of(chain)))


def transition_table(chain: AnyChain, covariates: dict[str, float] | None = None) -> pd.DataFrame:
    """Return the transition probabilities, a row for each history. Tables by time are averaged."""
    table = np.asarray(chain.transition if covariates is None else chain.transition_at(covariates))
    table = table[chain.order :].mean(0) if table.ndim > chain.order + 1 else table
    states = [str(i) for i in range(chain.states)]
    histories = [" → ".join(path) for path in itertools.product(states, repeat=chain.order)]
    return pd.DataFrame(table.reshape(-1, chain.states), histories, states)


def selection(selection: Selection, *, ax: Axes | None = None) -> Axes:
    """Plot the criterion by number of states and order. Darker is better; the best is boxed."""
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
    """Draw `shades`, from 0 to 1, with `texts` in the cells, or else with a colour bar."""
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
