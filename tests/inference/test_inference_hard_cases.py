"""Inputs on which HMM libraries are known to fail, with their right answers."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from jaxhmm import inference
from tests.enumeration import enumerate_paths, log, random_problem

pytestmark = pytest.mark.parametrize("recursion", ["bartolucci", "factored", "parallel"])


def second_order_example(y):
    ones = np.array([[0.1, 0.8], [0.6, 0.3]])
    emissions = log([[0.8, 0.1], [0.2, 0.9]])[y]
    return log([[0.42, 0.18], [0.08, 0.32]]), log(np.stack([1 - ones, ones], -1)), emissions


def normal(y, means):
    return norm.logpdf(np.array(y, float)[:, None], means)


def test_second_order_example(recursion):
    problem = second_order_example([0, 1, 1, 0, 1])
    smoothed = inference.smooth(*problem, recursion=recursion)
    assert smoothed.log_likelihood == pytest.approx(-3.1956652856, abs=1e-9)
    assert list(inference.viterbi(*problem, recursion=recursion)) == [0, 1, 1, 0, 1]
    expected = [0.084701, 0.917399, 0.909970, 0.048444, 0.822633]
    assert_allclose(smoothed.marginals[:, 1], expected, atol=1e-6)
    expected = [0.076923, 0.697183, 0.834363, 0.057792, 0.822633]
    assert_allclose(
        inference.filter(*problem, recursion=recursion).marginals[:, 1], expected, atol=1e-6
    )
    ahead = inference.predict(*problem, 2, recursion=recursion)
    assert_allclose(ahead[:, 1], [0.664543, 0.336151], atol=1e-6)


def test_short_series_and_a_missing_value(recursion):
    value = partial(inference.log_likelihood, recursion=recursion)
    assert value(*second_order_example([0])) == pytest.approx(-0.6539264674, abs=1e-9)
    assert value(*second_order_example([0, 1])) == pytest.approx(-1.4819245921, abs=1e-9)
    problem = second_order_example([0, 1, 1, 0, 1])
    problem[2][2] = 0
    assert value(*problem) == pytest.approx(-2.8163884792, abs=1e-9)


def test_cycle_with_zeros(recursion):
    cycle = 0.8 * np.eye(3) + 0.2 * np.roll(np.eye(3), 1, 1)
    problem = log([1, 0, 0]), log(cycle), np.random.default_rng(0).normal(size=(6, 3))
    exact = enumerate_paths(*problem)
    gradient = jax.grad(partial(inference.log_likelihood, recursion=recursion), (0, 1, 2))(*problem)
    expected = (exact.initial, exact.transition_counts, exact.marginals)
    for found, right in zip(gradient, expected, strict=True):
        assert_allclose(found, right, rtol=1e-10)


def test_rare_switch_and_distant_observation(recursion):
    rare = log([[1 - 1e-10, 1e-10], [1e-10, 1 - 1e-10]])
    smooth = partial(inference.smooth, recursion=recursion)
    result = smooth(log([0.5, 0.5]), rare, normal([0, 0, 10, 10], [0, 10]))
    assert result.log_likelihood == pytest.approx(-27.3947522435, abs=1e-9)
    assert result.transition_counts[0, 1] == pytest.approx(1)
    result = smooth(log([1, 0]), rare, normal([50], [0, 50]))
    assert result.log_likelihood == pytest.approx(-1250.9189385, abs=1e-6)


@pytest.mark.parametrize(
    ("threes", "value", "time", "share"), [(500, -2085.8438614, -1, 1), (300, -2093.8740786, 0, 0)]
)
def test_a_state_that_underflows_and_returns(recursion, threes, value, time, share):
    y = [3] * threes + [0] * (800 - threes)
    problem = log([0.5, 0.5]), log([[0.99, 0.01], [0, 1]]), normal(y, [0, 3])
    result = inference.smooth(*problem, recursion=recursion)
    assert result.log_likelihood == pytest.approx(value, abs=1e-6)
    assert result.marginals[time, 1] == pytest.approx(share, abs=1e-9)
    filtered = inference.filter(*problem, recursion=recursion)
    assert filtered.log_likelihood == pytest.approx(value, abs=1e-6)


def test_one_impossible_unit(recursion):
    initial, transition, emissions = second_order_example([0, 1, 1, 0, 1])
    batch = np.stack([emissions] * 9)
    batch[1, 3] = -np.inf
    value = partial(inference.log_likelihood, initial, transition, recursion=recursion)
    values, gradients = jax.vmap(jax.value_and_grad(value))(batch)
    assert values[1] == -np.inf
    assert_allclose(np.delete(values, 1), -3.1956652856)
    assert np.isfinite(gradients).all()


@pytest.mark.parametrize("varying", [False, True])
def test_padding_may_hold_anything(recursion, varying):
    initial, transition, emissions = random_problem(np.random.default_rng(1), 2, 2, 40, 0, varying)
    lengths = np.array([1, 2, 5, 40])

    def value(initial, transition, emissions, length=None):
        return inference.log_likelihood(
            initial, transition, emissions, length=length, recursion=recursion
        )

    both = jax.value_and_grad(value, (0, 1, 2))
    batched = jax.jit(jax.vmap(both, (None, 0 if varying else None, 0, 0)))
    for filler in [0, np.nan, 1e30]:

        def padded(x, filler=filler):
            return np.stack([np.concatenate([x[:n], np.full_like(x[n:], filler)]) for n in lengths])

        moves = padded(transition) if varying else transition
        values, (first, counts, marginals) = batched(initial, moves, padded(emissions), lengths)
        for i, n in enumerate(lengths[:3]):
            alone = enumerate_paths(
                initial, transition[:n] if varying else transition, emissions[:n]
            )
            assert_allclose(values[i], alone.log_likelihood, atol=1e-10)
            assert_allclose(first[i], alone.initial, atol=1e-10)
            assert_allclose(counts[i][:n] if varying else counts[i], alone.transition_counts)
            assert_allclose(marginals[i], np.pad(alone.marginals, [(0, 40 - n), (0, 0)]))
        assert_allclose(values[3], inference.filter(initial, transition, emissions).log_likelihood)


def test_time_varying_moves_line_up(recursion):
    stay, flip, key = np.eye(2), 1 - np.eye(2), jax.random.key(0)
    problem = log([1, 0]), log([flip * np.nan, stay, flip, stay]), np.zeros((4, 2))
    for path in [
        inference.smooth(*problem, recursion=recursion).marginals.argmax(1),
        inference.viterbi(*problem, recursion=recursion),
        inference.sample_paths(key, *problem, recursion=recursion),
        inference.simulate(key, *problem[:2]),
    ]:
        assert list(path) == [0, 0, 1, 1]


def test_a_million_steps_in_float32(recursion):
    rng = np.random.default_rng(2)
    y = np.repeat(rng.integers(0, 2, 20_000) * 2, 50) + rng.normal(size=1_000_000)
    problem = log([0.5, 0.5]), log([[0.99, 0.01], [0.02, 0.98]]), normal(y, [0, 2])
    wide = inference.smooth(*problem)
    narrow = inference.smooth(*(x.astype(np.float32) for x in problem), recursion=recursion)
    assert narrow.marginals.dtype == np.float32
    assert_allclose(narrow.marginals.sum(1), 1, atol=1e-6)
    assert_allclose(narrow.log_likelihood, wide.log_likelihood, rtol=1e-6)
    assert_allclose(narrow.transition_counts, wide.transition_counts, rtol=1e-5)


@pytest.mark.parametrize(("dtype", "mask"), [("float64", -1e30), ("float32", -1e9)])
def test_a_huge_negative_mask_is_a_zero(recursion, dtype, mask):
    cycle = 0.8 * np.eye(3) + 0.2 * np.roll(np.eye(3), 1, 1)
    problem = log([1, 0, 0]), log(cycle), normal(np.array([0, 1, 1, 2, 0, 0.5]), [0, 1, 2])
    expected = enumerate_paths(*problem)
    masked = (np.maximum(x, mask).astype(dtype) for x in problem)
    found, atol = inference.smooth(*masked, recursion=recursion), 100 * np.finfo(dtype).eps
    assert_allclose(found.log_likelihood, expected.log_likelihood, 0, atol)
    assert_allclose(found.marginals, expected.marginals, 0, atol)


def test_a_forced_outlier_is_no_mask(recursion):
    moves = log([[0.5, 0.5, 0], [0.25, 0.5, 0.25], [0, 0.5, 0.5]])
    problem = log(np.ones(3) / 3), moves, normal([0, 2100], [0, 1000, 2100])
    found = inference.smooth(*(x.astype(np.float32) for x in problem), recursion=recursion)
    assert_allclose(found.log_likelihood, enumerate_paths(*problem).log_likelihood, 1e-6)
    assert_allclose(found.marginals, [[0, 1, 0], [0, 0, 1]], atol=1e-6)
