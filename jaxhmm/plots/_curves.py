"""The plot of estimates against a covariate."""

import numpy as np
import pandas as pd

from jaxhmm._arguments import check_choice
from jaxhmm.plots import _style
from jaxhmm.plots._style import Axes, safe_label


def curves(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Plot each parameter against a covariate, as a line with a confidence band.

    `table` has the columns `parameter`, `estimate`, `lower` and `upper`. Its index holds the values
    of one covariate, and is named after it. If the values are labels, each gets a point with an
    error bar.
    """
    for name in ("parameter", "estimate", "lower", "upper"):
        check_choice(name, table.columns, "column")
    if table.empty or table.index.nlevels > 1:
        raise ValueError("the table needs rows, and the values of one covariate as its index")
    if pd.MultiIndex.from_arrays([table.index, table["parameter"]]).has_duplicates:
        raise ValueError("the table has several rows for one parameter at one value of its index")
    ax, grid = _style.axes(ax, (6.5, 4)), table.index.unique()
    is_line = grid.dtype.kind in "iufM" and len(grid) > 1
    grid = grid.sort_values() if is_line else grid
    x = _style.time_axis(ax, grid) if is_line else np.arange(len(grid))
    groups = table.groupby("parameter", sort=False, observed=True)
    for i, colour in enumerate(_style.state_colours(groups.ngroups)):
        name = table["parameter"].unique()[i]
        rows = groups.get_group(name)[["estimate", "lower", "upper"]].reindex(grid)
        estimate, lower, upper = rows.to_numpy(float, na_value=np.nan).T
        label = safe_label(name, 28)
        label = " " * label.startswith("_") + label  # Legends omit labels that begin with "_".
        if is_line:
            ax.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0)
            ax.plot(x, estimate, color=colour, label=label)
        else:
            beside = x + 0.5 * ((i + 0.5) / groups.ngroups - 0.5)
            ax.vlines(beside, lower, upper, color=colour)
            ax.plot(beside, estimate, "o", color=colour, label=label)
    if not is_line:
        ax.set_xticks(x, [safe_label(value, 18) for value in grid])
    ax.set(xlabel=safe_label(grid.name or "covariate"), ylabel="estimate")
    _style.legend_above(ax, 3)
    return ax
