"""The built-in families by name. To add one, write a file in this folder and add a line below."""

from jaxhmm.emissions._autoregressive import Autoregressive
from jaxhmm.emissions._base import Emission
from jaxhmm.emissions._beta import Beta
from jaxhmm.emissions._binomial import Binomial
from jaxhmm.emissions._categorical import Categorical
from jaxhmm.emissions._double_chain import DoubleChain
from jaxhmm.emissions._gamma import Gamma
from jaxhmm.emissions._lognormal import LogNormal
from jaxhmm.emissions._multivariate_normal import MultivariateNormal
from jaxhmm.emissions._negative_binomial import NegativeBinomial
from jaxhmm.emissions._normal import Normal
from jaxhmm.emissions._normal_mixture import NormalMixture
from jaxhmm.emissions._poisson import Poisson
from jaxhmm.emissions._student_t import StudentT
from jaxhmm.emissions._volatility import Volatility
from jaxhmm.emissions._von_mises import VonMises
from jaxhmm.emissions._weibull import Weibull
from jaxhmm.emissions._wrapped_cauchy import WrappedCauchy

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
    "autoregressive": Autoregressive,
    "double_chain": DoubleChain,
    "weibull": Weibull,
    "lognormal": LogNormal,
    "beta": Beta,
    "binomial": Binomial,
    "von_mises": VonMises,
    "wrapped_cauchy": WrappedCauchy,
}
