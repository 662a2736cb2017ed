"""Simulation: its law, its memory, and that no step makes an accelerator wait for its host."""

import jax
import numpy as np
import pandas as pd
import pytest
from jax.extend.core import jaxprs_in_params
from numpy.testing import assert_allclose, assert_array_equal

import jaxhmm
from jaxhmm import HMM, Chain, Data
from jaxhmm.data import schema_of
from jaxhmm.models._reading import with_default_schema

KEY = jax.random.key(0)
CHAIN = Chain([0.6, 0.4], [[0.8, 0.2], [0.3, 0.7]])
FAMILIES = {
    "poisson": jaxhmm.Poisson([2, 30]),
    "binomial": jaxhmm.Binomial([0.1, 0.6], 50),
    "negative binomial": jaxhmm.NegativeBinomial([2, 30], 3),
    "gamma": jaxhmm.Gamma([0.5, 4], 1),
    "beta": jaxhmm.Beta([0.2, 0.7], 5),
    "student": jaxhmm.StudentT([0, 3], 1, 4),
    "von mises": jaxhmm.VonMises([0, 2], 3),
}
# In some releases of JAX these are primitives, which become loops only when they are lowered.
REJECTION_SAMPLERS = "random_poisson", "random_gamma", "random_binomial"


def waits(jaxpr):
    """The branches and loops of unknown length that a platform other than a CPU would lower."""
    for equation in jaxpr.eqns:
        inner = list(jaxprs_in_params(equation.params))
        if platforms := equation.params.get("branches_platforms"):
            inner = [inner[platforms.index(None)]]
        elif equation.primitive.name in ("while", "cond", *REJECTION_SAMPLERS):
            yield equation.primitive.name
        for each in inner:
            yield from waits(each)


def lagged(y):
    return Data.from_frame(pd.DataFrame({"y": y}), "y", lags=1)


def test_a_wait_is_found_in_the_sampler_of_jax():
    assert any(waits(jax.make_jaxpr(lambda key: jax.random.poisson(key, 3))(KEY).jaxpr))


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("feeds_back", [False, True])
def test_no_step_makes_the_host_wait(name, feeds_back):
    model = HMM(CHAIN, FAMILIES[name])
    y = np.full(20, 0.5 if name == "beta" else 1.0)
    data = lagged(y) if feeds_back else Data.series(y)
    assert not list(waits(jax.make_jaxpr(model.replicate)(KEY, data).jaxpr))


def test_counts_that_feed_back_have_their_conditional_mean_and_variance():
    data = lagged(np.ones(20_001))
    model = HMM(Chain([1.0], [[1.0]]), jaxhmm.Poisson([20.0], [[-0.05]], ["y_lag1"]))
    y = (
        with_default_schema(model, schema_of(data))
        .simulate(KEY, 20_000, None, {"y_lag1": 1})
        .observations
    )
    mean = 20 * np.exp(-0.05 * np.asarray(y[:-1]))
    residuals = (np.asarray(y[1:]) - mean) / mean**0.5
    assert_allclose([residuals.mean(), residuals.var()], [0, 1], atol=0.04)


@pytest.mark.parametrize("order", [0, 2])
def test_drawing_the_states_first_changes_no_draw(order):
    """A lag among the covariates makes the rows be drawn in turn, though nothing reads it."""
    rng = np.random.default_rng(0)
    initial = np.full((2,) * order, 0.5**order)
    model = HMM(Chain(initial, rng.dirichlet([2, 2], (2,) * order)), FAMILIES["poisson"])
    fed_back = with_default_schema(model, schema_of(lagged(np.ones(5))))
    for first, second in zip(*(m.simulate(KEY, 101, 3) for m in (model, fed_back)), strict=True):
        assert_array_equal(first, second)


def test_working_memory_stays_in_proportion_to_the_result():
    states = 32
    uniform = np.full((states, states), 1 / states)
    model = HMM(Chain(uniform[0], uniform), jaxhmm.Poisson(np.arange(1.0, states + 1)))
    program = jax.jit(lambda key: model.simulate(key, 10_000, 100)).lower(KEY).compile()
    memory = program.memory_analysis()
    assert memory.temp_size_in_bytes < 10 * memory.output_size_in_bytes
