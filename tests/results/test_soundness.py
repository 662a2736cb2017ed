"""Maxima and standard errors that would look sound and not be."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxhmm
from jaxhmm import HMM, Chain, Data, FitWarning

pytestmark = pytest.mark.filterwarnings("error")
MODEL = HMM(Chain([0.5, 0.5], [[0.8, 0.2], [0.3, 0.7]]), jaxhmm.Normal([0, 3], 1))


def test_a_sound_maximum_beats_a_state_of_stale_prices():
    returns = jaxhmm.data.sp500_returns().to_numpy().copy()
    returns[::7] = 0
    fit = jaxhmm.fit(returns, 2)
    assert fit.model.emission.scale.min() > 0.1 and not fit.warnings


def test_where_no_maximum_is_sound_the_warning_names_a_family():
    scores = np.random.default_rng(0).choice(3, 256, p=[0.6, 0.3, 0.1])
    with pytest.warns(FitWarning, match='collapsed.*emission="categorical"'):
        jaxhmm.fit(scores, 3)


@pytest.mark.parametrize("seed", range(3))
def test_no_state_passes_through_as_many_points_as_it_has_coefficients(seed):
    data = Data.from_frame(
        pd.DataFrame({"y": np.random.default_rng(seed).normal(size=80)}), "y", lags=4
    )
    fit = jaxhmm.fit(data, 2, emission_covariates=data.covariates)
    assert fit.smooth().sum().min() > 8 and fit.model.emission.scale.min() > 0.05


def test_a_covariate_that_others_determine_is_named_and_counted_once():
    rng = np.random.default_rng(0)
    x = pd.get_dummies(rng.choice(list("abc"), 200), dtype=float).assign(one=7.0)
    data = Data.series(pd.Series(rng.normal(x["a"] * 2)), x)
    with pytest.warns(FitWarning, match="'c', 'one' is constant, or collinear"):
        fit = jaxhmm.fit(data, 1, emission_covariates=list(x))
    residuals = np.linalg.lstsq(x, data.to_frame()["y"])[0] @ x.T - data.to_frame()["y"]
    assert fit.n_parameters == 4 and fit.model.emission.scale[0] == pytest.approx(
        residuals.std(ddof=0)
    )


@pytest.mark.slow
def test_a_replicate_that_misses_a_state_says_nothing_about_it():
    fit = jaxhmm.fit(np.random.default_rng(0).normal(np.repeat([6, 0], 50)), 2, starts=1)
    errors = fit.estimates("bootstrap").set_index("parameter")["standard_error"]
    assert_allclose(errors[["mean[0]", "mean[1]"]], fit.model.emission.scale / 50**0.5, rtol=0.2)


@pytest.mark.slow
def test_records_that_end_at_death_end_there_in_the_replicates_too():
    lives = np.random.default_rng(0).geometric(0.4, 400)
    start = HMM(Chain([1, 0], [[0.5, 0.5], [0, 1]]), jaxhmm.Categorical(np.eye(2)))
    fit = jaxhmm.fit(Data.panel([np.r_[np.zeros(n), 1] for n in lives]), start=start)
    row = fit.estimates("bootstrap", replicates=600).set_index("parameter").loc["transition[0,1]"]
    assert row["standard_error"] == pytest.approx(
        row["estimate"] * ((1 - row["estimate"]) / 400) ** 0.5, rel=0.08
    )


@pytest.mark.slow
def test_the_scale_of_survey_weights_changes_nothing_and_frequencies_keep_theirs():
    y = np.asarray(MODEL.simulate(jax.random.key(0), 5, 300).observations)
    weights = np.random.default_rng(0).uniform(0.5, 1.5, 300)

    def fitted(weights, **kind):
        fit = jaxhmm.fit(Data.panel(y, weights=weights, **kind), start=MODEL)
        return fit, fit.estimates("sandwich")["standard_error"]

    (small, errors), (large, others) = fitted(weights), fitted(2000 * weights)
    assert_allclose(others, errors, rtol=1e-5)
    assert large.bic == pytest.approx(small.bic) and "survey weights" in large.summary()
    assert pickle.loads(pickle.dumps(large)).score(large.data) == pytest.approx(
        small.log_likelihood
    )
    (twice, halved), (_, plain) = (
        fitted(np.full(300, 4)),
        fitted(np.full(300, 4), weight_kind="survey"),
    )
    assert_allclose(2 * halved, plain, rtol=1e-4)
    assert "frequencies" in twice.summary()


@pytest.mark.slow
def test_intervals_of_derived_quantities_follow_from_the_transitions():
    fit = jaxhmm.fit(MODEL.simulate(jax.random.key(1), 2000).observations, start=MODEL)
    leaving = fit.estimates().set_index("parameter").loc[["transition[0,1]", "transition[1,0]"]]
    stays = fit.intervals("durations")
    assert_allclose(stays["estimate"], 1 / leaving["estimate"])
    assert_allclose(stays["standard_error"], leaving["standard_error"] / leaving["estimate"] ** 2)
    shares, drawn = fit.intervals("stationary"), fit.intervals("stationary", method="bootstrap")
    assert_allclose(drawn[["lower", "upper"]], shares[["lower", "upper"]], atol=0.012)
    gap = fit.intervals(lambda model: model.emission.mean[1] - model.emission.mean[0])
    assert gap["estimate"][0] == pytest.approx(3, abs=3 * gap["standard_error"][0])
    assert gap["standard_error"][0] == pytest.approx((1 / 1200 + 1 / 800) ** 0.5, rel=0.2)


@pytest.mark.slow
def test_intervals_along_a_grid_of_a_covariate():
    moves = jaxhmm.LogitTransitions([[[0, 0], [-1, 1]], [[-1, -1], [0, 0]]], ["x"])
    model, x = (
        HMM(Chain("stationary", moves), MODEL.emission),
        np.random.default_rng(0).normal(size=1000),
    )
    y = model.simulate(jax.random.key(0), 1000, covariates={"x": x}).observations
    fit = jaxhmm.fit(Data.series(y, {"x": x}), start=model, optimizer="lbfgs")
    table = fit.intervals("transition", {"x": [-1, 0, 1]}).query("parameter == 'transition[0,1]'")
    logit = fit.estimates().set_index("parameter").loc["transition_coefficients[0,1,intercept]"]
    ends = logit[["estimate", "lower", "upper"]].astype(float)
    assert_allclose(table.loc[0, ends.index].astype(float), 1 / (1 + np.exp(-ends)))
    assert table["estimate"].is_monotonic_increasing and table.index.name == "x"
