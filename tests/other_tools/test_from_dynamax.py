"""Converted models score data as dynamax does."""

import jax
import numpy as np
import pytest
from dynamax import hidden_markov_model as peers

import jaxhmm

pytestmark = pytest.mark.usefixtures("default_promotion")

RNG = np.random.default_rng(0)
REAL, INPUTS = RNG.normal(size=(2, 12, 2))
CODES = RNG.integers(3, size=(12, 2))


def parameters(peer):
    """Of the peer's own form, with values that differ between all states and responses."""
    rng = np.random.default_rng(1)

    def value(path, like):
        name, x = path[-1].name, rng.uniform(0.2, 0.9, like.shape)
        if name in ("cov", "covs"):
            return x @ x.mT + np.eye(x.shape[-1])
        sums_to_1 = path[0].name != "emissions" or (name, type(peer)) in {
            ("probs", peers.CategoricalHMM),
            ("weights", peers.GaussianMixtureHMM),
            ("weights", peers.DiagonalGaussianMixtureHMM),
        }
        return x / x.sum(-1, keepdims=True) if sums_to_1 else x

    form = jax.eval_shape(lambda: peer.initialize(jax.random.PRNGKey(0))[0])
    return jax.tree.map_with_path(value, form)


def assert_same_likelihood(peer, params, y, inputs=None):
    found = jaxhmm.from_dynamax(params).log_likelihood(jaxhmm.Data.series(y, inputs))
    expected = jax.jit(peer.marginal_log_prob)(params, y, inputs)
    assert float(found) == pytest.approx(float(expected), abs=1e-8)


CASES = [
    ("GaussianHMM", (2,), REAL, None),
    ("GaussianHMM", (1,), REAL[:, :1], None),
    ("DiagonalGaussianHMM", (2,), REAL, None),
    ("SphericalGaussianHMM", (2,), REAL, None),
    ("SharedCovarianceGaussianHMM", (2,), REAL, None),
    ("LowRankGaussianHMM", (2, 1), REAL, None),
    ("GaussianMixtureHMM", (3, 1), REAL[:, :1], None),
    ("DiagonalGaussianMixtureHMM", (3, 1), REAL[:, :1], None),
    ("CategoricalHMM", (1, 3), CODES[:, :1], None),
    ("CategoricalHMM", (2, 3), CODES, None),
    ("BernoulliHMM", (2,), CODES % 2, None),
    ("PoissonHMM", (2,), CODES * 1.0, None),
    ("GammaHMM", (), abs(REAL[:, 0]), None),
    ("LinearRegressionHMM", (2, 1), REAL[:, :1], INPUTS),
    ("LogisticRegressionHMM", (2,), CODES[:, 0] % 2, INPUTS),
    ("CategoricalRegressionHMM", (3, 2), CODES[:, 0], INPUTS),
]


@pytest.mark.parametrize(("name", "sizes", "y", "inputs"), CASES, ids=[c[0] for c in CASES])
def test_the_likelihoods_are_equal(name, sizes, y, inputs):
    peer = getattr(peers, name)(2, *sizes)
    assert_same_likelihood(peer, parameters(peer), y, inputs)


def test_an_autoregression_takes_its_lags_as_covariates():
    peer, y = peers.LinearAutoregressiveHMM(2, 1, num_lags=2), REAL[:, :1]
    assert_same_likelihood(peer, parameters(peer), y, peer.compute_inputs(y))


def test_a_regression_of_several_responses_needs_diagonal_covariances():
    params = parameters(peer := peers.LinearRegressionHMM(2, 2, 2))
    with pytest.raises(ValueError, match="not diagonal"):
        jaxhmm.from_dynamax(params)
    diagonal = params.emissions._replace(covs=params.emissions.covs * np.eye(2))
    assert_same_likelihood(peer, params._replace(emissions=diagonal), REAL, INPUTS)


def test_float32_parameters_with_a_certain_outcome():
    params = parameters(peers.BernoulliHMM(2, 1))
    params = params._replace(emissions=params.emissions._replace(probs=np.array([[1.0], [0.3]])))
    params = jax.tree.map(np.float32, params)
    assert jaxhmm.from_dynamax(params).n_parameters == 5
    assert jaxhmm.from_dynamax(params, structural_zeros=True).n_parameters == 4


def test_what_cannot_be_expressed_is_refused():
    peer = peers.MultinomialHMM(2, 1, 3, 5)
    with pytest.raises(ValueError, match=r"no family .*Multinomial"):
        jaxhmm.from_dynamax(parameters(peer))
    with pytest.raises(ValueError, match="first result of initialize"):
        jaxhmm.from_dynamax(peer)
    stack = jax.tree.map(lambda x: np.stack([x, x]), parameters(peers.PoissonHMM(2, 1)))
    with pytest.raises(ValueError, match="one model has"):
        jaxhmm.from_dynamax(stack)
