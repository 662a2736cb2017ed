"""One driver, and everything that is done with it."""

from jaxhmm.fitting._comparison import likelihood_ratio_test
from jaxhmm.fitting._devices import Placement
from jaxhmm.fitting._diagnosis import FitWarning
from jaxhmm.fitting._driver import INTERRUPTED
from jaxhmm.fitting._fit import fit
from jaxhmm.fitting._layout import Layout
from jaxhmm.fitting._many import Fits, fit_many
from jaxhmm.fitting._result import Fit
from jaxhmm.fitting._select import Selection, select
from jaxhmm.fitting._source import Source
from jaxhmm.fitting._summary import summary
from jaxhmm.fitting._survey import of_block

__all__ = [
    "INTERRUPTED",
    "Fit",
    "FitWarning",
    "Fits",
    "Layout",
    "Placement",
    "Selection",
    "Source",
    "fit",
    "fit_many",
    "likelihood_ratio_test",
    "of_block",
    "select",
    "summary",
]
