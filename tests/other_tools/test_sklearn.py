"""The estimator, against hmmlearn's recursions and inside scikit-learn's tools."""

import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from hmmlearn.hmm import GaussianHMM
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import jaxhmm
from jaxhmm.sklearn import HMMEstimator

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
STATES = np.cumsum(RNG.random(120) < 0.15) % 2
X = (4.0 * STATES + RNG.normal(size=120))[:, None]
LATER = X[np.flatnonzero(STATES[0] != STATES)[0] :]
"""It begins in the other state."""
LENGTHS = [40, 40, 40]

NOT_FOR_SEQUENCES = {
    "check_methods_sample_order_invariance": "the order of the rows is what the model describes",
    "check_methods_subset_invariance": "a row's state depends on the rows around it",
}


@pytest.fixture(scope="module")
def series():
    return HMMEstimator(starts=1).fit(X)


@pytest.fixture(scope="module")
def panel():
    return HMMEstimator(starts=1).fit(X, lengths=LENGTHS)


def peer_of(estimator, stationary=False):
    model, peer = estimator.model_, GaussianHMM(2)
    peer.startprob_, peer.transmat_ = model.chain.initial, model.chain.transition
    peer.means_, peer.covars_ = model.emission.mean[:, None], model.emission.scale[:, None] ** 2
    if stationary:
        peer.startprob_ = peer.get_stationary_distribution()
    return peer


def assert_agree(estimator, peer, X, lengths=None):
    assert estimator.score(X, lengths) == pytest.approx(peer.score(X, lengths), abs=1e-8)
    assert_allclose(estimator.predict_proba(X, lengths), peer.predict_proba(X, lengths), atol=1e-8)
    assert_array_equal(estimator.predict(X, lengths), peer.predict(X, lengths))


@pytest.mark.slow
def test_the_fitted_series_enters_by_its_own_initial_law(series):
    assert_agree(series, peer_of(series), X)
    assert_agree(series, peer_of(series), X[:100])
    assert np.mean(series.predict(X) == STATES) > 0.95
    score = peer_of(series).score(X)
    assert [series.bic(), series.bic(X)] == pytest.approx([7 * np.log(120) - 2 * score] * 2)
    assert [series.aic(), series.aic(X)] == pytest.approx([14 - 2 * score] * 2)


@pytest.mark.slow
def test_other_data_enter_by_the_stationary_law_unless_told_otherwise(series):
    assert_agree(series, peer_of(series, stationary=True), LATER)
    assert_agree(series, peer_of(series, stationary=True), X, LENGTHS)
    told = pickle.loads(pickle.dumps(series))
    assert_agree(told.set_params(begin="initial"), peer_of(series), LATER)
    assert told.score(LATER) < series.score(LATER) - 3
    assert_agree(told.set_params(begin="stationary"), peer_of(series, stationary=True), X)


@pytest.mark.slow
def test_a_panel_knows_its_initial_law(panel):
    assert panel.fit_.n_units == 3
    assert_agree(panel, peer_of(panel), X[::-1], [7, 100, 13])
    assert_agree(panel, peer_of(panel), X, [120])


def test_the_second_argument_is_a_target_or_lengths(series, panel):
    assert clone(series).fit(X, STATES).fit_.log_likelihood == series.fit_.log_likelihood
    assert clone(panel).fit(X, LENGTHS).fit_.log_likelihood == panel.fit_.log_likelihood
    assert panel.score(X, STATES, LENGTHS) == pytest.approx(panel.fit_.log_likelihood)
    with pytest.warns(jaxhmm.FitWarning, match="lengths="):
        assert series.score(X, np.ones(120, int)) == series.score(X)


def test_a_grid_search_over_later_folds_of_a_pipeline_finds_two_states():
    pipeline = make_pipeline(StandardScaler(), HMMEstimator(starts=1))
    folds, grid = TimeSeriesSplit(2, test_size=20), {"hmmestimator__states": [1, 2]}
    search = GridSearchCV(pipeline, grid, cv=folds, error_score="raise").fit(X)
    assert search.best_params_ == {"hmmestimator__states": 2}
    scaler, last = clone(pipeline).fit(X[:100])
    expected = peer_of(last, stationary=True).score(scaler.transform(X[100:]))
    assert search.cv_results_["split1_test_score"][1] == pytest.approx(expected)
    assert np.mean(search.predict(X) == STATES) > 0.95


def test_a_second_order_fit_enters_later_data_by_the_long_run_law_of_pairs():
    estimator = HMMEstimator(order=2, starts=1, pseudocounts=1).fit(X)
    chain, emission = estimator.model_.chain, estimator.model_.emission
    pairs = GaussianHMM(4)
    pairs.transmat_ = np.einsum("abc,bd->abdc", chain.transition, np.eye(2)).reshape(4, 4)
    pairs.means_ = np.tile(emission.mean, 2)[:, None]
    pairs.covars_ = np.tile(emission.scale, 2)[:, None] ** 2
    pairs.startprob_ = pairs.get_stationary_distribution()
    assert estimator.score(LATER) == pytest.approx(pairs.score(LATER), abs=1e-8)


def test_a_pipeline_passes_lengths_on(panel):
    pipeline = make_pipeline("passthrough", clone(panel)).fit(X, hmmestimator__lengths=LENGTHS)
    assert_array_equal(pipeline.predict(X, lengths=LENGTHS), panel.predict(X, LENGTHS))


@pytest.mark.slow
def test_a_unit_column_keeps_the_rows_in_place_and_survives_a_split(panel):
    frame = pd.DataFrame({"row": X[:, 0], "who": np.repeat(["c", "a", "b"], 40)}, [7] * 120)
    mixed = np.arange(120).reshape(3, 40).T.ravel()
    named = HMMEstimator(starts=1, unit="who").fit(frame.iloc[mixed])
    expected = peer_of(named).predict_proba(X, LENGTHS)[mixed]
    assert_allclose(named.predict_proba(frame.iloc[mixed]), expected, atol=1e-8)
    assert named.score(frame) == pytest.approx(panel.fit_.log_likelihood, abs=1e-4)
    scores = cross_val_score(named, frame, groups=frame["who"], cv=GroupKFold(3))
    parts = [(frame[frame["who"] != who], frame[frame["who"] == who]) for who in "abc"]
    by_hand = [peer_of(clone(named).fit(rest)).score(own[["row"]]) for rest, own in parts]
    assert_allclose(sorted(scores), sorted(by_hand))


def test_missing_rows_are_summed_out_and_not_counted(series):
    gapped = np.vstack([X[:100], np.full((20, 1), np.nan)])
    score = peer_of(series).score(X[:100])
    assert series.bic(gapped) == pytest.approx(7 * np.log(100) - 2 * score)
    assert series.predict(gapped).shape == (120,)
    long_run = peer_of(series, stationary=True).startprob_
    assert_allclose(series.predict_proba(np.full((120, 1), np.nan))[0], long_run)


@pytest.mark.slow
def test_a_frame_with_text_gaps_covariates_and_further_options():
    x = np.random.default_rng(1).normal(size=120)
    frame = pd.DataFrame({"x": x, "mood": np.where(STATES, "up", "down"), "y": X[:, 0] + 2 * x})
    frame.loc[[0, 5, 60], "mood"], frame.loc[[0, 9], "y"] = None, np.nan
    shared = {"emission": {"y": "normal", "mood": "categorical"}, "starts": 1, "pseudocounts": 1}
    options = {"emission_covariates": ["x"], "accelerate": False}
    estimator = clone(HMMEstimator(**shared, covariates=["x"], options=options)).fit(frame)
    data = jaxhmm.Data.from_frame(frame, ["mood", "y"], covariates=["x"])
    direct = jaxhmm.fit(data, 2, **shared, **options)
    assert_allclose(estimator.fit_.trace, direct.trace)
    assert estimator.bic(frame) == pytest.approx(direct.bic)
    assert_allclose(estimator.model_.emission["y"].coefficients, 2, atol=0.5)
    assert np.mean(estimator.predict(frame[10:]) == STATES[10:]) > 0.95

    drawn, states = estimator.sample(200, covariates={"x": 10.0})
    assert list(drawn) == ["mood", "y"] and drawn["y"].min() > 10
    assert np.mean((drawn["mood"] == "up") == states) > 0.9
    with pytest.raises(ValueError, match="feature names"):
        estimator.predict(frame[["y", "mood", "x"]])


def test_results_are_in_float64_and_samples_follow_the_model_and_the_seed(series):
    with jax.enable_x64(False):
        drawn, states = series.sample(4000)
        assert_agree(series, peer_of(series, stationary=True), LATER)
    assert drawn.shape == (4000, 1) and drawn.dtype == np.float64
    means = [drawn[states == state].mean() for state in range(2)]
    assert_allclose(means, series.model_.emission.mean, atol=0.1)
    assert_array_equal(series.sample(4000)[0], drawn)
    assert (series.sample(4000, np.random.RandomState(1))[0] != drawn).all()


def test_a_pandas_series_is_one_column(series):
    y = pd.Series(X[:, 0], pd.date_range("2020", periods=120))
    assert clone(series).fit(y).score(y) == pytest.approx(series.score(X))


def test_a_pickle_keeps_the_fit_after_it_has_been_used(series):
    table = series.fit_.estimates()
    again = pickle.loads(pickle.dumps(series))
    assert again.score(LATER) == series.score(LATER)
    pd.testing.assert_frame_equal(again.fit_.estimates(), table)


@pytest.mark.parametrize(
    ("settings", "arguments", "message"),
    [
        ({}, {"y": [50, 50]}, "taken as lengths, which must add up to the 120 rows of X, not 100"),
        ({}, {"y": LENGTHS, "lengths": LENGTHS}, "y must have an entry for each"),
        ({}, {"lengths": [120, 0]}, "whole numbers from 1"),
        ({}, {"lengths": [60.5, 59.5]}, "whole numbers from 1"),
        ({}, {"lengths": 120}, "a list"),
        ({"unit": "x0"}, {"lengths": LENGTHS}, "drop lengths"),
        ({"unit": "id"}, {}, "unknown column 'id'"),
        ({"covariates": ["age"]}, {}, "unknown column 'age'"),
        ({"begin": "stationery"}, {}, "did you mean 'stationary'"),
        ({"options": {"states": 3}}, {}, "own states="),
        ({"options": {"seed": 3}}, {}, "own random_state="),
        ({"options": {"optimiser": "em"}}, {}, "did you mean 'optimizer'"),
    ],
)
def test_bad_input_is_refused(settings, arguments, message):
    with pytest.raises(ValueError, match=message):
        HMMEstimator(**settings).fit(X, **arguments)


@pytest.mark.parametrize("method", ["bic", "aic", "sample"])
def test_it_must_be_fitted_first(method):
    with pytest.raises(NotFittedError):
        getattr(HMMEstimator(), method)()


@pytest.mark.slow
def test_the_checks_of_scikit_learn():
    estimator = HMMEstimator(starts=1, max_iterations=20)
    with warnings.catch_warnings(action="ignore"):  # Its tiny random data make poor fits.
        results = check_estimator(estimator, expected_failed_checks=NOT_FOR_SEQUENCES, on_fail=None)
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []
    assert {r["check_name"] for r in results if r["status"] == "xfail"} == set(NOT_FOR_SEQUENCES)
    assert sum(r["status"] == "passed" for r in results) > 30
