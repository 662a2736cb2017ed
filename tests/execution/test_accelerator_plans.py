"""Fits that make an accelerator's choices, run on the CPU, give what the CPU's own choices give."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxhmm
from jaxhmm import HMM, Chain, Data
from jaxhmm.execution import _settings
from jaxhmm.inference import _spans
from tests.examples import normal_model, regimes

pytestmark = pytest.mark.filterwarnings("ignore::jaxhmm.FitWarning")

Y, LENGTHS = regimes((3, 60)), [60, 45, 53]
Y[0, 7] = Y[1, 30:34] = np.nan
X = np.random.default_rng(1).normal(size=Y.shape)
NORMAL, EVEN = jaxhmm.Normal([0.5, 2], 1), [0.5, 0.5]
STICKY, LOOSE = (normal_model(stay=stay).chain for stay in (0.8, 0.3))
SLOPES = np.array([[[0, 0], [-1, 0.5]], [[-0.5, 0.3], [0, 0]]])
STARTS = {
    "stays": HMM(
        jaxhmm.SemiMarkovChain(EVEN, 1 - np.eye(2), jaxhmm.Dwell([2, 3], None, 6)), NORMAL
    ),
    "classes": HMM(jaxhmm.LatentClasses(EVEN, [STICKY, LOOSE]), NORMAL),
    "covariates": HMM(Chain(EVEN, jaxhmm.LogitTransitions(SLOPES, ["x"])), NORMAL),
    "earlier states": HMM(STICKY, jaxhmm.Autoregressive([0.5, 2], [[0.3], [0.1]], [1, 1.2])),
}


@pytest.fixture
def as_accelerator(monkeypatch):
    """Call a function with the plans of an accelerator."""

    def call(function, *arguments, **options):
        asked = []
        with monkeypatch.context() as patch:
            patch.setattr(_settings, "on_cpu", lambda: asked.append(True) or False)
            result = function(*arguments, **options)
        assert asked
        return result

    return call


def assert_same_model(found, expected, atol):
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert_allclose(a, b, 0, atol)


def test_a_search_and_what_follows_from_its_fit(as_accelerator):
    y = regimes()
    expected, found = jaxhmm.fit(y, 2), as_accelerator(jaxhmm.fit, y, 2)
    assert found.converged
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-6)
    assert_allclose(found.model.emission.mean, expected.model.emission.mean, atol=1e-3)
    for method in expected.smooth, expected.filter, expected.decode:
        assert_allclose(as_accelerator(method), method(), 0, 1e-10)
    errors = as_accelerator(found.estimates), expected.estimates()
    pd.testing.assert_frame_equal(*errors, rtol=1e-2, atol=1e-3)


@pytest.mark.slow
def test_a_search_for_each_of_many_series(as_accelerator):
    run = partial(jaxhmm.fit_many, Data.panel(Y, LENGTHS), 2, starts=3)
    expected, found = run(), as_accelerator(run)
    assert found.converged.all()
    assert_allclose(found.log_likelihood, expected.log_likelihood, 0, 1e-6)
    assert_array_equal(as_accelerator(found.decode), expected.decode())


@pytest.mark.slow
@pytest.mark.parametrize("name", STARTS)
def test_em_takes_the_same_steps_on_a_chain_with_a_structure(name, as_accelerator):
    """A panel of copies of one series has that series' estimates, so one fit is the reference."""
    options = {"start": STARTS[name], "max_iterations": 4, "accelerate": False}
    data = Data.panel(Y[[1, 1]], [45, 45], covariates={"x": X[[1, 1]]})
    expected, found = jaxhmm.fit(data, **options), as_accelerator(jaxhmm.fit, data, **options)
    assert_allclose(found.trace, expected.trace, 0, 1e-7)
    assert_same_model(found.model, expected.model, 1e-6)
    assert_array_equal(as_accelerator(expected.decode), expected.decode())
    many = as_accelerator(jaxhmm.fit_many, Data.panel(Y, LENGTHS, covariates={"x": X}), **options)
    assert_allclose(2 * many[1].trace, expected.trace, 0, 1e-7)
    assert_same_model(many[1].model, expected.model, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("function", [jaxhmm.fit, jaxhmm.fit_many])
def test_a_state_that_underflows_and_returns_sends_a_fit_to_the_exact_form(
    function, as_accelerator
):
    y = np.r_[[3.0] * 500, [0.0] * 300]
    start = HMM(Chain(EVEN, [[0.99, 0.01], [0, 1]]), jaxhmm.Normal([0, 3], 1))
    found = as_accelerator(function, Data.panel(y[None]), start=start, max_iterations=0)
    assert_allclose(found.log_likelihood, -2085.8438614, 0, 1e-6)


@pytest.fixture
def joins(monkeypatch):
    """The calls that join spans, as programs are traced."""
    seen, join = [], _spans.entering_messages
    # It calls itself for the pairs of spans, and so is seen whichever module imported it.
    monkeypatch.setattr(_spans, "entering_messages", lambda *a: seen.append(True) or join(*a))
    return seen


METHODS = {
    "filter": lambda model, y, **options: model.filter(y, **options).marginals,
    "decode": lambda model, y, **options: model.decode(y, **options),
    "sample_paths": lambda model, y, **options: model.sample_paths(jax.random.key(0), y, **options),
    "forecast": lambda model, y, **options: model.forecast(y, 2, **options).states,
}


@pytest.mark.parametrize("name", METHODS)
def test_parallel_reaches_the_methods_of_a_model(name, joins):
    run = partial(METHODS[name], normal_model(), regimes(23))
    expected = run()
    assert not joins
    assert_allclose(run(recursion="parallel"), expected, 0, 1e-10)
    assert joins
    with pytest.raises(ValueError, match="recursion must be one of"):
        run(recursion="fast")


@pytest.mark.slow
def test_parallel_reaches_the_methods_of_a_fit(joins):
    options = {"start": normal_model().fix("scale[1]"), "max_iterations": 0}
    plain, parallel = (jaxhmm.fit(regimes(), **options, recursion=r) for r in ("auto", "parallel"))
    for method in [
        lambda fit: fit.filter(),
        lambda fit: fit.decode(),
        lambda fit: fit.residuals(),
        lambda fit: fit.forecast(2).states,
        lambda fit: fit.stream().probabilities,
    ]:
        joins.clear()
        found = method(parallel)
        assert joins
        assert_allclose(found, method(plain), 0, 1e-10)
