"""Plots. Each draws on `ax`, or on a new figure, and returns the axes. They need matplotlib."""

from jaxhmm.plots._checks import convergence, residuals
from jaxhmm.plots._grids import selection, transitions
from jaxhmm.plots._over_time import forecast, probabilities, regimes, shares

# isort: split
# For the other folders. Users have only what `__all__` lists.
from jaxhmm.plots._style import UNSIZED as UNSIZED
from jaxhmm.plots._style import require_matplotlib as require_matplotlib

__all__ = [
    "convergence",
    "forecast",
    "probabilities",
    "regimes",
    "residuals",
    "selection",
    "shares",
    "transitions",
]
