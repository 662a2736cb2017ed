"""Scoring, filtering and refitting data that come after a fit's own."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxhmm
from jaxhmm import HMM, Chain, Data, FitWarning

pytestmark = pytest.mark.filterwarnings("error::jaxhmm.FitWarning")
BLOCKS = np.random.default_rng(0).normal(8.0 * (np.arange(200) // 25 % 2))


@pytest.fixture(scope="module")
def crisis():
    returns = jaxhmm.data.sp500_returns()
    early = returns[:"2008-10-09"]
    return jaxhmm.fit(early, 2, emission="volatility", starts=1), returns[: len(early) + 20]


def test_later_days_carry_on_from_the_fit(crisis, tmp_path):
    fit, both = crisis
    jaxhmm.save(fit, tmp_path / "fit")
    fit, late = jaxhmm.load(tmp_path / "fit"), both[-20:]
    expected = float(fit.model.log_likelihood(both)) - fit.log_likelihood
    assert fit.score(late) == pytest.approx(expected, abs=1e-9)
    assert fit.score(late.to_numpy(), begin="continue") == pytest.approx(expected, abs=1e-9)
    assert fit.score(late, begin="initial") < expected - 1
    for method in (fit.filter, fit.smooth, fit.decode, fit.residuals):
        assert method(late).index.equals(late.index)
        assert_allclose(method(late), method(both)[-20:], atol=1e-10)
    assert_allclose(fit.forecast(2, data=late[:1]).states, fit.forecast(2, data=both[:-19]).states)
    stream = fit.stream()
    with jax.enable_x64(False):
        for value in late:
            stream = stream.update(value)
    assert stream.log_likelihood == pytest.approx(expected, abs=1e-9)


def test_data_that_begin_elsewhere_are_warned_of_or_enter_by_the_long_run_law(crisis):
    fit, both = crisis
    for other in (both[50:80], both[-20:].to_numpy()):
        with pytest.warns(FitWarning, match="begin="):
            assert fit.score(other) == fit.score(other, begin="initial")
    steady = HMM(Chain("stationary", fit.model.chain.transition), fit.model.emission)
    assert fit.score(other, begin="stationary") == pytest.approx(
        float(steady.log_likelihood(other))
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_series_scores_the_same_in_two_parts(seed):
    rng = np.random.default_rng(seed)
    cut, y = (
        rng.integers(20, 30),
        pd.Series(BLOCKS[:60].copy(), pd.period_range("2001-01", periods=60, freq="M")),
    )
    y.iloc[rng.integers(3, 18, 2)] = np.nan
    y.iloc[cut : cut + seed] = np.nan
    start = HMM(
        Chain([0.5, 0.5], [[0.9, 0.1], [0.2, 0.8]]), jaxhmm.Autoregressive([0, 8], [0.3], 1)
    )
    fit = jaxhmm.fit(y[:cut], start=start.fix("mean", "scale", "transition"))
    whole = float(fit.model.log_likelihood(y))
    assert fit.log_likelihood + fit.score(y[cut:].dropna()) == pytest.approx(whole, abs=1e-9)


@pytest.mark.slow
def test_each_unit_carries_on_from_its_own_last_wave():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(
        {"id": np.repeat([f"p{i}" for i in range(30)], 6), "wave": np.tile(range(1, 7), 30)}
    )
    frame["y"] = rng.normal(3 * (np.cumsum(rng.random(180) < 0.2) % 2))
    frame = frame[(frame["id"] != "p7") | (frame["wave"] > 3)]

    def data(rows):
        return Data.from_frame(rows, "y", "id", "wave")

    early, late = data(frame[frame["wave"] <= 3]), data(frame[frame["wave"] > 3])
    fit = jaxhmm.fit(early, 2, starts=1)
    assert fit.score(late) == pytest.approx(fit.score(data(frame)) - fit.log_likelihood)
    assert_allclose(fit.filter(late), fit.filter(data(frame)).loc[late.index])
    assert_allclose(fit.stream("p10").probabilities, fit.filter().loc["p10"].iloc[-1])


@pytest.mark.slow
def test_each_of_many_fits_carries_on():
    days = pd.date_range("2020-01-01", periods=100)
    series = {"a": pd.Series(BLOCKS[:100], days), "b": pd.Series(BLOCKS[25:125], days)}
    fits = jaxhmm.fit_many({name: y[:80] for name, y in series.items()}, 2)
    late = {name: y[80:] for name, y in reversed(series.items())}
    assert_allclose(fits.score(late)[["a", "b"]], fits.score(series) - fits.log_likelihood)
    assert_allclose(fits.filter(late).loc["b"], fits.filter(series).loc["b"][80:])
    assert fits.score(late, begin="stationary")["a"] == pytest.approx(
        fits[0].score(late["a"], begin="stationary")
    )


def test_an_estimated_zero_can_move_again_and_a_declared_one_cannot(tmp_path):
    jaxhmm.save(jaxhmm.fit(BLOCKS[:175], 2, starts=1), tmp_path / "fit")
    cold, earlier = jaxhmm.fit(BLOCKS[25:], 2, starts=1), jaxhmm.load(tmp_path / "fit")
    assert jaxhmm.fit(BLOCKS[25:], start=earlier).log_likelihood == pytest.approx(
        cold.log_likelihood
    )
    declared = HMM(Chain([1, 0], earlier.model.chain.transition), earlier.model.emission)
    assert jaxhmm.fit(BLOCKS[25:], start=declared).model.chain.initial[1] == 0


def test_impossible_data_are_said_with_their_first_row():
    start = HMM(Chain([1, 0], [[0.5, 0.5], [0, 1]]), jaxhmm.Categorical(np.eye(2)))
    fit = jaxhmm.fit([0, 0, 1, 1], start=start)
    for method in (fit.decode, fit.smooth):
        with pytest.warns(FitWarning, match="impossible.*time 3"):
            method([0, 1, 1, 0, 0])


@pytest.mark.slow
def test_large_counts_stream_in_float64_and_far_residuals_are_finite():
    counts = np.random.default_rng(0).poisson(1e6 + 5e3 * (BLOCKS > 4))
    fit = jaxhmm.fit(counts, 2, emission="poisson", starts=1)
    with jax.enable_x64(False):
        stream = fit.model.stream()
        for count in counts:
            stream = stream.update(count)
    assert stream.log_likelihood == pytest.approx(fit.log_likelihood, rel=1e-9)

    fit = jaxhmm.fit(stats.zscore(BLOCKS), 1)
    assert_allclose(fit.residuals([55.0, -55.0])["y"], [55, -55], rtol=1e-5)


@pytest.mark.slow
def test_held_out_symbols_that_were_never_seen_point_to_pseudocounts():
    y, later = 1.0 * (BLOCKS > 4), [0, 1, 2, 1]
    options = {"emission": "categorical", "criterion": "held_out", "begin": "continue", "starts": 1}
    with pytest.warns(FitWarning, match="pseudocounts"):
        jaxhmm.select(y, [1, 2], held_out=later, **options)
    grid = jaxhmm.select(y, [1, 2], held_out=later, pseudocounts=0.5, **options)
    assert np.isfinite(grid.to_frame(icl=False)["held_out"]).all()


@pytest.mark.slow
def test_rows_that_only_serve_as_lags_are_said_and_a_blank_end_spoils_one_forecast():
    frame = pd.DataFrame({"id": np.arange(200) // 20, "t": np.arange(200) % 20, "y": BLOCKS})

    def data(rows):
        return Data.from_frame(rows, "y", "id", "t", lags=1)

    fit = jaxhmm.fit(data(frame[frame["t"] < 15]), 1, emission_covariates=["y_lag1"])
    assert fit.score(data(frame[frame["t"] >= 14])) == pytest.approx(
        fit.score(data(frame)) - fit.log_likelihood
    )
    with pytest.warns(FitWarning, match="only served as lags"):
        fit.score(data(frame[frame["t"] >= 15]))
    frame.loc[39, "y"] = np.nan
    with pytest.warns(FitWarning, match="1 units are NaN, first 1"):
        assert np.isnan(fit.forecast(data=data(frame)).mean[:, 0]).tolist() == [
            n == 1 for n in range(10)
        ]
