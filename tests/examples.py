"""Models and data that several test files share, so that they also share compiled programs."""

import numpy as np
import pytest

import jaxhmm

also_in_parallel = pytest.mark.parametrize(
    "recursion", ["auto", pytest.param("parallel", marks=pytest.mark.slow)]
)
"""For the hard cases, which must also hold when time is cut into spans."""


def second_order_model():
    ones = np.array([[0.1, 0.8], [0.6, 0.3]])
    chain = jaxhmm.Chain([[0.42, 0.18], [0.08, 0.32]], np.stack([1 - ones, ones], -1))
    return jaxhmm.HMM(chain, jaxhmm.Categorical([[0.8, 0.2], [0.1, 0.9]]))


def normal_model(means=(0, 3), scale=1.0, stay=0.8):
    k = len(means)
    table = stay * np.eye(k) + (1 - stay) / k
    return jaxhmm.HMM(jaxhmm.Chain(np.full(k, 1 / k), table), jaxhmm.Normal(means, scale))


def regimes(shape=100, means=(0, 3), seed=0):
    """Normal draws around means that change about every fifth step."""
    rng = np.random.default_rng(seed)
    moves = (rng.random(shape) < 0.2) * rng.integers(1, len(means), shape)
    return np.array(means)[np.cumsum(moves, -1) % len(means)] + rng.normal(size=shape)
