"""Time cut into spans gives what path enumeration gives, and what one long scan gives.

Each case is a batch of random problems, so that one compiled program serves them all.
"""

from functools import cache, partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import log_softmax

from jaxhmm import inference
from jaxhmm.inference import Plan
from jaxhmm.inference._cost_model import span_length
from tests.enumeration import enumerate_paths, random_problem

STATES, ROWS, LONGEST_ENUMERATED, UNITS, DRAWS = 2, 22, 12, 64, 400
SEQUENTIAL = Plan("factored", on_cpu=True)
PLANS = {
    "parallel": Plan("parallel", on_cpu=True),
    "accelerator": Plan(on_cpu=False),
    "theorem 1": Plan("bartolucci", on_cpu=False),
}
slow = partial(pytest.param, marks=pytest.mark.slow)
CASES = [
    (0, True, "float64"),
    (1, True, "float64"),
    slow(2, False, "float64"),
    slow(3, False, "float64"),
    slow(1, False, "float32"),
    slow(2, True, "float32"),
]
every_plan = pytest.mark.parametrize("plan", PLANS)
every_case = pytest.mark.parametrize(("order", "varying", "dtype"), CASES)
TOLERANCE = {"float64": 1e-10, "float32": 3e-4}
MASK = {"float64": -1e30, "float32": -1e9}


def random_unit(rng, order, varying, dtype):
    """Draw a problem that may have zeros, tiny probabilities and emissions that underflow."""
    *tables, emissions = random_problem(rng, STATES, order, ROWS, rng.choice([0, 0.3]), varying)
    if rng.random() < 0.4:
        tiny = [(rng.random(x.shape) < 0.3) * rng.choice([30, 200, 800], x.shape) for x in tables]
        tables = log_softmax(tables[0] - tiny[0]), log_softmax(tables[1] - tiny[1], -1)
        distant = rng.random(emissions.shape) < 0.3
        emissions -= distant * rng.choice([20, 100, 1000], emissions.shape)
    return [np.asarray(x, dtype).astype(float) for x in (*tables, emissions)]


def enumerated(problem, length):
    initial, moves, emissions = problem
    is_varying = moves.ndim == initial.ndim + 2
    return enumerate_paths(initial, moves[:length] if is_varying else moves, emissions[:length])


@cache
def batch(order, varying, dtype):
    """Draw the problems, and make of them the arguments: with NaN for padding, and some masks."""
    rng = np.random.default_rng(order)
    problems = [random_unit(rng, order, varying, dtype) for _ in range(UNITS)]
    lengths = np.r_[np.arange(UNITS - 16) % LONGEST_ENUMERATED + 1, ROWS - np.arange(16) // 2]
    short = np.flatnonzero(lengths <= LONGEST_ENUMERATED)
    exact = {i: enumerated(problems[i], lengths[i]) for i in short}
    initial, moves, emissions = arrays = [np.stack(x) for x in zip(*problems, strict=True)]
    for i in [i for i in short[::5] if exact[i].log_likelihood > -np.inf]:
        initial[i], moves[i] = (np.maximum(x[i], MASK[dtype]) for x in (initial, moves))
    for timed in (moves, emissions) if varying else (emissions,):
        timed[np.arange(ROWS) >= lengths[:, None]] = np.nan
    return SimpleNamespace(
        problems=problems,
        lengths=lengths,
        exact=exact,
        arrays=tuple(x.astype(dtype) for x in arrays),
        directions=tuple(rng.normal(size=x.shape).astype(dtype) for x in arrays),
    )


@cache
def results(plan, order, varying, dtype):
    """Run every recursion on the batch, and return a result for each unit."""

    def unit(problem, length, direction):
        options = {"length": length, "recursion": plan}
        value = jax.value_and_grad(lambda p: inference.log_likelihood(*p, **options))
        (total, gradient), (_, curvature) = jax.jvp(value, (problem,), (direction,))
        return {
            "total": total,
            "gradient": gradient,
            "curvature": curvature,
            "smoothed": inference.smooth(*problem, **options),
            "filtered": inference.filter(*problem, **options),
            "best": inference.viterbi(*problem, **options),
            "drawn": inference.sample_paths(jax.random.key(0), *problem, draws=DRAWS, **options),
        }

    given = batch(order, varying, dtype)
    found = jax.device_get(jax.jit(jax.vmap(unit))(given.arrays, given.lengths, given.directions))
    return [SimpleNamespace(**jax.tree.map(lambda x, i=i: x[i], found)) for i in range(UNITS)]


def assert_close(found, expected, dtype, atol=0.0):
    """Compare an array with one that may lack its rows of padding, which must be zero."""
    expected, atol = np.asarray(expected), max(atol, TOLERANCE[dtype])
    padding = [(0, n - m) for n, m in zip(found.shape, expected.shape, strict=True)]
    assert found.dtype == dtype
    expected = np.pad(expected, padding) if padding else expected
    assert_allclose(found, expected, TOLERANCE[dtype] / 100, atol, equal_nan=False)


def gradient_of(exact):
    return exact.initial, exact.transition_counts, exact.marginals


@every_plan
@pytest.mark.parametrize("order", range(4))
def test_these_plans_cut_even_the_enumerated_units_into_spans(plan, order):
    plan = PLANS[plan]._replace(copies=UNITS)
    assert 2 * span_length(plan, ROWS - order, STATES, order) < LONGEST_ENUMERATED - order


@every_plan
@every_case
def test_every_result_equals_enumeration(plan, order, varying, dtype):
    given, found = batch(order, varying, dtype), results(PLANS[plan], order, varying, dtype)
    for i, exact in given.exact.items():
        unit = found[i], exact, given.problems[i], given.lengths[i], dtype
        check_smoothing(*unit)
        check_filter(*unit)
        check_paths(*unit)
        check_second_derivatives(*unit, [x[i].astype(float) for x in given.directions])


def check_smoothing(found, exact, problem, length, dtype):
    for total in found.total, found.smoothed.log_likelihood, found.filtered.log_likelihood:
        assert_close(total, exact.log_likelihood, dtype)
    for arrays in found.gradient, gradient_of(found.smoothed):
        for array, expected in zip(arrays, gradient_of(exact), strict=True):
            assert_close(array, expected, dtype)
    assert not found.smoothed.marginals[:length][problem[2][:length] == -np.inf].any()


def check_filter(found, exact, problem, length, dtype):
    def last_law(rows, is_seen):
        emissions = problem[2].copy()
        emissions[rows - 1] = emissions[rows - 1] if is_seen else 0
        return enumerated((*problem[:2], emissions), rows).marginals[-1]

    for laws, is_seen in (found.filtered.marginals, True), (found.filtered.predicted, False):
        assert_close(laws, [last_law(t + 1, is_seen) for t in range(length)], dtype)


def check_paths(found, exact, problem, length, dtype):
    live = length if exact.log_likelihood > -np.inf else 0
    assert (found.best[live:] == -1).all() and (found.drawn[:, live:] == -1).all()
    if not live:
        return
    law, best, drawn = exact.path_probabilities, found.best[:live], found.drawn[:, :live]
    assert best.min() >= 0 and drawn.min() >= 0
    assert law[tuple(best)] == pytest.approx(law.max(), TOLERANCE[dtype])
    assert law[tuple(drawn.T)].min() > 0
    counts = np.zeros_like(law)
    np.add.at(counts, tuple(drawn.T), 1)
    assert (abs(counts - DRAWS * law) < 3 + 5 * np.sqrt(DRAWS * law)).all()
    assert_allclose(drawn.mean(0), exact.marginals[:, 1], 0, 2.5 / np.sqrt(DRAWS))


def check_second_derivatives(found, exact, problem, length, dtype, direction, step=1e-4):
    def gradient(step):
        moved = [x + step * d for x, d in zip(problem, direction, strict=True)]
        return gradient_of(enumerated(moved, length))

    for array, above, below in zip(found.curvature, gradient(step), gradient(-step), strict=True):
        assert_close(array, (above - below) / (2 * step), dtype, 1e-6)


@every_plan
@every_case
def test_every_result_equals_that_of_one_scan(plan, order, varying, dtype):
    """This reaches the last span, which only units too long to enumerate do."""
    both = (results(p, order, varying, dtype) for p in (PLANS[plan], SEQUENTIAL))
    for found, expected in zip(*both, strict=True):
        for name in "total", "gradient", "curvature", "smoothed", "filtered":
            pair = getattr(found, name), getattr(expected, name)
            jax.tree.map(partial(assert_close, dtype=dtype), *pair)
        assert_array_equal(found.best, expected.best)
        # With the same key, a draw can differ only where rounding decides a near tie.
        assert (found.drawn != expected.drawn).any(1).sum() <= (dtype == "float32")


def tied_problems(rng, states, order, rows, count):
    """Weights of two values, so that many paths have the same terms in another order."""
    shapes = (states,) * order, (states,) * (order + 1), (rows, states)
    return [np.log(rng.choice([0.3, 0.7], (count, *shape))) for shape in shapes]


def best_paths(plan, problems, lengths):
    decode = jax.vmap(lambda *a: inference.viterbi(*a[:3], length=a[3], recursion=plan))
    return np.asarray(decode(*problems, lengths))


@pytest.mark.parametrize(
    ("order", "dtype"), [(0, "float64"), (1, "float32"), (2, "float64"), slow(3, "float32")]
)
def test_of_paths_that_tie_the_first_wins(order, dtype):
    problems = tied_problems(np.random.default_rng(order), STATES, order, ROWS, UNITS)
    lengths, expected, ties = LONGEST_ENUMERATED - np.arange(UNITS) % 8, [], 0
    for *problem, length in zip(*problems, lengths, strict=True):
        law = enumerated(list(map(np.asarray, problem)), length).path_probabilities
        best = np.argwhere(law > law.max() * (1 - 1e-9))
        expected.append(np.r_[best[0], [-1] * (ROWS - length)])
        ties += len(best) > 1
    assert ties > UNITS / 3
    for plan in SEQUENTIAL, PLANS["parallel"], PLANS["accelerator"]:
        found = best_paths(plan, [x.astype(dtype) for x in problems], lengths)
        assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("states", "order", "dtype"), [(3, 1, "float32"), slow(2, 2, "float64"), slow(12, 1, "float64")]
)
def test_ties_in_long_series_break_alike_however_the_work_is_laid_out(states, order, dtype):
    rows, count = 1000, 70
    problems = tied_problems(np.random.default_rng(0), states, order, rows, count)
    problems, lengths = [x.astype(dtype) for x in problems], rows - np.arange(count)
    expected = best_paths(SEQUENTIAL, problems, lengths)
    in_cpu_spans, in_little_memory = (
        Plan(on_cpu=True, repeated=True),
        Plan("auto", False, True, 2**22),
    )
    for plan, units in [
        (SEQUENTIAL, 1),
        (in_cpu_spans, 2),
        (PLANS["parallel"], 1),
        (PLANS["accelerator"], 5),
        (in_little_memory, count),
    ]:
        found = best_paths(plan, [x[:units] for x in problems], lengths[:units])
        assert_array_equal(found, expected[:units])


@pytest.mark.parametrize("recursion", ["factored", "bartolucci"])
@pytest.mark.parametrize(("order", "varying"), [(1, False), slow(2, True)])
def test_the_spans_that_a_cpu_chooses_in_a_fit_change_nothing(recursion, order, varying):
    rng, rows, plan = np.random.default_rng(order), 500, Plan(recursion, True, repeated=True)
    assert span_length(plan, rows - order, STATES, order) < rows / 8
    for zeros, spread in [(0, 1), (0, 300), (0.01, 1), (0.5, 1), (0.5, 300)] * 3:
        initial, moves, _ = random_problem(rng, STATES, order, rows, zeros, varying)
        problem = initial, moves, spread * rng.normal(size=(rows, STATES))
        smooth = partial(inference.smooth, *problem, length=rng.integers(1, rows + 1))
        both = smooth(recursion=plan), smooth(recursion=SEQUENTIAL)
        jax.tree.map(partial(assert_close, dtype="float64"), *both)


@every_plan
def test_a_state_that_is_ruled_out_at_the_end_of_a_span_needs_no_fallback(plan):
    problem = random_problem(np.random.default_rng(0), STATES, 1, ROWS, 0, False)
    problem[2][::4, 0] = -np.inf
    unguarded = inference.log_likelihood(*problem, recursion=PLANS[plan]._replace(guarded=False))
    assert_allclose(unguarded, inference.filter(*problem).log_likelihood, 1e-12)
