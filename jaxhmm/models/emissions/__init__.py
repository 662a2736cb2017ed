"""The emission families. A new one is a file here and a line in `FAMILIES`."""

from jaxhmm.models.emissions._base import Emission
from jaxhmm.models.emissions._categorical import Categorical
from jaxhmm.models.emissions._gamma import Gamma
from jaxhmm.models.emissions._independent import Independent
from jaxhmm.models.emissions._multivariate_normal import MultivariateNormal
from jaxhmm.models.emissions._negative_binomial import NegativeBinomial
from jaxhmm.models.emissions._normal import Normal
from jaxhmm.models.emissions._normal_mixture import NormalMixture
from jaxhmm.models.emissions._poisson import Poisson
from jaxhmm.models.emissions._student_t import StudentT
from jaxhmm.models.emissions._volatility import Volatility

FAMILIES: dict[str, type[Emission]] = {
    "volatility": Volatility,
    "normal": Normal,
    "multivariate_normal": MultivariateNormal,
    "student_t": StudentT,
    "normal_mixture": NormalMixture,
    "categorical": Categorical,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "gamma": Gamma,
}

__all__ = ["FAMILIES", "Emission", "Independent"]
