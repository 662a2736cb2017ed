"""`Fits` gives what the single fits give, one under the other."""

import cProfile
import pstats
import threading

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import jaxhmm
from jaxhmm import Data
from jaxhmm.execution import Progress
from tests.examples import normal_model, regimes
from tests.fitting.test_own_families import Bell

DAYS = pd.bdate_range("2024-01-01", periods=128, name="day")
SERIES = {
    "=b": pd.Series(regimes(70) * 70, DAYS[:70]),
    "empty": pd.Series([], DAYS[:0], float),
    "blank": pd.Series(np.nan, DAYS[:5]),
    "infinite": pd.Series([1, np.inf], DAYS[:2]),
    "007": pd.Series(regimes(100, seed=1) + 1e6, DAYS[28:]),
    "a": pd.Series(regimes(128, seed=2) / 1e3, DAYS),
}
SOUND = [0, 4, 5]


@pytest.fixture(scope="module")
def fits():
    return jaxhmm.fit_many(SERIES, 2)


def check_stacked(fits, method, **tolerances):
    singles = {
        label: method(f) for label, f in zip(fits.labels, fits, strict=True) if f is not None
    }
    expected = pd.concat(singles, names=[fits.labels.name])
    assert_frame_equal(method(fits), expected, check_index_type=False, **tolerances)


METHODS = {
    "smooth": lambda f: f.smooth(),
    "filter": lambda f: f.filter(),
    "viterbi": lambda f: f.decode().to_frame(),
    "local": lambda f: f.decode(method="local").to_frame(),
    "estimates": lambda f: f.estimates(level=0.9),
    "forecast": lambda f: f.forecast(3).to_frame(),
}


def test_each_series_gets_its_own_fit_and_bad_ones_spoil_nothing(fits):
    assert list(fits.status) == ["converged", *["failed"] * 3, "converged", "converged"]
    assert list(fits.to_frame()["error"][1:4].str[-7:]) == ["s empty", "missing", " values"]
    for i in SOUND:
        y = SERIES[fits.labels[i]]
        assert fits[i].log_likelihood == fits.log_likelihood[i]
        assert fits[i].bic == pytest.approx(fits.to_frame()["bic"].iloc[i])
        assert fits[i].trace[-1] == pytest.approx(fits[i].score(y))
        assert len(fits[i].trace) == fits.iterations[i] + 1
        assert jaxhmm.fit(y, 2).log_likelihood == pytest.approx(fits.log_likelihood[i], abs=1e-5)
    assert len(set(fits.iterations[fits.converged])) > 1
    with pytest.raises(ValueError, match="series 'infinite' has no fit: it holds infinite values"):
        fits[3]


@pytest.mark.parametrize("name", METHODS)
def test_a_frame_is_those_of_the_single_fits(fits, name):
    check_stacked(fits, METHODS[name])


def test_the_model_is_a_stack_for_vmap(fits):
    assert np.isnan(fits.model.emission.mean[1:4]).all()
    assert (np.diff(fits.model.emission.mean[SOUND]) > 0).all()
    y = regimes((6, 10))
    scores = jax.vmap(jaxhmm.HMM.log_likelihood)(fits.model, y)
    assert_allclose(scores[np.array(SOUND)], [fits[i].score(y[i], begin="initial") for i in SOUND])
    assert_allclose(fits.score(y, begin="initial")[fits.converged], scores[np.array(SOUND)])
    assert np.isnan(fits.forecast(2).mean[1:4]).all()


def test_other_series_are_matched_by_label(fits):
    some = {label: SERIES[label] for label in ("a", "blank", "=b")}
    assert_allclose(fits.score(some), fits.log_likelihood[[5, 2, 0]])
    assert_frame_equal(fits.smooth(some).loc["a"], fits[5].smooth())
    with pytest.raises(ValueError, match="under the label 'c'"):
        fits.smooth({"c": SERIES["a"]})
    with pytest.raises(ValueError, match="6 fits, but 2 unlabelled"):
        fits.smooth(regimes((2, 10)))


def test_fits_are_a_start_by_label_and_a_new_series_draws_its_own(fits):
    later = {"a": SERIES["a"], "new": SERIES["007"], "=b": SERIES["=b"]}
    again = jaxhmm.fit_many(later, start=fits)
    assert_allclose(again.log_likelihood, fits.log_likelihood[[5, 4, 0]], atol=1e-5)
    assert [fit.starts["origin"][0] == "given" for fit in again] == [True, False, True]
    assert again[0].starts["iterations"][0] < 12


def test_fits_are_saved_whole_or_without_their_data(fits, tmp_path):
    jaxhmm.save(fits, path := tmp_path / "fits.jaxhmm")
    loaded = jaxhmm.load(path)
    for method in (jaxhmm.Fits.to_frame, METHODS["smooth"], lambda f: f[4].starts):
        assert_frame_equal(method(loaded), method(fits), check_exact=True)
    assert loaded[5].summary() == fits[5].summary()
    jaxhmm.save(fits, path, data=False)
    loaded = jaxhmm.load(path)
    assert_array_equal(loaded[0].trace, fits[0].trace)
    assert_frame_equal(loaded.smooth(SERIES, begin="initial"), fits.smooth())
    with pytest.raises(ValueError, match="saved without their data"):
        loaded.smooth()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"emission": Bell},
        {"emission": "student_t", "optimizer": "lbfgs", "initial": "stationary"},
        {"order": 2, "transition_covariates": ["x"], "emission_covariates": ["x"], "starts": 2},
        {"emission": "categorical", "recursion": "bartolucci", "pseudocounts": 1},
        {"dtype": "float32", "devices": 3},
    ],
    ids=lambda options: ",".join(options),
)
def test_other_forms_and_settings(options):
    y, x = regimes((3, 200)), np.random.default_rng(0).normal(size=(3, 200))
    y = np.clip(y // 2, 0, 2) if options.get("emission") == "categorical" else y
    fits = jaxhmm.fit_many(Data.panel(y, [200, 150, 180], covariates={"x": x}), 2, **options)
    assert fits.converged.all()
    assert_allclose(fits.score(fits.data), fits.log_likelihood, rtol=1e-6)
    check_stacked(fits, METHODS["smooth"])
    check_stacked(fits, METHODS["estimates"], rtol=1e-4, atol=1e-6)
    if not isinstance(options.get("emission"), type):
        future = {"x": 0.5} if "order" in options else None
        check_stacked(fits, lambda f: f.forecast(2, future).to_frame())


def test_what_is_no_series_fails_alone_or_is_refused():
    fits = jaxhmm.fit_many({"a": SERIES["a"], "text": ["x"] * 3, "none": None}, 2)
    assert list(fits.converged) == [True, False, False]
    assert fits.decode().loc["a"].index.equals(DAYS)
    for series in ({}, regimes()):
        with pytest.raises(ValueError, match=r"one series is \[y\]"):
            jaxhmm.fit_many(series, 2)


def test_a_series_that_the_family_cannot_read_fails_alone():
    y = np.random.default_rng(0).poisson(3, (3, 20)).astype(float)
    y[1, 7] = -1
    fits = jaxhmm.fit_many(y, 1, emission="poisson", starts=1)
    assert "must hold" in fits.to_frame()["error"][1]
    assert_allclose(fits.model.emission.rate[::2, 0], y[::2].mean(1))


@pytest.mark.slow
def test_ctrl_c_keeps_what_was_reached(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    y, slowly = regimes((3, 100)), {"tolerance": 0, "max_iterations": 10**9}
    with monkeypatch.context() as patch, pytest.warns(jaxhmm.FitWarning, match="interrupted"):
        patch.setattr(Progress, "__call__", interrupt)
        partial = jaxhmm.fit_many(y, start=normal_model((1, 2)), **slowly)
    assert set(partial.status) == {"interrupted"}
    assert (jaxhmm.fit_many(y, start=partial).log_likelihood >= partial.log_likelihood - 1e-9).all()


def python_calls(function):
    """In this thread, and in those that it starts."""
    calls = []
    threading.setprofile(lambda frame, event, _: event.endswith("call") and calls.append(0))
    try:
        with cProfile.Profile() as profile:
            function()
    finally:
        threading.setprofile(None)
    return pstats.Stats(profile).total_calls + len(calls)


@pytest.mark.slow
def test_python_does_no_work_for_each_series():
    def fit(y):
        fits = jaxhmm.fit_many(y, 2)
        return fits.to_frame(), fits.smooth(), fits.forecast().mean

    few, many = regimes((200, 50)), regimes((1200, 50))
    fit(few), fit(many)
    assert python_calls(lambda: fit(many)) - python_calls(lambda: fit(few)) < 50 * 1000
