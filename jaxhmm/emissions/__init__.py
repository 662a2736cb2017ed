"""The law of an observation given the state: one protocol, and a file for each family."""

from jaxhmm.emissions._base import (
    Emission,
    Traits,
    compiled_log_densities,
    option_names,
    with_declared_roles,
)
from jaxhmm.emissions._categorical import Categorical, category_values, is_text
from jaxhmm.emissions._columnwise import weighted_moments
from jaxhmm.emissions._families import FAMILIES
from jaxhmm.emissions._gamma import Gamma
from jaxhmm.emissions._independent import Independent
from jaxhmm.emissions._mixture import Mixture
from jaxhmm.emissions._multivariate_normal import MultivariateNormal
from jaxhmm.emissions._negative_binomial import NegativeBinomial
from jaxhmm.emissions._normal import Normal
from jaxhmm.emissions._normal_mixture import NormalMixture
from jaxhmm.emissions._numerical import MOST_NEWTON_PARAMETERS
from jaxhmm.emissions._poisson import Poisson, is_count
from jaxhmm.emissions._stack import stacked_marginal
from jaxhmm.emissions._student_t import StudentT
from jaxhmm.emissions._volatility import Volatility

__all__ = [
    "FAMILIES",
    "MOST_NEWTON_PARAMETERS",
    "Categorical",
    "Emission",
    "Gamma",
    "Independent",
    "Mixture",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "NormalMixture",
    "Poisson",
    "StudentT",
    "Traits",
    "Volatility",
    "category_values",
    "compiled_log_densities",
    "is_count",
    "is_text",
    "option_names",
    "stacked_marginal",
    "weighted_moments",
    "with_declared_roles",
]
