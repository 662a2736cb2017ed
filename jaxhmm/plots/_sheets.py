"""Sheets: figures that hold several plots. Each function sizes and fills the figure it is given."""

from typing import Any

from jaxhmm.data import Data
from jaxhmm.plots._carpet import carpet
from jaxhmm.plots._checks import draw_residuals
from jaxhmm.plots._densities import densities
from jaxhmm.plots._over_time import probabilities, regimes, responses_of
from jaxhmm.results import Fit

_MOST_RESPONSES = 12


def regimes_sheet(figure: Any, fit: Fit, data: Data, method: str = "viterbi") -> None:
    """Draw the series shaded by state above the state probabilities, or a carpet for many units."""
    figure.set_size_inches(9, 4.8)
    if data.n_units > 1:
        figure.set_figheight(min(1.6 + 0.3 * data.n_units, 4.8))
        carpet(fit, data, method=method, ax=figure.subplots())
        return
    above, below = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    regimes(fit, data, method=method, ax=above).set_xlabel("")
    probabilities(fit, data, ax=below)
    below.get_legend().remove()
    below.set_title("", loc="left")


def densities_sheet(figure: Any, fit: Fit) -> None:
    """Draw the `densities` plot of each response, in a grid."""
    names = _responses_to_draw(figure, fit)
    columns = min(len(names), 2 if len(names) <= 4 else 3)
    rows = -(-len(names) // columns)
    figure.set_size_inches(max(4.6 * columns, 6), 3.6 * rows)
    for place, name in enumerate(names, 1):
        densities(fit, response=name, ax=figure.add_subplot(rows, columns, place))


def residuals_sheet(figure: Any, fit: Fit) -> None:
    """Draw a row for each response, with the Q-Q plot and autocorrelations of its residuals."""
    names, table = _responses_to_draw(figure, fit), fit.residuals()
    figure.set_size_inches(9, 0.8 + 3 * len(names))
    for name, pair in zip(names, figure.subplots(len(names), 2, squeeze=False), strict=True):
        for kind, ax in zip(("quantiles", "autocorrelation"), pair, strict=True):
            draw_residuals(table[name], fit.data.lengths, kind, ax=ax)


def _responses_to_draw(figure: Any, fit: Fit) -> list[str]:
    """Return the responses to draw. If some are left out, say so in the figure's title."""
    observed = responses_of(fit, fit.data).notna().any()
    names, count = list(observed.index[observed])[:_MOST_RESPONSES], len(observed)
    if len(names) < count:
        figure.suptitle(f"{len(names)} of the {count:,} responses")
    return names
