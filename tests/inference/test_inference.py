"""Every recursion against path enumeration, and under every transformation."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose

from jaxhmm import inference
from jaxhmm._tracing import numpy_rules
from jaxhmm.inference import _factored
from tests.enumeration import enumerate_paths, random_problem

RECURSIONS = ["bartolucci", "factored", "parallel"]


def assert_same_posterior(found, expected):
    for name in inference.Posterior._fields:
        assert_allclose(getattr(found, name), getattr(expected, name), 0, 1e-10, err_msg=name)
    assert np.array_equal(found.marginals == 0, expected.marginals == 0)
    assert np.array_equal(found.transition_counts == 0, expected.transition_counts == 0)


@pytest.mark.parametrize("recursion", RECURSIONS)
@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("h", range(4))
def test_smoothing_equals_enumeration(recursion, varying, h):
    rng = np.random.default_rng(h)
    for zeros in [0, 0.3, 0.6, 0.9] * 4:
        problem = random_problem(rng, 3, h, 6, zeros, varying)
        found = inference.smooth(*problem, recursion=recursion)
        assert_same_posterior(found, enumerate_paths(*problem))


@pytest.mark.parametrize("recursion", RECURSIONS)
@pytest.mark.parametrize(("k", "h", "rows"), [(1, 2, 4), (2, 3, 2), (2, 2, 2), (12, 1, 3)])
def test_edge_shapes(recursion, k, h, rows):
    problem = random_problem(np.random.default_rng(0), k, h, rows)
    found = inference.smooth(*problem, recursion=recursion)
    assert_same_posterior(found, enumerate_paths(*problem))


@pytest.mark.parametrize("h", range(4))
def test_filter_viterbi_and_prediction_equal_enumeration(h):
    rng = np.random.default_rng(h)
    for zeros in [0, 0.3] * 3:
        initial, transition, emissions = random_problem(rng, 3, h, 5, zeros)
        filtered = inference.filter(initial, transition, emissions)
        for t in range(1, 6):
            exact = enumerate_paths(initial, transition, emissions[:t])
            assert_allclose(filtered.marginals[t - 1], exact.marginals[-1], atol=1e-10)
            path = np.asarray(inference.viterbi(initial, transition, emissions, length=t))
            if exact.log_likelihood == -np.inf:
                assert (path == -1).all()
                continue
            assert exact.path_probabilities[tuple(path[:t])] == exact.path_probabilities.max()
            assert (path[t:] == -1).all()
            longer = enumerate_paths(initial, transition, np.pad(emissions[:t], [(0, 2), (0, 0)]))
            ahead = inference.predict(initial, transition, emissions, 2, length=t)
            assert_allclose(ahead, longer.marginals[t:], atol=1e-10)
        assert_allclose(filtered.log_likelihood, exact.log_likelihood, atol=1e-10)


def test_plug_in_prediction_reads_the_row_of_the_decoded_history():
    problem = random_problem(np.random.default_rng(1), 3, 2, 6)
    decoded = enumerate_paths(*problem).marginals.argmax(1)
    found = inference.predict(*problem, plug_in=True)
    assert_allclose(found[0], np.exp(problem[1][tuple(decoded[-2:])]))


@pytest.mark.parametrize("recursion", RECURSIONS)
def test_conditionals_multiply_to_the_posterior_of_each_path(recursion):
    problem = random_problem(np.random.default_rng(3), 2, 2, 5, zeros=0.3)
    q = np.asarray(inference.posterior_transitions(*problem, recursion=recursion))
    for path, expected in np.ndenumerate(enumerate_paths(*problem).path_probabilities):
        padded = (0, 0, *path)
        assert np.prod([q[t][padded[t : t + 3]] for t in range(5)]) == pytest.approx(expected)


def test_sampled_paths_follow_the_posterior_and_simulated_ones_the_prior():
    initial, transition, emissions = random_problem(np.random.default_rng(3), 2, 2, 4, zeros=0.3)
    key, draws = jax.random.key(0), 40_000
    sampled = inference.sample_paths(key, initial, transition, emissions, draws=draws)
    simulated = jax.vmap(lambda key: inference.simulate(key, initial, transition, 4))(
        jax.random.split(key, draws)
    )
    for paths, seen in [(sampled, emissions), (simulated, np.zeros((4, 2)))]:
        expected = enumerate_paths(initial, transition, seen).path_probabilities
        shares = np.zeros_like(expected)
        np.add.at(shares, tuple(np.asarray(paths).T), 1 / draws)
        assert_allclose(shares, expected, atol=0.01)
        assert not shares[expected == 0].any()


@pytest.mark.slow
@pytest.mark.parametrize("recursion", RECURSIONS)
@pytest.mark.parametrize(("h", "varying"), [(0, False), (1, True), (2, False)])
def test_derivatives_equal_finite_differences(recursion, h, varying):
    rng = np.random.default_rng(4)
    problem = random_problem(rng, 2, h, 5, 0.2, varying)
    directions = [[rng.normal(size=x.shape) for x in problem] for _ in range(2)]

    def moved(step):
        return [x + step[0] * u + step[1] * v for x, u, v in zip(problem, *directions, strict=True)]

    def value(step):
        return inference.log_likelihood(*moved(step), recursion=recursion)

    def marginal(step):
        return inference.smooth(*moved(step), recursion=recursion).marginals[2, 0]

    def slope(f, at=(0, 0), e=1e-4):
        return np.array([f(at + d) - f(at - d) for d in e * np.eye(2)]) / (2 * e)

    def exact(step):
        return enumerate_paths(*moved(step)).log_likelihood

    zero = np.zeros(2)
    assert_allclose(jax.jit(jax.grad(value))(zero), slope(exact), atol=1e-6)
    assert_allclose(jax.jvp(value, (zero,), (np.ones(2),))[1], slope(exact).sum(), atol=1e-6)
    assert_allclose(jax.jit(jax.hessian(value))(zero), slope(partial(slope, exact)), atol=1e-5)
    expected = slope(lambda step: enumerate_paths(*moved(step)).marginals[2, 0])
    assert_allclose(jax.jit(jax.grad(marginal))(zero), expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("k", "h", "varying"), [(3, 0, False), (3, 1, True), (2, 2, False), (11, 1, False)]
)
def test_nested_vmap_equals_separate_calls(k, h, varying):
    rng = np.random.default_rng(5)
    chains = [random_problem(rng, k, h, 4, 0.3, varying)[:2] for _ in range(2)]
    emissions, lengths = rng.normal(size=(150, 4, k)), rng.integers(1, 5, 150)
    emissions[7] *= 1e4  # Too wide a range for the fast path.

    def units(initial, transition):
        return jax.vmap(lambda e, n: inference.smooth(initial, transition, e, length=n))(
            emissions, lengths
        )

    both = jax.vmap(units)(*map(np.stack, zip(*chains, strict=True)))
    for found, chain in [(units(*chains[0]), 0), (jax.tree.map(lambda x: x[1], both), 1)]:
        for unit in [0, 7, 149]:
            expected = inference.smooth(
                *chains[chain], emissions[unit], length=lengths[unit], recursion="bartolucci"
            )
            for a, b in zip(found, expected, strict=True):
                assert_allclose(a[unit], b, atol=1e-10)


@jax.jit
@numpy_rules()
def smooth_in_logarithms(*tables):
    """By one long scan of the exact form, which shares nothing with the fast forms."""
    steps = inference.Steps.of(inference.prepare(*tables, None, inference.Plan()))
    return _factored.posterior(steps, len(steps.times))


@pytest.mark.parametrize("recursion", ["auto", "parallel"])
@pytest.mark.parametrize("h", [1, 2])
def test_fast_path_is_exact_over_extreme_ranges(h, recursion):
    rng = np.random.default_rng(6)
    problems = []
    for _ in range(200):
        initial, transition, emissions = random_problem(rng, 3, h, 30, rng.choice([0, 0.5]))
        sharpen = 10 ** rng.uniform(0, 2.7, 3)
        problems.append((initial * sharpen[0], transition * sharpen[1], emissions * sharpen[2]))
    stacked = [np.stack(x) for x in zip(*problems, strict=True)]
    fast = jax.vmap(partial(inference.smooth, recursion=recursion))(*stacked)
    for a, b in zip(fast, jax.vmap(smooth_in_logarithms)(*stacked), strict=True):
        assert_allclose(a, b, rtol=1e-12, atol=1e-10)


@pytest.mark.parametrize("recursion", RECURSIONS)
def test_gradient_inside_shard_map(recursion):
    rng = np.random.default_rng(7)
    initial, transition, _ = random_problem(rng, 2, 2, 5)
    emissions = rng.normal(size=(6, 5, 2))

    def total(transition, emissions):
        one = partial(inference.log_likelihood, initial, transition, recursion=recursion)
        return jax.vmap(one)(emissions).sum()

    sharded = jax.shard_map(
        lambda a, e: jax.lax.psum(total(a, e), "units"),
        mesh=Mesh(np.array(jax.devices()), ("units",)),
        in_specs=(PartitionSpec(), PartitionSpec("units")),
        out_specs=PartitionSpec(),
    )
    expected = sum(enumerate_paths(initial, transition, e).transition_counts for e in emissions)
    assert_allclose(jax.jit(jax.grad(sharded))(transition, emissions), expected, atol=1e-10)


@pytest.mark.parametrize(
    ("shapes", "options", "message"),
    [
        ([(2,), (2, 2), (5,)], {}, "log_emissions must have shape"),
        ([(3,), (2, 2), (5, 2)], {}, "log_initial must have shape"),
        ([(2,), (4, 2, 2), (5, 2)], {}, "log_transition must have shape"),
        ([(2,), (2, 2), (5, 2)], {"length": 6}, "length must be between"),
        ([(2,), (2, 2), (5, 2)], {"recursion": "fast"}, "recursion must be one of"),
        ([(10,) * 4, (10,) * 5, (5, 10)], {"recursion": "bartolucci"}, "infeasible"),
    ],
)
def test_bad_input_is_named(shapes, options, message):
    with pytest.raises(ValueError, match=message):
        inference.smooth(*map(jnp.zeros, shapes), **options)
