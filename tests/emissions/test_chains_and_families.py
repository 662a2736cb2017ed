import jax.numpy as jnp
import numpy as np
import pytest
from jax import Array, random
from scipy import stats
from scipy.special import expit, softmax

import jaxhmm
from jaxhmm import HMM, Chain
from jaxhmm.emissions import FAMILIES, unwrapped
from tests import kit, paths
from tests.kit import Case

A = np.array
FIRST = Chain([0.6, 0.4], [[0.8, 0.2], [0.3, 0.7]])
JOINT = A([[0.4, 0.2], [0.1, 0.3]])
TABLE = A([[[0.85, 0.15], [0.4, 0.6]], [[0.65, 0.35], [0.2, 0.8]]])
SECOND = Chain(JOINT, TABLE)
MEANS = A([[0.0, 1.0], [3.0, 4.0]])
FULL = A([[[1.0, 0.5], [0.5, 2.0]], [[1.5, -0.4], [-0.4, 0.8]]])
SHARES = A([[0.8, 0.15, 0.05], [0.05, 0.15, 0.8]])
SLOPES = A([[[0, 0], [-1.5, 0.5], [-2.5, -0.5]], [[0, 0], [1.0, -0.5], [2.5, 0.7]]])


def items(function):
    return lambda y, x: np.where(np.isnan(y), 0, function(y, x[..., None])).sum(-1)


def column(*values):
    return A(values, float)[:, None]


def categorical(y, shares):
    chosen = np.nan_to_num(y).astype(int) == np.arange(shares.shape[-1])
    return np.log((chosen * shares).sum(-1, keepdims=True))


def multivariate(covariances):
    def log_density(row, mean, covariance):
        seen = ~np.isnan(row)
        if not seen.any():
            return 0.0
        return stats.multivariate_normal.logpdf(row[seen], mean[seen], covariance[seen][:, seen])

    return lambda y, x: A(
        [[log_density(r[0], *p) for p in zip(MEANS, covariances, strict=True)] for r in y]
    )


class Logistic(jaxhmm.Emission):
    location: Array
    log_scale: Array

    def log_density(self, y, covariates):
        z = (y - self.location) * jnp.exp(-self.log_scale)
        return -z - self.log_scale - 2 * jnp.logaddexp(0, -z)

    def sample(self, key, covariates):
        return (self.location + jnp.exp(self.log_scale) * random.logistic(key, (2,)))[:, None]


def family(emission, count, log_items, name, chain=FIRST, **options):
    count += 3 if chain is FIRST else 7
    return Case(HMM(chain, emission), count, log_items, None, {"emission": name, **options})


def mvn(covariance, count, matrices, structure):
    emission = jaxhmm.MultivariateNormal(MEANS, covariance, structure)
    options = {"covariance": structure}
    return family(
        emission, count, multivariate(matrices), "multivariate_normal", emission_options=options
    )


def chain(chain, count, tables=None, **options):
    log_items = items(lambda y, x: stats.norm.logpdf(y, column(0, 3), column(1, 0.8)))
    return Case(HMM(chain, jaxhmm.Normal([0, 3], [1, 0.8])), count + 4, log_items, tables, options)


def logit(coefficients, x, axis=-1):
    return softmax(coefficients[..., 0] + np.multiply.outer(x, coefficients[..., 1]), axis)


def long_run(table):
    window = np.full(table.shape[:-1], 1 / table[..., 0].size)
    for _ in range(2000):
        window = (window[..., None] * table).sum(0)
    return window


MOVES = A(
    [
        [[[0, 0], [-1.5, 0.8]], [[-0.5, 0.4], [0, 0]]],
        [[[0, 0], [-0.6, 0.3]], [[-1.4, -0.7], [0, 0]]],
    ]
)
STARTS = A([[[0, 0], [-0.5, 0.5]], [[-1, -0.4], [0.2, 0.8]]])
BY_TIME = A([[[0.8 - 0.1 * t, 0.2 + 0.1 * t], [0.25, 0.75]] for t in range(kit.ROWS)])
LAG = A([[0.9, 0.1], [0.15, 0.85]])
MIXED = 0.6 * LAG[None] + 0.4 * LAG[:, None]

CASES = {
    "volatility": family(
        jaxhmm.Volatility([0.5, 3.0]),
        2,
        items(lambda y, x: stats.norm.logpdf(y, 0, column(0.5, 3))),
        "volatility",
    ),
    "normal regression": family(
        jaxhmm.Normal(MEANS, 1.0, MEANS[..., None] - 1, ["x"]),
        12,
        items(lambda y, x: stats.norm.logpdf(y, MEANS + (MEANS - 1) * x)),
        "normal",
        SECOND,
        emission_covariates=["x"],
    ),
    "full covariance": mvn(FULL, 10, FULL, "full"),
    "tied covariance": mvn(FULL[0], 7, FULL[[0, 0]], "tied"),
    "diagonal covariance": mvn(MEANS + 0.5, 8, [np.diag(v) for v in MEANS + 0.5], "diagonal"),
    "student t": family(
        jaxhmm.StudentT([0, 5], [1, 0.7], [3, 5]),
        6,
        items(lambda y, x: stats.t.logpdf(y, column(3, 5), column(0, 5), column(1, 0.7))),
        "student_t",
    ),
    "normal mixture": family(
        jaxhmm.NormalMixture([[0.4, 0.6], [0.7, 0.3]], [[0, 3], [7, 10]], 0.7),
        10,
        items(
            lambda y, x: np.log(
                (A([[0.4, 0.6], [0.7, 0.3]]) * stats.norm.pdf(y, [[0, 3], [7, 10]], 0.7)).sum(
                    -1, keepdims=True
                )
            )
        ),
        "normal_mixture",
    ),
    "categorical regression": family(
        jaxhmm.Categorical(coefficients=SLOPES, covariates=["x"]),
        8,
        items(lambda y, x: categorical(y, logit(SLOPES, x[:, 0, 0]))),
        "categorical",
        emission_covariates=["x"],
    ),
    "poisson regression": family(
        jaxhmm.Poisson([1, 8], [[0.5], [-0.2]], ["x"]),
        4,
        items(lambda y, x: stats.poisson.logpmf(y, column(1, 8) * np.exp(column(0.5, -0.2) * x))),
        "poisson",
        emission_covariates=["x"],
    ),
    "negative binomial": family(
        jaxhmm.NegativeBinomial([2, 20], [3, 6]),
        4,
        items(lambda y, x: stats.nbinom.logpmf(y, column(3, 6), column(3 / 5, 6 / 26))),
        "negative_binomial",
    ),
    "gamma": family(
        jaxhmm.Gamma([2, 9], [0.5, 1]),
        4,
        items(lambda y, x: stats.gamma.logpdf(y, column(2, 9), scale=column(0.5, 1))),
        "gamma",
    ),
    "categorical and poisson": family(
        {"y0": jaxhmm.Categorical(SHARES), "y1": jaxhmm.Poisson([1, 5])},
        6,
        items(
            lambda y, x: np.concatenate(
                [categorical(y[..., :1], SHARES), stats.poisson.logpmf(y[..., 1:], column(1, 5))],
                -1,
            )
        ),
        {"y0": "categorical", "y1": "poisson"},
        SECOND,
    ),
    "a user's family": family(
        Logistic(A([0.0, 5.0]), A([-0.5, 0.0])),
        4,
        items(lambda y, x: stats.logistic.logpdf(y, column(0, 5), np.exp(column(-0.5, 0)))),
        Logistic,
    ),
    "order 0": chain(Chain(1.0, [0.6, 0.4]), 1),
    "by time": chain(
        Chain([0.6, 0.4], BY_TIME),
        11,
        lambda x: ([0.6, 0.4], BY_TIME[: len(x)]),
        transition="by_time",
    ),
    "stationary": chain(
        Chain("stationary", TABLE), 4, lambda x: (long_run(TABLE), TABLE), initial="stationary"
    ),
    "mtd": chain(
        Chain(JOINT, jaxhmm.MixtureTransitions([0.6, 0.4], LAG)),
        6,
        lambda x: (JOINT, MIXED),
        transition="mtd",
    ),
    "covariates in the chain": chain(
        Chain(jaxhmm.LogitInitial(STARTS, ["x"]), jaxhmm.LogitTransitions(MOVES, ["x"])),
        14,
        lambda x: (logit(STARTS, x[0], None), logit(MOVES, x)),
        initial_covariates=["x"],
        transition_covariates=["x"],
    ),
}


AR, SYMBOLS = A([[0.5], [0.5]]), A([[[0.9, 0.1], [0.75, 0.25]], [[0.2, 0.8], [0.05, 0.95]]])
RATES, RATE_SLOPES = A([[0, 0.4], [0.6, 0]]), A([[0, 0.5], [-0.4, 0]])
OTHER = [0.3, 0.7], [[0.2, 0.8], [0.75, 0.25]]
STAYS = A([0.6, 0.4]), 1 - np.eye(2)
NORMAL = jaxhmm.Normal([0, 3], [1, 0.8])


def first(every):
    return paths.markov(every, FIRST.initial, FIRST.transition)


def normal(every, y):
    return paths.independent(every, stats.norm.logpdf(y[:, None], [0, 3], [1, 0.8]))


def with_zeros(y, mass, density):
    return np.log(np.where(y == 0, mass, 0) + (1 - mass) * density)


def structured(chain, emission, count, scores, options, **more):
    return Case(
        HMM(chain, emission).share(*options.get("shared", ())),
        count,
        None,
        None,
        options,
        scores,
        **more,
    )


CASES |= {
    "weibull": family(
        jaxhmm.Weibull([1.5, 5], [1, 6]),
        4,
        items(lambda y, x: stats.weibull_min.logpdf(y, column(1.5, 5), scale=column(1, 6))),
        "weibull",
    ),
    "lognormal": family(
        jaxhmm.LogNormal([0, 2], [0.6, 0.4]),
        4,
        items(lambda y, x: stats.lognorm.logpdf(y, column(0.6, 0.4), scale=np.exp(column(0, 2)))),
        "lognormal",
    ),
    "beta": family(
        jaxhmm.Beta([0.2, 0.75], [10, 12]),
        4,
        items(lambda y, x: stats.beta.logpdf(y, column(2, 9), column(8, 3))),
        "beta",
    ),
    "binomial": family(
        jaxhmm.Binomial([0.2, 0.7], 9),
        2,
        items(lambda y, x: stats.binom.logpmf(y, 9, column(0.2, 0.7))),
        "binomial",
        emission_options={"trials": 9},
    ),
    "von mises": family(
        jaxhmm.VonMises([-2.8, 0.3], [3, 5]),
        4,
        items(lambda y, x: stats.vonmises.logpdf(y, column(3, 5), column(-2.8, 0.3))),
        "von_mises",
    ),
    "wrapped cauchy": family(
        jaxhmm.WrappedCauchy([-2.8, 0.3], [0.7, 0.8]),
        4,
        items(
            lambda y, x: stats.wrapcauchy.logpdf(
                (y - column(-2.8, 0.3)) % (2 * np.pi), column(0.7, 0.8)
            )
        ),
        "wrapped_cauchy",
    ),
    "gamma with zeros": family(
        jaxhmm.ZeroMass(jaxhmm.Gamma([2, 9], [0.5, 1]), [0.3, 0.05]),
        6,
        items(
            lambda y, x: with_zeros(
                y, column(0.3, 0.05), stats.gamma.pdf(y, column(2, 9), scale=column(0.5, 1))
            )
        ),
        "gamma",
        emission_options={"zero_mass": True},
    ),
    "zero-inflated poisson": family(
        jaxhmm.ZeroMass(jaxhmm.Poisson([2, 12]), [0.3, 0.1]),
        4,
        items(lambda y, x: with_zeros(y, column(0.3, 0.1), stats.poisson.pmf(y, column(2, 12)))),
        "poisson",
        emission_options={"zero_mass": True},
    ),
    "regressed multivariate normal": family(
        jaxhmm.Regressed(
            jaxhmm.MultivariateNormal(MEANS, FULL[[0, 0]]),
            {"mean": ["x"]},
            {"mean": np.full((2, 2, 1), 0.5)},
        ),
        14,
        lambda y, x: multivariate(FULL[[0, 0]])(y - 0.5 * x[..., None], x),
        "multivariate_normal",
        emission_covariates=["x"],
    ),
    "second order, shared and regressed t": structured(
        SECOND,
        jaxhmm.Regressed(
            jaxhmm.StudentT([0, 5], [1, 0.7], 5),
            {"mean": ["x"], "scale": ["x"]},
            {"mean": [[1], [-0.5]], "scale": [[0.3], [0.3]]},
        ),
        15,
        lambda every, y, x: (
            paths.markov(every, JOINT, TABLE)
            + paths.independent(
                every,
                stats.t.logpdf(
                    y[:, None],
                    5,
                    [0, 5] + x[:, None] * [1, -0.5],
                    np.exp(0.3 * x[:, None]) * [1, 0.7],
                ),
            )
        ),
        {
            "emission": "student_t",
            "emission_covariates": {"mean": ["x"], "scale": ["x"]},
            "shared": ["df", "scale_coefficients"],
        },
    ),
    "autoregression, varying transitions, stationary": structured(
        Chain("stationary", jaxhmm.LogitTransitions(MOVES[1], ["x"])),
        jaxhmm.Autoregressive([0, 4], AR, [1, 0.7]),
        9,
        lambda every, y, x: (
            paths.markov(every, long_run(logit(MOVES[1], x[0])), logit(MOVES[1], x))
            + paths.hamilton(every, y, [0, 4], AR, [1, 0.7])
        ),
        {
            "emission": "autoregressive",
            "shared": ["ar"],
            "initial": "stationary",
            "transition_covariates": ["x"],
        },
    ),
    "double chain": structured(
        Chain("stationary", LAG),
        jaxhmm.DoubleChain(SYMBOLS),
        6,
        lambda every, y, x: (
            paths.markov(every, long_run(LAG), LAG) + paths.double_chain(every, y, SYMBOLS)
        ),
        {"emission": "categorical", "emission_options": {"lags": 1}, "initial": "stationary"},
    ),
    "continuous time": structured(
        Chain([0.6, 0.4], jaxhmm.RateTransitions(RATES)),
        NORMAL,
        7,
        lambda every, y, x: paths.continuous(every, [0.6, 0.4], RATES, x) + normal(every, y),
        {"transition": "continuous"},
        draw_x=lambda rng, shape: rng.exponential(size=shape),
        name="time_elapsed",
    ),
    "covariates on rates": structured(
        Chain([0.6, 0.4], jaxhmm.RateTransitions(RATES, RATE_SLOPES[..., None], ["x"])),
        NORMAL,
        9,
        lambda every, y, x: (
            normal(every, y)
            + paths.continuous(
                every, [0.6, 0.4], RATES * np.exp(x[:, None, None] * RATE_SLOPES), np.ones(len(x))
            )
        ),
        {"transition": "continuous", "transition_covariates": ["x"]},
    ),
    "semi-markov with a shared scale": structured(
        jaxhmm.SemiMarkovChain(*STAYS, jaxhmm.Dwell([1, 2], [2, 3], 8)),
        jaxhmm.Normal([0, 3], 0.8),
        8,
        lambda every, y, x: (
            paths.semi_markov(every, *STAYS, [stats.nbinom(2, 2 / 3), stats.nbinom(3, 3 / 5)])
            + paths.independent(every, stats.norm.logpdf(y[:, None], [0, 3], 0.8))
        ),
        {"dwell": "negative_binomial", "shared": ["scale"]},
    ),
    "classes with covariates": structured(
        jaxhmm.LatentClasses(None, [FIRST, Chain(*OTHER)], [[0, 0], [-0.6, 1]], ["x"]),
        NORMAL,
        12,
        lambda every, y, x: (
            normal(every, y)
            + np.logaddexp(
                np.log(expit(0.6 - x[0])) + first(every),
                np.log(expit(x[0] - 0.6)) + paths.markov(every, *OTHER),
            )
        ),
        {"classes": 2, "class_covariates": ["x"]},
    ),
}
QUICK = ("volatility", "order 0")
BATCHED = [name for name, case in CASES.items() if case.scores and "classes" not in name]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in CASES]
)
def test_kit(name, tmp_path):
    kit.check_results(CASES[name], kit.check(CASES[name]), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("name", BATCHED)
def test_batches(name):
    kit.check_batches(CASES[name])


def test_every_family_has_a_case():
    tested = {type(unwrapped(case.model.emission)) for case in CASES.values()}
    assert set(FAMILIES.values()) <= tested
