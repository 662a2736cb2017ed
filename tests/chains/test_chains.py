"""What a chain says of itself, against linear algebra. `tests/kit.py` checks how each is fitted."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special

import jaxhmm
from jaxhmm import Chain

SEEDS = range(5)
UNIFORM = np.full(3, 1 / 3)


def long_run(table):
    return np.linalg.matrix_power(table, 2**12)[0]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_first_order_chain_has_the_shares_and_stays_of_its_table(seed):
    table = np.random.default_rng(seed).dirichlet(np.ones(3), 3)
    chain = Chain("stationary", table)
    assert_allclose(chain.initial, long_run(table))
    assert_allclose(chain.stationary(), long_run(table))
    assert_allclose(chain.durations(), 1 / (1 - np.diag(table)))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_second_order_chain_is_a_first_order_chain_on_pairs(seed):
    table = np.random.default_rng(seed).dirichlet(np.ones(3), (3, 3))
    pairs = long_run(np.einsum("abc,bd->abdc", table, np.eye(3)).reshape(9, 9)).reshape(3, 3)
    chain, shares = Chain("stationary", table), pairs.sum(0)
    assert_allclose(chain.initial, pairs)
    assert_allclose(chain.stationary(), shares)
    # A mean stay is the share of time in a state, over the rate at which it is entered.
    assert_allclose(chain.durations(), shares / (shares - np.diag(pairs)))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_mixture_transition_distribution_weighs_the_latest_state_first(seed):
    rng = np.random.default_rng(seed)
    weights, table = rng.dirichlet(np.ones(2)), rng.dirichlet(np.ones(3), 3)
    chain = Chain(np.outer(UNIFORM, UNIFORM), jaxhmm.MixtureTransitions(weights, table))
    assert_allclose(chain.transition, weights[0] * table[None] + weights[1] * table[:, None])


@pytest.mark.parametrize("seed", SEEDS)
def test_logit_transitions_are_a_softmax_of_the_covariates(seed):
    coefficients = np.random.default_rng(seed).normal(size=(3, 3, 2))
    coefficients[range(3), range(3)] = 0  # Staying is the baseline.
    chain = Chain(UNIFORM, jaxhmm.LogitTransitions(coefficients, ["x"]))
    table = special.softmax(coefficients @ [1, 0.7], axis=1)
    assert_allclose(chain.transition_at({"x": 0.7}), table)
    assert_allclose(chain.stationary({"x": 0.7}), long_run(table))


@pytest.mark.parametrize("seed", SEEDS)
def test_rates_give_the_exponential_of_their_generator(seed):
    rates = np.random.default_rng(seed).exponential(size=(3, 3)) * (1 - np.eye(3))
    chain, generator = Chain(UNIFORM, jaxhmm.RateTransitions(rates)), rates - np.diag(rates.sum(1))
    for interval in (1e-3, 1.0, 40.0):
        assert_allclose(chain.transition_at(interval=interval), linalg.expm(interval * generator))
    assert_allclose(chain.stationary(), long_run(linalg.expm(generator)))
    assert_allclose(chain.durations(), 1 / rates.sum(1))
