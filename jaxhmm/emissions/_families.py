"""The built-in families by name. A new one is a file here and a line below."""

from jaxhmm.emissions._base import Emission
from jaxhmm.emissions._categorical import Categorical
from jaxhmm.emissions._gamma import Gamma
from jaxhmm.emissions._multivariate_normal import MultivariateNormal
from jaxhmm.emissions._negative_binomial import NegativeBinomial
from jaxhmm.emissions._normal import Normal
from jaxhmm.emissions._normal_mixture import NormalMixture
from jaxhmm.emissions._poisson import Poisson
from jaxhmm.emissions._student_t import StudentT
from jaxhmm.emissions._volatility import Volatility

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
