"""A multivariate normal given some of its items."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy import stats

from jaxhmm.emissions._conditioning import condition_on_observed

MISSING = np.array([True, False, True, True, False])


def problem(seed):
    rng = np.random.default_rng(seed)
    root = np.tril(rng.normal(size=(5, 5)), -1) + np.diag(rng.uniform(0.5, 2, 5))
    residual = rng.normal(size=5) * ~MISSING
    return root @ root.T, (np.linalg.inv(root), np.log(np.diag(root)).sum(), residual)


@pytest.mark.parametrize("seed", range(3))
def test_it_is_the_textbook_conditional(seed):
    covariance, arguments = problem(seed)
    seen, block = arguments[2][~MISSING], covariance[~MISSING][:, ~MISSING]
    slopes = np.linalg.solve(block, covariance[~MISSING]).T
    density, completed, doubt = condition_on_observed(*arguments, MISSING)
    assert_allclose(density, stats.multivariate_normal(cov=block).logpdf(seen))
    assert_allclose(completed, slopes @ seen)
    assert_allclose(doubt, covariance - slopes @ covariance[~MISSING], atol=1e-12)


def test_its_derivatives_equal_finite_differences():
    check_grads(jax.jit(lambda *a: condition_on_observed(*a, MISSING)), problem(0)[1], 2, eps=1e-6)


def test_it_makes_no_call_that_can_deadlock():
    assert "lapack" not in jax.jit(condition_on_observed).lower(*problem(0)[1], MISSING).as_text()
