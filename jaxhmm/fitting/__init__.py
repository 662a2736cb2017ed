"""`fit`, `fit_many` and `select`, which build a model and search for its maximum likelihood."""

from jaxhmm.fitting._comparison import likelihood_ratio_test
from jaxhmm.fitting._fit import fit
from jaxhmm.fitting._many import fit_many
from jaxhmm.fitting._select import Selection, select

__all__ = ["Selection", "fit", "fit_many", "likelihood_ratio_test", "select"]
