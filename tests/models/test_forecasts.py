import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxhmm
from jaxhmm import HMM, Chain, Data
from tests.examples import also_in_parallel, normal_model, regimes, second_order_model


@also_in_parallel
def test_second_order_forecast_and_stream(recursion):
    model, y = second_order_model(), [0, 1, 1, 0, 1]
    forecast = model.forecast(y, 2, recursion=recursion)
    ones = 0.2 + 0.7 * np.array([0.664543, 0.336151])
    assert_allclose(forecast.mean, ones, atol=1e-6)
    assert_allclose(forecast.density(1), ones, atol=1e-6)
    assert_allclose(forecast.variance, ones * (1 - ones), atol=1e-6)
    assert_array_equal(forecast.quantile(0.5), [1, 0])
    assert_allclose(model.forecast(y, plug_in=True, recursion=recursion).states, [[0.2, 0.8]])

    batch, stream = model.filter(y, recursion=recursion), model.stream()
    assert_array_equal(
        model.filter([0, 1, 1, 0, 0], recursion=recursion).marginals[:4], batch.marginals[:4]
    )
    for value, expected in zip(y, batch.marginals, strict=True):
        stream = stream.update(value)
        assert_allclose(stream.probabilities, expected)
    assert stream.log_likelihood == pytest.approx(-3.1956652856)
    with pytest.raises(ValueError, match="categories"):
        stream.update(2)


def test_quantiles_and_density_are_those_of_the_mixture():
    forecast = normal_model(scale=[1, 2]).forecast(regimes(), 60)
    parts, weights = stats.norm([0, 3], [1, 2]), np.asarray(forecast.states)
    assert_allclose((weights * parts.cdf(-forecast.value_at_risk(0.01)[:, None])).sum(1), 0.01)
    assert_allclose(forecast.density(0.5), weights @ parts.pdf(0.5))
    assert_allclose([forecast.mean[-1], forecast.variance[-1]], [1.5, 2.5 + 2.25], atol=1e-4)
    assert list(forecast.to_frame().columns[:4]) == ["state_0", "state_1", "mean", "variance"]


def test_future_covariates_drive_a_ragged_panel():
    moves = jaxhmm.LogitTransitions([[[0, 0], [-1, 2]], [[0.5, -1], [0, 0]]], ["x"])
    model = HMM(Chain([0.5, 0.5], moves), jaxhmm.Poisson([1, 6], [[0.1], [0.3]], ["x"]))
    data = Data.panel([[0, 7, 5], [1]], covariates={"x": [[0.1, 0.2, 0.3], [0.4]]})
    future = np.array([[1.0, -1.0], [0.0, 2.0]])
    forecast, filtered = model.forecast(data, 2, {"x": future}), model.filter(data).marginals
    for unit, law in enumerate([filtered[0, 2], filtered[1, 0]]):
        for step, x in enumerate(future[unit]):
            law = law @ model.chain.transition_at({"x": x})
            assert forecast.mean[unit, step] == pytest.approx(
                law @ ([1, 6] * np.exp([0.1 * x, 0.3 * x]))
            )
    with pytest.raises(ValueError, match="needs values of covariate 'x'"):
        model.forecast(data)


@pytest.mark.slow
def test_an_autoregression_is_least_squares_and_feeds_its_forecasts_back():
    y = np.zeros(300)
    for t, noise in enumerate(np.random.default_rng(0).normal(size=298), 2):
        y[t] = 1 + 0.5 * y[t - 1] + 0.3 * y[t - 2] + noise
    data = Data.from_frame(pd.DataFrame({"y": y}), "y", lags=2)
    fit = jaxhmm.fit(data, 1, emission_covariates=["y_lag1", "y_lag2"])
    b = np.linalg.lstsq(np.c_[np.ones(298), y[1:-1], y[:-2]], y[2:])[0]
    assert_allclose([*fit.model.emission.mean, *fit.model.emission.coefficients[0]], b)
    for _ in range(3):
        y = np.append(y, b @ [1, y[-1], y[-2]])
    forecast = fit.forecast(3)
    assert forecast.mean[0] == pytest.approx(y[-3])
    assert_allclose(forecast.mean, y[-3:], atol=0.04)
    assert forecast.variance[1] == pytest.approx(forecast.variance[0] * (1 + b[1] ** 2), rel=0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxhmm.FitWarning")
def test_residuals_of_the_true_model_are_standard_normal():
    emission = {
        "a": jaxhmm.Normal([0, 3], 1),
        "b": jaxhmm.Poisson([1, 4]),
        "c": jaxhmm.Categorical([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]], ["x", "y", "z"]),
    }
    model = HMM(normal_model().chain, emission)
    frame = pd.DataFrame({"a": np.zeros(2000), "b": 0, "c": "x"})
    data = model.replicate(jax.random.key(0), Data.from_frame(frame, ["a", "b", "c"]))
    fit = jaxhmm.fit(data, start=model, max_iterations=0)
    for _, residuals in fit.residuals().items():
        assert stats.kstest(residuals, "norm").pvalue > 0.01
        assert abs(residuals.autocorr()) < 0.07
    assert_allclose(fit.forecast(2).to_frame()[["c_P(x)", "c_P(y)", "c_P(z)"]].sum(axis=1), 1)


def test_long_run_shares_and_durations_match_a_long_simulation():
    model = second_order_model()
    states = np.asarray(model.simulate(jax.random.key(0), 100_000).states)
    visits = np.bincount(states[1:][np.diff(states) != 0])
    assert_allclose(model.chain.stationary(), np.bincount(states) / len(states), atol=0.01)
    assert_allclose(model.chain.durations(), np.bincount(states) / visits, rtol=0.02)
    draws = model.sample_paths(jax.random.key(0), [0, 1, 1, 0, 1], 5000)
    assert_allclose(draws.mean(0), [0.084701, 0.917399, 0.909970, 0.048444, 0.822633], atol=0.02)


def test_responses_in_another_order_than_the_data_keep_their_lags_and_labels():
    frame = pd.DataFrame({"a": [1.0, 2, 3], "b": [10.0, 20, 30]})
    own = {name: jaxhmm.Normal([0.0], 1e-6, [[1.0]], [f"{name}_lag1"]) for name in "ba"}
    data, start = (
        jaxhmm.Data.from_frame(frame, ["a", "b"], lags=1),
        jaxhmm.HMM(jaxhmm.Chain(1.0, [1.0]), own),
    )
    with pytest.warns(jaxhmm.FitWarning):
        model = jaxhmm.fit(data, start=start, max_iterations=0).model
    lags = {"a_lag1": 3, "b_lag1": 30}
    drawn = model.simulate(jax.random.key(0), 3, covariates=lags).observations
    assert_allclose(drawn, [[30, 3]] * 3, atol=1e-3)
    by_label, by_place = (model.stream().update(y, lags) for y in (frame.iloc[-1], [30, 3]))
    assert by_label.log_likelihood == by_place.log_likelihood > 0


def test_there_is_no_forecast_from_impossible_data():
    model = jaxhmm.HMM(jaxhmm.Chain([1.0], [[1.0]]), jaxhmm.Poisson([0.0]))
    forecast = model.forecast([0, 1])
    assert np.isnan([forecast.mean, forecast.quantile(0.5)]).all()
