"""A long series, which a CPU takes in several tiles of spans, against the textbook recursions."""

from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax
from scipy.stats import norm

import jaxhmm
from jaxhmm import inference
from jaxhmm.inference import Plan
from jaxhmm.inference._cost_model import span_length, spans_in_tile, tile_width
from tests.enumeration import log
from tests.examples import regimes

INITIAL, MOVES = np.array([0.3, 0.7]), np.array([[0.95, 0.05], [0.2, 0.8]])
MEAN, SCALE = np.array([0.0, 1.5]), np.array([1.0, 1.3])
close = partial(assert_allclose, rtol=1e-10, atol=1e-10, equal_nan=False)


def textbook(emissions):
    """Run the scaled forward and backward passes, and Viterbi's algorithm, one row at a time."""
    rows, densities = len(emissions), np.exp(emissions)
    forward, backward, scales = np.empty((rows, 2)), np.ones((rows, 2)), np.empty(rows)
    predicted, scores, origins = INITIAL, log(INITIAL), np.empty((rows, 2), int)
    log_moves = log(MOVES)
    for t in range(rows):
        scales[t] = predicted @ densities[t]
        forward[t] = predicted * densities[t] / scales[t]
        predicted, last = forward[t] @ MOVES, scores + emissions[t]
        moves = (last - last[0])[:, None] + log_moves
        scores, origins[t] = moves.max(0), moves.argmax(0)
    path = np.full(rows, last.argmax())
    for t in reversed(range(rows - 1)):
        backward[t] = MOVES @ (densities[t + 1] * backward[t + 1]) / scales[t + 1]
        path[t] = origins[t, path[t + 1]]
    ahead = densities * backward / scales[:, None]
    return SimpleNamespace(
        log_likelihood=np.log(scales).sum(),
        filtered=forward,
        marginals=softmax(np.log(forward * backward), 1),
        counts=MOVES * (forward[:-1].T @ ahead[1:]),
        path=path,
    )


def tiles(units, rows):
    plan = Plan(on_cpu=True, copies=units)
    assert tile_width(plan, units, rows, 2, 1) == units
    spans = -(-(rows - 1) // span_length(plan, rows - 1, 2, 1))
    return -(-spans // spans_in_tile(plan, spans))


def log_densities(y):
    return np.nan_to_num(norm.logpdf(y[..., None], MEAN, SCALE))


@pytest.mark.parametrize("recursion", ["factored", "bartolucci"])
def test_units_that_end_in_any_tile(recursion):
    rows, lengths = 9001, np.array([9001, 9000, 6002, 6001, 3005, 752, 2, 1])
    assert tiles(len(lengths), rows) == 3
    emissions = log_densities(regimes((len(lengths), rows), MEAN))
    emissions[np.arange(rows) >= lengths[:, None]] = np.nan

    def unit(emissions, length):
        problem = log(INITIAL), log(MOVES), emissions
        # Without the guard, the fallback cannot stand in for the tiles.
        options = {"length": length, "recursion": Plan(recursion, True, guarded=False)}
        functions = inference.log_likelihood, inference.smooth, inference.filter, inference.viterbi
        return [function(*problem, **options) for function in functions]

    totals, smoothed, filtered, paths = jax.device_get(jax.jit(jax.vmap(unit))(emissions, lengths))
    for i, length in enumerate(lengths):
        expected, padding = textbook(emissions[i, :length]), (0, rows - length)
        for total in totals, smoothed.log_likelihood, filtered.log_likelihood:
            close(total[i], expected.log_likelihood)
        close(filtered.marginals[i], np.pad(expected.filtered, [padding, (0, 0)]))
        close(smoothed.marginals[i], np.pad(expected.marginals, [padding, (0, 0)]))
        close(smoothed.initial[i], expected.marginals[0])
        close(smoothed.transition_counts[i], expected.counts)
        assert_array_equal(paths[i], np.pad(expected.path, padding, constant_values=-1))


def test_one_series_whose_densities_are_computed_in_the_tiles():
    y = regimes(55_555, MEAN)
    y[::97] = np.nan
    assert tiles(1, len(y)) == 2
    expected = textbook(log_densities(y))

    def model(mean):
        return jaxhmm.HMM(jaxhmm.Chain(INITIAL, MOVES), jaxhmm.Normal(mean, SCALE))

    close(model(MEAN).smooth(y).marginals, expected.marginals)
    assert_array_equal(model(MEAN).decode(y), expected.path)

    value, score = jax.jit(jax.value_and_grad(lambda m, y: model(m).log_likelihood(y)))(MEAN, y)
    close(value, expected.log_likelihood)
    close(score, np.nansum(expected.marginals * (y[:, None] - MEAN) / SCALE**2, 0))

    seen = ~np.isnan(y)
    weights, (stepped, _) = expected.marginals[seen], jaxhmm.em_step(model(MEAN), y)
    close(stepped.emission.mean, y[seen] @ weights / weights.sum(0))
    close(stepped.chain.transition, expected.counts / expected.counts.sum(1, keepdims=True))
