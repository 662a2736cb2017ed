"""The families that draw by rejection follow their laws, at ordinary and extreme parameters."""

import equinox as eqx
import jax
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy import stats

import jaxhmm

DRAWS = 40_000
A = np.array
RATES = A([0.01, 3, 9.99, 10, 40, 1e4, 1e6, 1e8])
SHAPES = A([0.05, 1, 7, 1e6])
CHANCES = A([0.001, 0.3, 0.49, 0.5, 0.52, 0.97])
CASES = {
    "poisson": (jaxhmm.Poisson(RATES), stats.poisson(RATES)),
    "few trials": (jaxhmm.Binomial(CHANCES, 20), stats.binom(20, CHANCES)),
    "many trials": (jaxhmm.Binomial(CHANCES, 10**6), stats.binom(10**6, CHANCES)),
    "negative binomial": (
        jaxhmm.NegativeBinomial([2, 300], [0.3, 50]),
        stats.nbinom([0.3, 50], [0.3 / 2.3, 50 / 350]),
    ),
    "gamma": (jaxhmm.Gamma(SHAPES, 3), stats.gamma(SHAPES, scale=3)),
    "beta": (jaxhmm.Beta([0.2, 0.7], [1, 50]), stats.beta([0.2, 35], [0.8, 15])),
    "student": (jaxhmm.StudentT(1, 2, [0.5, 4, 1e5]), stats.t([0.5, 4, 1e5], 1, 2)),
}


def draws(family, count=DRAWS):
    keys = jax.random.split(jax.random.key(0), count)
    return jax.jit(jax.vmap(lambda key: family.sample(key, {})[:, 0]))(keys)


def in_float32(family):
    return jax.tree.map(lambda x: np.float32(x) if eqx.is_inexact_array(x) else x, family)


def distances(values, law):
    """Kolmogorov's statistic at the sample's percentiles, in units of 1 / sqrt(n)."""
    values = np.asarray(values, float)
    points = np.quantile(values, np.linspace(0.02, 0.98, 49), 0, method="lower")
    return abs((values[:, None] <= points).mean(0) - law.cdf(points)) * len(values) ** 0.5


@pytest.mark.parametrize("name", CASES)
def test_draws_follow_the_law(name):
    family, law = CASES[name]
    assert distances(draws(family), law).max() < 2  # By chance, once in 1,500 for each state.


@pytest.mark.parametrize("narrow", [False, True])
def test_the_variance_of_a_large_count_is_its_rate(narrow):
    rates = A([1e6, 1e7, 1e8])
    family = jaxhmm.Poisson(rates)
    values = draws(in_float32(family) if narrow else family)
    assert values.dtype == (np.float32 if narrow else np.float64)
    assert_allclose(np.asarray(values, float).var(0), rates, rtol=4 * (2 / DRAWS) ** 0.5)


@pytest.mark.parametrize("narrow", [False, True])
@pytest.mark.parametrize(
    "family",
    [jaxhmm.Gamma([1e-3, 0.02], 1e-3), jaxhmm.Beta([0.1, 0.9], 0.01)],
    ids=["gamma", "beta"],
)
def test_draws_with_a_small_shape_have_a_density(family, narrow):
    family = in_float32(family) if narrow else family
    values = draws(family, 1000).reshape(-1, 1)
    assert np.isfinite(jax.jit(jax.vmap(family.log_density))(values)).all()


def test_certain_counts_are_exact():
    assert (draws(jaxhmm.Poisson([0.0]), 100) == 0).all()
    assert (np.asarray(draws(jaxhmm.Binomial([0.0, 1.0], 50), 100)) == [0, 50]).all()


@pytest.mark.parametrize("name", ["negative binomial", "few trials"])
def test_an_accelerator_makes_the_same_draws(name, monkeypatch):
    on_cpu = draws(CASES[name][0], 1000)
    monkeypatch.setattr(lax, "platform_dependent", lambda cpu, default: default())
    assert (draws(CASES[name][0], 1000) == on_cpu).all()


def test_the_mean_of_gamma_draws_has_the_derivative_of_the_mean():
    slopes = jax.grad(lambda shape: draws(jaxhmm.Gamma(shape, 2.0)).mean(0).sum())(A([0.3, 4]))
    assert_allclose(slopes, 2, rtol=0.03)
