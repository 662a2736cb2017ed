"""Any change to a model's unconstrained leaves leaves it valid, and keeps what was declared."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhmm
from jaxhmm import HMM, Chain

SEEDS = range(5)
TABLE = np.array([[0.7, 0.3, 0], [0.2, 0.5, 0.3], [0.1, 0.1, 0.8]])
CHAIN = Chain([0.2, 0.3, 0.5], TABLE)


def disturbed(model, seed):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda leaf: leaf + rng.normal(0, 2, leaf.shape), model)


@pytest.mark.parametrize("seed", SEEDS)
def test_probabilities_keep_their_sum_their_zeros_and_their_held_values(seed):
    model = HMM(CHAIN, jaxhmm.Normal([0, 1, 2], 1)).fix("transition[1,1]")
    table = disturbed(model, seed).chain.transition
    assert_allclose(table.sum(1), 1)
    assert (table[0, 2], table[1, 1]) == (0, 0.5) and table[TABLE > 0].min() > 0
    assert not np.allclose(table[1], TABLE[1])
    assert model.n_parameters == 2 + (1 + 1 + 2) + 6


@pytest.mark.parametrize("seed", SEEDS)
def test_a_shared_scale_stays_equal_and_counts_once(seed):
    model = HMM(CHAIN, jaxhmm.Normal([0, 1, 2], 1)).share("scale")
    scale = disturbed(model, seed).emission.scale
    assert scale.min() == scale.max() > 0 and scale[0] != 1
    assert model.n_parameters == 2 + 5 + 3 + 1


@pytest.mark.parametrize("seed", SEEDS)
def test_a_covariance_is_recovered_and_stays_positive_definite(seed):
    roots = np.random.default_rng(seed).normal(size=(3, 2, 4))
    covariance = roots @ roots.swapaxes(1, 2)
    family = jaxhmm.MultivariateNormal(np.zeros((3, 2)), covariance)
    assert_allclose(family.covariance, covariance)
    moved = disturbed(family, seed).covariance
    assert_allclose(moved, moved.swapaxes(1, 2))
    assert np.linalg.eigvalsh(moved).min() > 0


@pytest.mark.parametrize("seed", SEEDS)
def test_a_mean_of_proportions_and_an_angle_stay_in_their_ranges(seed):
    mean = disturbed(jaxhmm.Beta([0.01, 0.5, 0.99], 5), seed).mean
    assert mean.min() > 0 and mean.max() < 1
    assert abs(disturbed(jaxhmm.VonMises([3, 0, -3], 2), seed).mean).max() <= np.pi
