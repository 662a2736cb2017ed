"""Colours, axes and labels for all plots. matplotlib is optional, and is imported only to draw."""

import re
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxhmm._arguments import check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

UNSIZED = "jaxhmm.unsized"
"""Axes with this label allow the plot that is drawn on them to set the size of their figure."""

INK, ACCENT = "#222222", "#0072b2"
# Okabe and Ito's colour-blind-safe set, from cool to warm because states are sorted by level.
_PALETTE = (ACCENT, "#56b4e9", "#009e73", "#f0e442", "#e69f00", "#d55e00", "#cc79a7")
_PALETTE_SUBSETS = (
    (0,),
    (0, 5),
    (0, 4, 6),
    (0, 2, 4, 6),
    (0, 2, 4, 5, 6),
    (0, 1, 2, 4, 5, 6),
    range(7),
)
"""The positions in `_PALETTE` to use for 1, 2, ... states."""
_MOST_IN_LEGEND = 16
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def require_matplotlib() -> None:
    if find_spec("matplotlib") is None:
        raise ModuleNotFoundError('plots need matplotlib: pip install "jaxhmm[plot]"')


def axes(ax: Axes | None, size: tuple[float, float] = (9, 3.2)) -> Axes:
    """Return `ax`, or axes on a new figure, in our style. `size` applies to `UNSIZED` axes."""
    if ax is None:
        require_matplotlib()
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").add_subplot(label=UNSIZED)
    if ax.get_label() == UNSIZED:
        ax.set_label("")
        ax.figure.set_size_inches(size)  # type: ignore[union-attr]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def state_colours(states: int) -> list[Any]:
    from matplotlib import colormaps

    if states <= len(_PALETTE_SUBSETS):
        return [_PALETTE[i] for i in _PALETTE_SUBSETS[states - 1]]
    return list(colormaps["turbo"](np.linspace(0.05, 0.95, states)))


def legend_above(ax: Axes, columns: int = 6) -> None:
    """Put the legend above the axes. If it has very many entries, show an evenly spaced few."""
    handles, labels = ax.get_legend_handles_labels()
    every = -(-len(labels) // _MOST_IN_LEGEND)
    ax.legend(
        handles[::every], labels[::every], loc="lower right", bbox_to_anchor=(1, 1), ncols=columns,
        frameon=False, borderaxespad=0, fontsize="small", handlelength=1.2, columnspacing=1.2,
    )  # fmt: skip


def safe_label(label: Any, most: int = 60) -> str:
    """Return a user's label as one short line, escaped so that it is not read as mathtext."""
    text = _UNPRINTABLE.sub(" ", str(label))
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


def edges(x: np.ndarray) -> np.ndarray:
    """Return cell edges half-way between the positions `x`, and half a gap beyond each end."""
    gaps = np.diff(x) if len(x) > 1 else np.ones(1)
    return np.concatenate([x[:1] - gaps[0] / 2, (x[1:] + x[:-1]) / 2, x[-1:] + gaps[-1] / 2])


def column(frame: pd.DataFrame, name: str | None) -> pd.Series:
    """Return the named response, or by default the first."""
    name = frame.columns[0] if name is None else name
    check_choice(name, frame.columns, "response")
    return frame[name]


def time_axis(ax: Axes, times: pd.Index) -> np.ndarray:
    """Label the x axis, and return the position of each time on it."""
    from matplotlib import dates

    ax.set_xlabel(safe_label(times.name or "time"))
    ax.margins(x=0)
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    if isinstance(times, pd.DatetimeIndex):
        ax.xaxis_date()
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
        return dates.date2num(times.tz_localize(None).to_numpy())
    numeric = pd.api.types.is_numeric_dtype(times)
    ax.locator_params("x", integer=not pd.api.types.is_float_dtype(times))
    if numeric:
        return times.to_numpy(float)
    ax.xaxis.set_major_formatter(
        lambda x, _: safe_label(times[int(x)]) if 0 <= x < len(times) else ""
    )
    return np.arange(len(times), dtype=float)
