"""Converted models score data as hmmlearn does."""

import numpy as np
import pytest
from hmmlearn import hmm, vhmm
from numpy.testing import assert_allclose

import jaxhmm

RNG = np.random.default_rng(0)
STATES = np.cumsum(RNG.random(80) < 0.2) % 2
REAL = 3.0 * STATES[:, None] + RNG.normal(size=(80, 2)) @ [[1, 0.5], [0, 2]]
COUNTS = RNG.poisson(1 + 4 * STATES[:, None], (80, 2))
COVARIANCES = ["spherical", "diag", "full", "tied"]
SHORT = {"n_iter": 3, "random_state": 0}


def assert_same_likelihood(peer, y):
    found = jaxhmm.from_hmmlearn(peer).log_likelihood(y)
    assert float(found) == pytest.approx(peer.score(y), abs=1e-8)


@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.parametrize("covariance", COVARIANCES)
def test_gaussian(covariance, width):
    """With as many states as columns, a tied matrix has the shape of the diagonal ones."""
    y = REAL[:, :width]
    assert_same_likelihood(hmm.GaussianHMM(2, covariance, **SHORT).fit(y), y)


@pytest.mark.parametrize(("components", "width"), [(3, 1), (1, 2)])
@pytest.mark.parametrize("covariance", COVARIANCES)
def test_mixture(covariance, components, width):
    y = REAL[:, :width]
    assert_same_likelihood(hmm.GMMHMM(2, components, covariance_type=covariance, **SHORT).fit(y), y)


@pytest.mark.parametrize(
    ("family", "y"),
    [
        (hmm.CategoricalHMM, COUNTS[:, :1]),
        (hmm.PoissonHMM, COUNTS[:, :1]),
        (hmm.PoissonHMM, COUNTS),
        (vhmm.VariationalCategoricalHMM, COUNTS[:, :1]),
        (vhmm.VariationalGaussianHMM, REAL),
    ],
)
def test_other_families(family, y):
    assert_same_likelihood(family(2, **SHORT).fit(y), y)


def test_a_model_set_by_hand_is_converted_and_left_as_it_was():
    peer = hmm.GaussianHMM(2, "spherical")
    peer.startprob_, peer.transmat_ = [0.3, 0.7], [[0.9, 0.1], [0.2, 0.8]]
    peer.means_, peer.covars_ = np.array([[0.0, 0], [3, 3]]), [1.0, 4.0]
    assert_allclose(jaxhmm.from_hmmlearn(peer).emission.scale, [[1, 1], [2, 2]])
    assert not hasattr(peer, "n_features")
    assert_same_likelihood(peer, REAL)


@pytest.mark.slow
def test_a_zero_stays_exact_but_is_held_only_on_request():
    peer = hmm.CategoricalHMM(2)
    peer.startprob_, peer.transmat_ = np.array([1.0, 0]), np.array([[0.9, 0.1], [0, 1]])
    peer.emissionprob_ = np.array([[1.0, 0], [0.2, 0.8]])
    free, held = jaxhmm.from_hmmlearn(peer), jaxhmm.from_hmmlearn(peer, structural_zeros=True)
    assert (free.n_parameters, held.n_parameters) == (5, 2)
    assert free.chain.transition[1, 0] == 0 and free.log_likelihood(np.array([1, 0])) == -np.inf
    assert_same_likelihood(peer, STATES[:, None])
    fits = [jaxhmm.fit(STATES, start=model, starts=4) for model in (free, held)]
    assert fits[0].model.chain.transition[1, 0] > 0.05 and fits[1].model.chain.transition[1, 0] == 0


@pytest.mark.parametrize(
    ("peer", "message"),
    [
        (lambda: hmm.GaussianHMM(2), "GaussianHMM is not a fitted model"),
        (lambda: hmm.GMMHMM(2, 2, **SHORT).fit(REAL), "for one response, and this one has 2"),
        (lambda: hmm.MultinomialHMM(2, **SHORT).fit(COUNTS), "no family .* MultinomialHMM"),
    ],
)
def test_what_cannot_be_expressed_is_refused(peer, message):
    with pytest.raises(ValueError, match=message):
        jaxhmm.from_hmmlearn(peer())
