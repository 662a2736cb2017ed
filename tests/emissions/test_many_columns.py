"""Densities and M-steps as matrix products, against SciPy and plain weighted moments."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxhmm
from jaxhmm.emissions._poisson import log_factorial

RNG = np.random.default_rng(0)
CHAIN = jaxhmm.Chain([0.5, 0.5], [[0.9, 0.1], [0.2, 0.8]])
STATES = np.arange(40) // 5 % 2


def stepped(family, y, log_items):
    """The family after one EM step, and each cell's weight for each state."""
    tables = np.log(CHAIN.initial), np.log(CHAIN.transition), np.nansum(log_items, -1)
    exact = jaxhmm.inference.smooth(*tables)
    model, value = jaxhmm.em_step(jaxhmm.HMM(CHAIN, family), y)
    assert_allclose(value, exact.log_likelihood, 1e-12)
    weights = np.asarray(exact.marginals)[..., None] * ~np.isnan(y)[:, None]
    return model.emission, weights / weights.sum(0)


def with_gaps(y):
    y = np.where(RNG.random(y.shape) < 0.1, np.nan, y)
    y[7] = np.nan
    return y


@pytest.mark.parametrize(("location", "gap"), [(0, 0.5), (1e9, 0.5), (0, 1e7)])
def test_normal_columns_far_from_0_or_from_each_other(location, gap):
    mean, scale = location + gap * RNG.normal(size=(2, 8)), RNG.uniform(1, 2, (2, 8))
    y = with_gaps(RNG.normal(mean[STATES], scale[STATES]))
    found, weights = stepped(
        jaxhmm.Normal(mean, scale), y, stats.norm.logpdf(y[:, None], mean, scale)
    )
    residuals = np.nan_to_num(y[:, None] - mean)
    shift = (weights * residuals).sum(0)
    assert_allclose(found.mean, mean + shift, 1e-15, 1e-11)
    spread = np.sqrt((weights * (residuals - shift) ** 2).sum(0))
    assert_allclose(
        found.scale, np.maximum(spread, np.minimum(1e-6 * np.nanstd(y, 0), scale)), 1e-9
    )


def test_the_gradient_of_normal_columns():
    mean, y = RNG.normal(size=(2, 8)), with_gaps(RNG.normal(size=(40, 8)))
    model = jaxhmm.HMM(CHAIN, jaxhmm.Normal(mean, 2))
    weights = np.asarray(model.smooth(y).marginals)[..., None]
    slope = jax.grad(jaxhmm.HMM.log_likelihood)(model, y).emission.mean
    assert_allclose(slope, np.nansum(weights * (y[:, None] - mean) / 4, 0), atol=1e-12)


def test_volatility_columns():
    scale = RNG.uniform(1, 2, (2, 8))
    y = with_gaps(RNG.normal(0, scale[STATES]))
    found, weights = stepped(jaxhmm.Volatility(scale), y, stats.norm.logpdf(y[:, None], 0, scale))
    assert_allclose(found.scale**2, np.nansum(weights * y[:, None] ** 2, 0))


def test_poisson_columns_with_rates_of_0_and_large_counts():
    rate = RNG.uniform(1, 2, (2, 8)) * [0, 1, 1, 1, 1, 1, 1, 200]
    rate[0, 1] = 0
    y = with_gaps(RNG.poisson(rate[STATES]))
    found, weights = stepped(jaxhmm.Poisson(rate), y, stats.poisson.logpmf(y[:, None], rate))
    assert_allclose(found.rate, np.nansum(weights * y[:, None], 0))


def test_log_factorial():
    counts = np.r_[0:300, 1e3, 1e6, 1e12, 1e15]
    assert_allclose(log_factorial(jax.numpy.array(counts)), special.gammaln(counts + 1), 1e-15)
