"""Viterbi at sizes where XLA compiles a loop's body in other ways."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxhmm import inference


@pytest.mark.parametrize(
    ("states", "order", "series", "rows"),
    # In the last two, a step is large enough for XLA to share it among threads.
    [(2, 1, 1, 32_769), (3, 3, 200, 8), (8, 4, 1, 20), (4, 1, 1, 10**6), (10, 1, 1, 10**6)],
)
def test_under_a_flat_chain_each_state_is_the_likeliest_for_its_row(states, order, series, rows):
    emissions = np.random.default_rng(0).normal(size=(series, rows, states))
    chain = np.zeros((states,) * order), np.zeros((states,) * (order + 1))
    paths = jax.vmap(lambda e: inference.viterbi(*chain, e))(emissions)
    assert_array_equal(paths, emissions.argmax(-1))
