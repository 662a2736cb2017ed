"""The plots that commands write as PNG files."""

import io
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from jaxhmm import plots
from jaxhmm.cli._messages import say
from jaxhmm.data import is_panel, write_atomically
from jaxhmm.plots import UNSIZED, require_matplotlib
from jaxhmm.results import Fit

Drawing = Callable[[Any], object]
"""A function that fills the matplotlib figure that it is given."""
_RETURNS_LABEL = "log-return of {} (%)"


def write(folder: Path, drawings: Mapping[str, Drawing]) -> bool:
    """Write a PNG for each drawing. Without matplotlib, say how to install it and return False."""
    try:
        require_matplotlib()
    except ModuleNotFoundError as error:
        say("note", error)
        return False
    from matplotlib.figure import Figure

    for name, draw in drawings.items():
        figure, image = Figure(layout="constrained"), io.BytesIO()
        try:
            draw(figure)
        except (ValueError, NotImplementedError) as error:
            say("note", f"{name}.png is not drawn: {error}")
            continue
        figure.savefig(image, format="png", dpi=110)
        write_atomically(folder / f"{name}.png", image.getvalue())
    return True


def single(plot: Callable, *arguments: Any, **options: Any) -> Drawing:
    """Return a drawing of one plot, at the size that the plot would choose for itself."""
    return lambda figure: plot(*arguments, ax=figure.add_subplot(label=UNSIZED), **options)


def regimes(fit: Fit, returns: bool, method: str = "viterbi") -> Drawing:
    """Return a drawing of `plots.regimes_sheet`. `returns` labels the data as log-returns."""

    def draw(figure: Any) -> None:
        plots.regimes_sheet(figure, fit, fit.data, method)
        _label_returns(figure.axes[0], returns and fit.data.n_units == 1)

    return draw


def forecast(fit: Fit, returns: bool, **options: Any) -> Drawing:
    return lambda figure: _label_returns(single(plots.forecast, fit, **options)(figure), returns)


def drawings_for_fit(fit: Fit, returns: bool) -> dict[str, Drawing]:
    """Return the drawings that `fit` and `select` write for a fit, by the name of the file."""

    def densities(figure: Any) -> None:
        plots.densities_sheet(figure, fit)
        for ax in figure.axes if returns else ():
            ax.set_xlabel(_RETURNS_LABEL.format(ax.get_xlabel()))

    drawings = {
        "regimes": regimes(fit, returns),
        "transitions": single(plots.transitions, fit),
        "convergence": single(plots.convergence, fit),
        "densities": densities,
        "residuals": lambda figure: plots.residuals_sheet(figure, fit),
    }
    if is_panel(fit.data):
        drawings["shares"] = single(plots.shares, fit)
    return drawings


def _label_returns(ax: Any, returns: bool) -> Any:
    if returns:
        ax.set_ylabel(_RETURNS_LABEL.format(ax.get_ylabel()))
    return ax
