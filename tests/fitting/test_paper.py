"""The paper's tables, and the maxima that an independent Baum-Welch found."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhmm
from experiments import paper, search
from jaxhmm.data import sp500_returns
from tests.examples import also_in_parallel

pytestmark = pytest.mark.usefixtures("optimised")

BEST_KNOWN = [
    [-2026.60, -1898.73, -1887.46, -1885.57],
    [-2026.60, -1819.45, -1778.00, -1760.58],
    [-2026.60, -1807.69, -1764.64, -1741.67],
]


@pytest.mark.slow
def test_table_1_and_table_2():
    selection = jaxhmm.select(sp500_returns(), range(1, 5), range(3), emission="volatility")
    table = selection.to_frame(icl=False)
    assert list(table["n_parameters"]) == [1, 3, 5, 7, 1, 5, 11, 19, 1, 9, 29, 67]
    *others, last = table["log_likelihood"] - np.ravel(BEST_KNOWN)
    assert_allclose(others, 0, atol=0.02)
    assert last > -0.02  # There the search finds higher maxima than the Baum-Welch did.
    largest = selection.fits[4, 2]
    exact = largest.model.log_likelihood(sp500_returns(), recursion="bartolucci")
    assert largest.log_likelihood == pytest.approx(float(exact), abs=1e-8)
    assert not table["collapsed"].any()
    assert selection.best is selection.fits[3, 1]
    assert selection.best.bic == pytest.approx(3632.05, abs=0.02)
    model = selection.best.model
    assert_allclose(model.emission.scale, [0.865, 1.609, 3.770], atol=0.002)
    expected = [[0.988, 0.010, 0.002], [0.013, 0.981, 0.006], [0, 0.025, 0.975]]
    assert_allclose(model.chain.transition, expected, atol=0.002)


def test_table_3_on_theorem_1():
    fit, table = paper.table_3(paper.CONFIG)
    assert fit.log_likelihood == pytest.approx(-1768.97, abs=0.02)
    assert_allclose(table["ours"], table["paper"], atol=0.002)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", ["lbfgs", "adam"])
def test_gradient_methods_reach_the_maximum_of_em(optimizer):
    fit = jaxhmm.fit(sp500_returns(), 3, emission="volatility", optimizer=optimizer)
    by_em = jaxhmm.fit(sp500_returns(), 3, emission="volatility")
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(by_em.log_likelihood, abs=0.01)


@pytest.mark.parametrize(("states", "order"), [(3, 0), (4, 0), (4, 2)])
def test_acceleration_needs_under_a_third_of_the_steps(states, order):
    fast, plain = search.with_and_without_acceleration(sp500_returns(), states, order)
    assert fast.converged and 3 * fast.iterations <= plain.iterations
    if order:  # There are many maxima, and a jump may lead to another.
        plain = jaxhmm.fit(sp500_returns(), start=fast, accelerate=False)
    assert fast.log_likelihood > plain.log_likelihood - 1e-4


@also_in_parallel
def test_a_collapsed_start_is_flagged_and_loses_to_a_sound_one(recursion):
    chain = jaxhmm.Chain(np.ones(3) / 3, np.ones((3, 3)) / 3)
    start = jaxhmm.HMM(chain, jaxhmm.Volatility([0.003, 1, 3]))
    with pytest.warns(jaxhmm.FitWarning, match="collapsed"):
        assert np.isfinite(
            jaxhmm.fit(sp500_returns(), start=start, recursion=recursion).log_likelihood
        )
    raced = jaxhmm.fit(sp500_returns(), start=start, starts=8, recursion=recursion)
    assert raced.log_likelihood == pytest.approx(-1778.00, abs=0.02)
    assert raced.starts["collapsed"].any()
