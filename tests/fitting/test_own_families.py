"""A family that gives only its density gets the same care as the built-in ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose

import jaxhmm
from tests.examples import regimes


class Laplace(jaxhmm.Emission):
    location: jax.Array
    log_scale: jax.Array

    def log_density(self, y, covariates):
        return jax.scipy.stats.laplace.logpdf(y[0], self.location, jnp.exp(self.log_scale))


class Bell(jaxhmm.Emission):
    location: jax.Array
    log_scale: jax.Array

    def log_density(self, y, covariates):
        return jax.scipy.stats.norm.logpdf(y[0], self.location, jnp.exp(self.log_scale))


class Counts(jaxhmm.Emission):
    log_rate: jax.Array

    def log_density(self, y, covariates):
        return jax.scipy.stats.poisson.logpmf(y[None], jnp.exp(self.log_rate)).sum(1)

    def marginal(self, column, covariates):
        return scipy.stats.poisson(np.exp(self.log_rate[:, column]))


def alone(emission):
    return jaxhmm.HMM(jaxhmm.Chain(1.0, [1.0]), emission)


def test_em_climbs_a_density_with_a_kink():
    y = np.random.default_rng(0).laplace(5, 2, 501)
    fit = jaxhmm.fit(y, start=alone(Laplace(np.zeros(1), np.zeros(1))))
    best = scipy.stats.laplace(*scipy.stats.laplace.fit(y)).logpdf(y).sum()
    assert fit.converged and fit.log_likelihood == pytest.approx(best, abs=0.01)


@pytest.mark.slow
def test_a_collapse_is_reported():
    y = np.append(regimes(49), 100)
    chain = jaxhmm.Chain([0.5, 0.5], np.full((2, 2), 0.5))
    start = jaxhmm.HMM(chain, Bell(np.array([0.0, 100]), np.zeros(2)))
    with pytest.warns(jaxhmm.FitWarning) as caught:
        jaxhmm.fit(y, start=start, max_iterations=200)
    assert any("collapsed density: location[1]" in str(w.message) for w in caught)


def test_large_units_have_standard_errors():
    y = np.random.default_rng(0).normal(5e4, 1e4, 100)
    fit = jaxhmm.fit(y, start=alone(Bell(np.array([4e4]), np.array([9.0]))))
    assert_allclose(fit.estimates()["standard_error"][-2:], [y.std() / 10, 200**-0.5], 1e-4)


def test_several_counts_are_forecast_and_have_finite_residuals():
    y, start = np.random.default_rng(0).poisson([1, 3], (500, 2)), alone(Counts(np.zeros((1, 2))))
    assert start.forecast(y).mean.shape == (1, 2)
    assert_allclose(jaxhmm.fit(y, start=start).residuals().std(), 1, atol=0.1)


@pytest.mark.parametrize(("shift", "unit"), [(1e4, 1), (0, 1e3)])
def test_starts_follow_the_location_and_scale_of_the_data(shift, unit):
    own = jaxhmm.fit(shift + unit * regimes(), 2, emission=Bell, starts=1)
    built_in = jaxhmm.fit(regimes(), 2, starts=1)
    assert own.log_likelihood + 100 * np.log(unit) == pytest.approx(built_in.log_likelihood)
