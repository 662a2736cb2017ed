"""Each fast form is right wherever it says that it is, and only the other lanes are redone."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import log_softmax

from jaxhmm import inference
from jaxhmm.inference import Plan, _bartolucci
from tests.enumeration import enumerate_paths, random_problem

FORMS = ["bartolucci", "factored"]


def hard_problem(rng, h, rows, varying):
    """With zeros, entries down to 1e-300, and emissions up to 1,000 nats apart."""
    *tables, emissions = random_problem(rng, 3, h, rows, rng.choice([0, 0.3, 0.7]), varying)
    for i, table in enumerate(tables):
        tiny = rng.random(table.shape) < rng.choice([0, 0.3])
        table = table + tiny * np.log(10) * -rng.choice([10, 30, 100, 150, 300], table.shape)
        tables[i] = log_softmax(table, -1 if i else None)
    distant = rng.random(emissions.shape) < rng.choice([0, 0.3])
    return *tables, emissions - distant * rng.choice([20, 80, 300, 700, 1000], emissions.shape)


def smooth_each(plan, problems, lengths, dtype):
    stacked = [np.stack(x).astype(dtype) for x in zip(*problems, strict=True)]
    smooth = jax.vmap(lambda *a: inference.smooth(*a[:3], length=a[3], recursion=plan))
    return jax.device_get(smooth(*stacked, lengths))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("h", "varying", "dtype"),
    [
        (1, False, "float64"),
        (2, True, "float64"),
        (3, False, "float64"),
        (1, True, "float32"),
        (2, False, "float32"),
    ],
)
def test_what_is_proved_equals_enumeration(form, h, varying, dtype):
    rng = np.random.default_rng(h)
    problems = [hard_problem(rng, h, 6, varying) for _ in range(300)]
    lengths = rng.integers(h, 7, 300)
    found = smooth_each(Plan(form, True, guarded=False), problems, lengths, dtype)
    proved, atol = ~np.isnan(found.log_likelihood), 1e-11 if dtype == "float64" else 3e-4
    assert 60 < proved.sum() < 300
    for i in np.flatnonzero(proved):
        initial, moves, emissions = (x.astype(dtype).astype(float) for x in problems[i])
        n = lengths[i]
        exact = enumerate_paths(initial, moves[:n] if varying else moves, emissions[:n])
        assert_allclose(found.log_likelihood[i], exact.log_likelihood, atol / 100, atol)
        assert_allclose(found.marginals[i, :n], exact.marginals, 0, atol)
        counts = found.transition_counts[i]
        assert_allclose(counts[:n] if varying else counts, exact.transition_counts, 0, atol)


@pytest.mark.parametrize("h", [1, 2, 3])
def test_theorem_1_gathers_no_error_along_a_long_series(h):
    rng, rows = np.random.default_rng(h), 20_000
    problems = [random_problem(rng, 2, h, 1, zeros)[:2] for zeros in [0, 0.3, 0.6, 0.9] * 4]
    problems = [(*p, rng.normal(size=(rows, 2)) * rng.choice([0.01, 1, 5])) for p in problems]
    lengths = rng.integers(rows // 2, rows, len(problems))
    fast = smooth_each(Plan("bartolucci", True, guarded=False), problems, lengths, float)
    exact, proved = smooth_each("factored", problems, lengths, float), ~np.isnan(fast[0])
    assert proved.sum() >= 4
    for a, b in zip(fast, exact, strict=True):
        assert_allclose(a[proved], b[proved], 1e-10, 1e-10)


def test_under_vmap_only_the_lanes_that_need_it_are_redone(monkeypatch):
    redone, exact = [], _bartolucci.posterior

    def watched(steps, span):
        jax.debug.callback(lambda length: redone.append(int(length)), steps.length)
        return exact(steps, span)

    monkeypatch.setattr(_bartolucci, "posterior", watched)
    initial, moves, _ = random_problem(np.random.default_rng(0), 2, 1, 1)
    moves = np.array([moves[0], [-np.inf, 0]])
    emissions, lengths = np.zeros((8, 11, 2)), np.arange(4, 12)
    smooth = partial(inference.log_likelihood, initial, moves, recursion="bartolucci")
    each = jax.jit(jax.vmap(lambda e, n: smooth(e, length=n)))
    assert_allclose(each(emissions, lengths), 0, atol=1e-12)
    emissions[[2, 5], 3, 1] = -1000
    found = each(emissions, lengths)
    assert_allclose(found[2], enumerate_paths(initial, moves, emissions[2, :6]).log_likelihood)
    jax.effects_barrier()
    assert sorted(redone) == [6, 9]
