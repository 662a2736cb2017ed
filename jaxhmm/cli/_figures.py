"""The plots that commands write. Each function here fills one figure."""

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


def write(folder: Path, drawings: Mapping[str, Drawing]) -> bool:
    """Write a PNG for each, or say how to get them and return False."""
    try:
        require_matplotlib()
    except ModuleNotFoundError as error:
        say("note", error)
        return False
    from matplotlib.figure import Figure

    for name, draw in drawings.items():
        figure, image = Figure(layout="constrained"), io.BytesIO()
        draw(figure)
        figure.savefig(image, format="png", dpi=110)
        write_atomically(folder / f"{name}.png", image.getvalue())
    return True


def single(plot: Callable, *arguments: Any, **options: Any) -> Drawing:
    """One plot, at the size that it would choose for itself."""
    return lambda figure: plot(*arguments, ax=figure.add_subplot(label=UNSIZED), **options)


def regimes(fit: Fit, returns: bool, method: str = "viterbi") -> Drawing:
    """The series shaded by regime, with the state probabilities below."""

    def draw(figure: Any) -> None:
        above, below = _axes(figure, (9, 4.8), nrows=2, sharex=True, height_ratios=[2, 1])
        _label(plots.regimes(fit, method=method, ax=above), returns).set_xlabel("")
        plots.probabilities(fit, ax=below)
        below.get_legend().remove()
        below.set_title("", loc="left")

    return draw


def forecast(fit: Fit, returns: bool, **options: Any) -> Drawing:
    return lambda figure: _label(single(plots.forecast, fit, **options)(figure), returns)


def of_fit(fit: Fit, returns: bool) -> dict[str, Drawing]:
    def residuals(figure: Any) -> None:
        left, right = _axes(figure, (9, 3.8), ncols=2)
        plots.residuals(fit, ax=left)
        plots.residuals(fit, kind="autocorrelation", ax=right)

    drawings = {
        "regimes": regimes(fit, returns),
        "transitions": single(plots.transitions, fit),
        "convergence": single(plots.convergence, fit),
        "residuals": residuals,
    }
    if is_panel(fit.data):
        drawings["shares"] = single(plots.shares, fit)
    return drawings


def _label(ax: Any, returns: bool) -> Any:
    if returns:
        ax.set_ylabel(f"log-return of {ax.get_ylabel()} (%)")
    return ax


def _axes(figure: Any, size: tuple[float, float], **grid: Any) -> Any:
    figure.set_size_inches(size)
    return figure.subplots(**grid)
