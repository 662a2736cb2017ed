"""Emission distributions: the protocol in `_base.py`, and a file for each family."""

from jaxhmm.emissions._autoregressive import Autoregressive
from jaxhmm.emissions._base import (
    Emission,
    Traits,
    compiled_log_densities,
    emission_densities,
    emission_m_step,
    emission_statistics,
    emission_summand,
    option_names,
    shares_values,
    unwrapped,
    with_declared_roles,
)
from jaxhmm.emissions._beta import Beta
from jaxhmm.emissions._binomial import Binomial
from jaxhmm.emissions._by_class import ByClass, first_class_emission, permute_class_emissions
from jaxhmm.emissions._categorical import Categorical, category_values, is_text
from jaxhmm.emissions._circle import wrap_angle
from jaxhmm.emissions._columnwise import weighted_moments
from jaxhmm.emissions._double_chain import DoubleChain
from jaxhmm.emissions._families import FAMILIES
from jaxhmm.emissions._gamma import Gamma
from jaxhmm.emissions._independent import Independent
from jaxhmm.emissions._lognormal import LogNormal
from jaxhmm.emissions._mixture import Mixture
from jaxhmm.emissions._multivariate_normal import MultivariateNormal
from jaxhmm.emissions._negative_binomial import NegativeBinomial
from jaxhmm.emissions._normal import Normal
from jaxhmm.emissions._normal_mixture import NormalMixture
from jaxhmm.emissions._past import CLASS, earlier_covariate, earlier_response, earlier_state
from jaxhmm.emissions._poisson import Poisson, is_count
from jaxhmm.emissions._regressed import Regressed, main_parameter
from jaxhmm.emissions._stack import stacked_marginal
from jaxhmm.emissions._student_t import StudentT
from jaxhmm.emissions._volatility import Volatility
from jaxhmm.emissions._von_mises import VonMises
from jaxhmm.emissions._weibull import Weibull
from jaxhmm.emissions._wrapped_cauchy import WrappedCauchy
from jaxhmm.emissions._zero_mass import ZeroMass

__all__ = [
    "CLASS",
    "FAMILIES",
    "Autoregressive",
    "Beta",
    "Binomial",
    "ByClass",
    "Categorical",
    "DoubleChain",
    "Emission",
    "Gamma",
    "Independent",
    "LogNormal",
    "Mixture",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "NormalMixture",
    "Poisson",
    "Regressed",
    "StudentT",
    "Traits",
    "Volatility",
    "VonMises",
    "Weibull",
    "WrappedCauchy",
    "ZeroMass",
    "category_values",
    "compiled_log_densities",
    "earlier_covariate",
    "earlier_response",
    "earlier_state",
    "emission_densities",
    "emission_m_step",
    "emission_statistics",
    "emission_summand",
    "first_class_emission",
    "is_count",
    "is_text",
    "main_parameter",
    "option_names",
    "permute_class_emissions",
    "shares_values",
    "stacked_marginal",
    "unwrapped",
    "weighted_moments",
    "with_declared_roles",
    "wrap_angle",
]
