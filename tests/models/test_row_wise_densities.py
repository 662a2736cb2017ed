"""Densities that the scans compute row by row give what path enumeration gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import laplace, norm

import jaxhmm
from jaxhmm import HMM, Chain, Data
from jaxhmm.data import Tile
from jaxhmm.emissions import emission_densities
from tests.enumeration import enumerate_paths, log
from tests.examples import also_in_parallel

RNG = np.random.default_rng(0)
INITIAL, MOVES = RNG.dirichlet(np.ones(4)).reshape(2, 2), RNG.dirichlet([3, 3], (2, 2))
MEAN, SCALE = np.array([[0.0, 1], [2, -1]]), np.array([[1.0, 2], [0.7, 1.5]])
WEIGHTS = np.array([2, 0.5])
Y = RNG.normal(size=(2, 5, 2))
Y[0, 1, 0] = Y[1, 3] = np.nan
POINT = np.concatenate([x.ravel() for x in (MEAN, SCALE, Y)])
PARAMETERS = MEAN.size + SCALE.size
FAMILIES = {"normal": jaxhmm.Normal, "volatility": lambda mean, scale: jaxhmm.Volatility(scale)}


def unpacked(point):
    return point[:4].reshape(2, 2), point[4:8].reshape(2, 2), point[8:].reshape(Y.shape)


def enumerated(y, mean, scale, law=norm):
    emissions = np.nansum(law.logpdf(y[:, None], mean, scale), -1)
    return enumerate_paths(log(INITIAL), log(MOVES), emissions)


def exact_total(point, family="normal", law=norm):
    mean, scale, y = unpacked(point)
    mean = mean * (family == "normal")
    return WEIGHTS @ [enumerated(unit, mean, scale, law).log_likelihood for unit in y]


def total(parameters, y, family="normal", recursion="auto"):
    mean, scale = parameters.reshape(2, 2, 2)
    model = HMM(Chain(INITIAL, MOVES), FAMILIES.get(family, family)(mean, scale))
    return model.log_likelihood(Data.panel(y, weights=WEIGHTS), recursion=recursion)


def differences(function, point, count=None, step=1e-4):
    moves = step * np.eye(len(point))[:count]
    return np.array([(function(point + d) - function(point - d)) / (2 * step) for d in moves])


@pytest.mark.parametrize("family", FAMILIES)
@also_in_parallel
def test_the_gradient_for_the_parameters(family, recursion):
    assert emission_densities(FAMILIES[family](MEAN, SCALE), Tile.single(Y[0, 0], None))
    both = jax.jit(jax.value_and_grad(lambda x: total(x, Y, family, recursion)))
    value, gradient = both(POINT[:PARAMETERS])
    assert_allclose(value, exact_total(POINT, family), 1e-12)
    expected = differences(lambda x: exact_total(x, family), POINT, PARAMETERS)
    assert_allclose(gradient, expected, atol=1e-6)


def test_the_gradient_for_the_data():
    gradient = jax.jit(jax.grad(total, 1))(POINT[:PARAMETERS], Y)
    assert_allclose(gradient.ravel(), differences(exact_total, POINT)[PARAMETERS:], atol=1e-6)


@pytest.mark.parametrize("outer", [jax.jacfwd, pytest.param(jax.jacrev, marks=pytest.mark.slow)])
def test_the_score_has_derivatives_for_the_parameters_and_the_data(outer):
    by_parameters, by_data = jax.jit(outer(jax.grad(total), (0, 1)))(POINT[:PARAMETERS], Y)
    found = np.hstack([by_parameters, by_data.reshape(PARAMETERS, -1)])
    expected = differences(lambda x: differences(exact_total, x, PARAMETERS), POINT)
    assert_allclose(found, expected.T, atol=1e-5)


class Laplace(jaxhmm.Normal):
    def log_densities(self, tile):
        y, (mean, scale) = tile.y[:, None], (x[None, ..., None] for x in (self.mean, self.scale))
        items = jax.scipy.stats.laplace.logpdf(jnp.nan_to_num(y), mean, scale)
        return jnp.where(jnp.isnan(y), 0, items).sum(2)


class Heir(Laplace):
    """It inherits the new density from a class that is not the owner of the row-wise one."""


def test_a_subclass_with_its_own_density_does_not_get_that_of_its_parent():
    value, gradient = jax.jit(jax.value_and_grad(lambda x: total(x, Y, Heir)))(POINT[:PARAMETERS])
    assert_allclose(value, exact_total(POINT, law=laplace), 1e-12)
    expected = differences(lambda x: exact_total(x, law=laplace), POINT, PARAMETERS)
    assert_allclose(gradient, expected, atol=1e-6)

    model, y = HMM(Chain(INITIAL, MOVES), Laplace(MEAN, SCALE)), 10 * Y[1]
    own, parents = (enumerated(y, MEAN, SCALE, law) for law in (laplace, norm))
    best, parents_best = (x.path_probabilities.argmax() for x in (own, parents))
    assert best != parents_best
    assert_array_equal(model.decode(y), np.unravel_index(best, (2,) * len(y)))
    assert_allclose(model.smooth(y).marginals, own.marginals, atol=1e-12)
    assert jaxhmm.em_step(model, y)[1] == pytest.approx(own.log_likelihood, 1e-12)
