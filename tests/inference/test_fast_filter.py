"""The filter that a CPU runs on much data, beside a plain one in NumPy and in logarithms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import log_softmax, logsumexp

from jaxhmm._tracing import numpy_rules
from jaxhmm.inference import Plan, filter_windows, prepare
from jaxhmm.inference.tuned import _filtering

STATES = 3
slow = pytest.mark.slow


def plain_filter(initial, moves, emissions, lengths):
    """Filter a batch, in which every unit has at least h rows."""
    order, (units, rows, _) = initial.ndim - 1, emissions.shape
    history, found = tuple(range(1, order + 1)), np.zeros((2, units, rows, STATES))
    window, total = initial, np.zeros(units)
    for t in range(rows):
        axis = min(t + 1, order)
        others = tuple(a for a in history if a != axis)
        table = moves[:, t] if moves.ndim == order + 3 else moves
        prior = window if t < order else np.logaddexp.reduce(window[..., None] + table, 1)
        joint = prior + np.expand_dims(emissions[:, t], others)
        for law, weights in zip(found, (joint, prior), strict=True):
            weights = np.exp(weights - weights.max(history, keepdims=True)).sum(others)
            law[:, t] = weights / weights.sum(1, keepdims=True) * (t < lengths)[:, None]
        shift, is_live = joint.max(history, keepdims=True), np.expand_dims(t < lengths, history)
        window, total = np.where(is_live, joint - shift, window), total + (is_live * shift).ravel()
    mass = logsumexp(window, history, keepdims=True)
    return total + mass.ravel(), *found, window - mass


def draw(rng, units, rows, order, varying, is_hard):
    """In a hard batch, some units have forbidden moves and densities that underflow."""
    table = (STATES,) * (order + 1)
    moves = rng.normal(size=(units, *[rows] * varying, *table))
    emissions = rng.normal(size=(units, rows, STATES))
    if is_hard:
        forbidden = np.tril(np.ones((STATES, STATES), bool), -1)
        moves[::2] = np.where(forbidden, -np.inf, moves[::2])
        emissions[::3] *= 400
    lengths = rows - rng.integers(0, rows - order, units) * (np.arange(units) % 2)
    return rng.normal(size=(units, *table[1:])), log_softmax(moves, -1) + 0.1, emissions, lengths


@numpy_rules()
def filtered(*arrays):
    def unit(*own):
        found, last = filter_windows(Plan(), prepare(*own, Plan()), rank=1)
        return *found, last

    return jax.vmap(unit)(*arrays)


@pytest.mark.parametrize(
    ("units", "rows", "order", "varying", "dtype"),
    [
        (64, 600, 1, False, "float64"),
        (4, 9000, 1, True, "float64"),
        pytest.param(40, 400, 2, True, "float64", marks=slow),
        pytest.param(1, 12_000, 2, False, "float64", marks=slow),
        pytest.param(2, 20_000, 1, False, "float32", marks=slow),
    ],
)
@pytest.mark.parametrize("is_hard", [False, True])
def test_it_equals_a_filter_in_logarithms(units, rows, order, varying, dtype, is_hard):
    *tables, lengths = draw(np.random.default_rng(rows), units, rows, order, varying, is_hard)
    tables = [x.astype(dtype) for x in tables]
    total, *laws, last = plain_filter(*(x.astype(float) for x in tables), lengths)
    found, tolerance = filtered(*tables, lengths), 1e-10 if dtype == "float64" else 3e-4
    assert_allclose(found[0], total, tolerance)
    assert_allclose(found[1:3], laws, 0, tolerance)
    # In float32, the log weight of a history that has died out gathers a rounding at every row.
    lowest = -np.inf if dtype == "float64" else -80
    assert_allclose(np.maximum(found[3], lowest), np.maximum(last, lowest), tolerance, tolerance)


def test_only_the_units_that_underflow_are_redone(monkeypatch):
    def marked(fast, proved, *_):
        return fast[0]._replace(log_likelihood=jnp.where(proved, 0.0, 1.0)), fast[1]

    monkeypatch.setattr(_filtering, "with_fallback", marked)
    initial, moves, emissions, lengths = draw(np.random.default_rng(0), 64, 601, 1, False, False)
    moves[5] = np.where(np.eye(STATES), 0, -np.inf)
    emissions[5, 0] = 0, -900, -900
    emissions[6, 300] = 0, -900, -900  # Harmless, since the next step refills the other states.
    lengths[7:9] = 0, 1
    assert np.flatnonzero(filtered(initial, moves, emissions, lengths)[0]).tolist() == [5]
