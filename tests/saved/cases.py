"""What the saved files hold.

version_1/ has a model of every form, and two EM steps on `panel()`. version_2/ has the same forms,
and a fit and `Fits` of that panel. version_3/ adds the forms that are new in it, and version_4/
has the same as version_3/. version_3/ also has a collapsed fit, and `Fits` with covariates and a
failed series, both saved by b25695e.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import jaxhmm
from jaxhmm import HMM, Chain

FOLDER = Path(__file__).parent / "version_1"
FOLDERS = sorted(FOLDER.parent.glob("version_*"))
MOODS = ("=low", "$so-so$", "très bien")
FRAME = pd.DataFrame({"y": [0.1, 2.5, np.nan, 3.0], "mood": [*MOODS, "=low"]})
TABLE = np.array([[0.9, 0.1], [0.3, 0.7]])
CHAIN = Chain([0.4, 0.6], TABLE)


def hard_model():
    """Order 2, a structural zero, a tiny probability, a fixed mean and text labels."""
    transition = [[[1, 0], [0.3, 0.7]], [[0.6, 0.4], [1e-300, 1]]]
    emission = {
        "y": jaxhmm.Normal([0.1, 3], [1, 0.7]),
        "mood": jaxhmm.Categorical([[0.2, 0.3, 0.5], [0.6, 0.3, 0.1]], MOODS),
    }
    return HMM(Chain(np.full((2, 2), 0.25), transition), emission).fix("y.mean[0]")


def panel():
    """Three firms over 20 days."""
    days = pd.bdate_range("2024-01-01", periods=20)
    index = pd.MultiIndex.from_product([["007", "7", "Müller"], days], names=["firm", "date"])
    y = 3 * (np.arange(60) // 7 % 2) + np.sin(np.arange(60.0) ** 2)
    return jaxhmm.Data.from_frame(pd.DataFrame({"y": y}, index), "y", "firm", "date")


_MEANS = [[0.0, 1, 2], [3, 4, 5]]
_LOGITS = [[[0, 0], [-np.inf, 0]], [[0.5, -1], [0, 0]]]
_EMISSIONS = {
    "regression": jaxhmm.Normal([0, 1], 2, [[0.3], [-0.2]], ["age"]),
    "full": jaxhmm.MultivariateNormal(_MEANS, [np.eye(3) + 0.3, np.eye(3) + 0.1]),
    "tied": jaxhmm.MultivariateNormal(_MEANS, np.eye(3) + 0.3),
    "diagonal": jaxhmm.MultivariateNormal(_MEANS, np.add(_MEANS, 1)),
    "student_t": jaxhmm.StudentT([0, 1], [1, 2], 5),
    "normal_mixture": jaxhmm.NormalMixture(TABLE, [[0, 1], [2, 3]], 1),
    "categorical_logit": jaxhmm.Categorical(None, [2, 5.5], [[[0, 0], [1, 2]]] * 2, ["age"]),
    "poisson": jaxhmm.Poisson([0, 3]),
    "negative_binomial": jaxhmm.NegativeBinomial([1, 3], 2),
    "gamma": jaxhmm.Gamma([1, 3], 2),
}
_CHAINS = {
    "order_0": Chain(1.0, [0.3, 0.7]),
    "stationary_mtd": Chain("stationary", jaxhmm.MixtureTransitions([0.7, 0.3], TABLE)),
    "by_time": Chain([0.4, 0.6], [TABLE, TABLE, TABLE[::-1]]),
    "logits": Chain(
        jaxhmm.LogitInitial([[0, 0], [1, 2]], ["age"]), jaxhmm.LogitTransitions(_LOGITS, ["age"])
    ),
}
MODELS = (
    {"hard": hard_model().with_pseudocounts({"transition": 0.5})}
    | {name: HMM(CHAIN, emission) for name, emission in _EMISSIONS.items()}
    | {name: HMM(chain, jaxhmm.Volatility([1, 2])) for name, chain in _CHAINS.items()}
)

_RATES = jaxhmm.RateTransitions([[0, 0.5], [0, 0]], [[[0], [0.3]], [[0], [0]]], ["age"])
_STAYS = jaxhmm.SemiMarkovChain([0.4, 0.6], 1 - np.eye(2), jaxhmm.Dwell([1, 3], 2, 12))
_TRACK = {
    "step": jaxhmm.ZeroMass(jaxhmm.Weibull([1, 2], 3), [0.1, 0]),
    "angle": jaxhmm.VonMises([3, 0], 2),
    "turn": jaxhmm.WrappedCauchy([3, 0], 0.5),
    "share": jaxhmm.Regressed(jaxhmm.Beta([0.2, 0.7], 5), {"concentration": ["age"]}),
    "hits": jaxhmm.Binomial([0.2, 0.7], "age"),
    "size": jaxhmm.LogNormal([0, 1], 1),
}
SINCE_VERSION_3 = {
    "track": HMM(Chain([0.4, 0.6], _RATES), _TRACK),
    "hamilton": HMM(CHAIN, jaxhmm.Autoregressive([0, 1], [0.5, 0.1], 1)).share("ar"),
    "double_chain": HMM(CHAIN, jaxhmm.DoubleChain([TABLE, TABLE[::-1]])).with_pseudocounts(
        {"transition": TABLE}
    ),
    "classes_of_stays": HMM(
        jaxhmm.LatentClasses([0.7, 0.3], [_STAYS] * 2),
        jaxhmm.ByClass([jaxhmm.Normal([0, 1], 1)] * 2),
    ),
}
