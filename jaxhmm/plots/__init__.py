"""Plots. Each draws on `ax`, or on a new figure, and returns the axes. They need matplotlib."""

from jaxhmm.plots._carpet import carpet
from jaxhmm.plots._checks import convergence, residuals
from jaxhmm.plots._curves import curves
from jaxhmm.plots._densities import densities
from jaxhmm.plots._grids import selection, transitions
from jaxhmm.plots._over_time import forecast, probabilities, regimes, shares

# isort: split
# These are for jaxhmm's other folders. Only the names in `__all__` are public.
from jaxhmm.plots._checks import autocorrelations as autocorrelations
from jaxhmm.plots._checks import draw_residuals as draw_residuals
from jaxhmm.plots._grids import class_chains as class_chains
from jaxhmm.plots._grids import has_transition_covariates as has_transition_covariates
from jaxhmm.plots._grids import is_by_time as is_by_time
from jaxhmm.plots._grids import transition_table as transition_table
from jaxhmm.plots._over_time import responses_of as responses_of
from jaxhmm.plots._sheets import densities_sheet as densities_sheet
from jaxhmm.plots._sheets import regimes_sheet as regimes_sheet
from jaxhmm.plots._sheets import residuals_sheet as residuals_sheet
from jaxhmm.plots._style import UNSIZED as UNSIZED
from jaxhmm.plots._style import require_matplotlib as require_matplotlib

__all__ = [
    "carpet",
    "convergence",
    "curves",
    "densities",
    "forecast",
    "probabilities",
    "regimes",
    "residuals",
    "selection",
    "shares",
    "transitions",
]
