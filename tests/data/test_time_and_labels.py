"""What a time column means, and that whatever carries labels is matched by them."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxhmm
from jaxhmm import HMM, Chain, Data, FitWarning
from jaxhmm.data import log_returns, notes_of

pytestmark = pytest.mark.filterwarnings("error::jaxhmm.FitWarning")
CHAIN = Chain([0.3, 0.7], [[0.9, 0.1], [0.4, 0.6]])
MODEL = HMM(CHAIN, jaxhmm.Normal([0, 2], 1))
MOVES = jaxhmm.LogitTransitions([[[0, 0], [-1, 1]], [[-1, -1], [0, 0]]], ["x"])


def rows(times, name="t", **options):
    frame = pd.DataFrame({name: times, "y": np.arange(len(times), dtype=float)})
    return Data.from_frame(frame, "y", time=name, **options).to_frame()["y"].to_numpy()


def test_dates_that_run_newest_first_are_put_in_order():
    prices = pd.Series([100.0, 101, 99, 104], pd.bdate_range("2024-03-04", periods=4))
    assert Data.series(prices[::-1]).to_frame()["y"].tolist() == prices.tolist()
    assert log_returns(prices[::-1]).tolist() == log_returns(prices).tolist()
    assert "put in time order" in notes_of(Data.series(prices[::-1]))[0]
    with pytest.warns(FitWarning, match="'year' looks like the time and runs backwards"):
        Data.from_frame(pd.DataFrame({"year": [2024, 2023, 2022], "y": [4, 3, 2]}), "y")


def test_a_blank_price_is_a_holiday_by_date_and_a_gap_by_count():
    prices = pd.Series([100, 101, np.nan, 103], pd.bdate_range("2024-03-04", periods=4))
    for given in (prices, prices.dropna()):
        assert_allclose(log_returns(given), [0.995, 1.961], atol=5e-4)
    counted = pd.DataFrame({"t": range(1, 7), "p": [100, 101, np.nan, np.nan, 150, 151]})
    for given in (counted, counted.dropna()):
        found = Data.from_frame(given, "p", time="t", log_returns=True).to_frame()["p"]
        assert_allclose(found, [0.995, np.nan, np.nan, np.nan, 0.664], atol=5e-4)


@pytest.mark.parametrize("frequency", ["MS", "ME", "QS", "QE", "YS", "YE", "W", "h"])
@pytest.mark.parametrize("as_periods", [False, True])
def test_absent_months_quarters_and_years_are_missing_rows(frequency, as_periods):
    times = pd.date_range("2001-01-01", periods=12, freq=frequency)
    times = (times.to_period() if as_periods else times).delete([4, 5])
    assert_array_equal(rows(times), [0, 1, 2, 3, np.nan, np.nan, 4, 5, 6, 7, 8, 9])


def test_trading_days_stay_consecutive_however_they_are_written():
    days = pd.bdate_range("2024-03-01", periods=30).delete(20)
    serials, seconds = ((days - pd.Timestamp(zero)).days for zero in ("1899-12-30", "1970-01-01"))
    for times in (days, serials, seconds * 86400, days.strftime("%Y%m%d").astype(int)):
        assert_array_equal(rows(times, "Date"), range(29))


def test_codes_for_weeks_quarters_months_days_and_minutes_have_no_false_gaps():
    weeks = pd.date_range("2015-01-01", "2020-12-31", freq="7D").isocalendar()
    quarters, months = (pd.period_range("2015-01", periods=40, freq=f) for f in "QM")
    minutes = pd.date_range("2020-01-01 09:30", periods=200, freq="min")
    codes = {
        "week": (weeks["year"] * 100 + weeks["week"]).to_numpy(int),
        "quarter": quarters.year * 10 + quarters.quarter,
        "month": months.year * 100 + months.month,
        "day": pd.date_range("2019-11-01", periods=500).strftime("%Y%j").astype(int),
    }
    for name, times in codes.items():
        assert_array_equal(rows(times, name), range(len(times)), name)
    with pytest.warns(FitWarning, match="read as YYMM.*time_step=1"):
        assert len(rows(months.year % 100 * 100 + months.month)) == 40
    with pytest.warns(FitWarning, match="read as HHMM"):
        assert len(rows(minutes.hour * 100 + minutes.minute)) == 200
    assert len(rows(codes["week"], time_step=1)) == 553


def test_times_and_units_may_each_be_several_columns():
    moments = pd.date_range("2024-03-01", periods=72, freq="h").delete(range(24, 48))
    track = pd.DataFrame(
        {"Date": moments.strftime("%Y-%m-%d"), "Time": moments.strftime("%H:%M"), "y": 1.0}
    )
    frame = pd.concat([track.assign(animal="elk", burst=n) for n in (1, 2)])
    data = Data.from_frame(frame, "y", ["animal", "burst"], ["Date", "Time"], step="1h")
    assert list(data.lengths) == [72, 72] and data.to_frame()["y"].isna().sum() == 48


@pytest.mark.slow
def test_tables_by_time_go_by_the_waves_that_were_held():
    y = np.asarray(MODEL.simulate(jax.random.key(0), 5, 200).observations)

    def fitted(waves):
        frame = pd.DataFrame(
            {"id": np.arange(200).repeat(5), "t": np.tile(waves, 200), "y": y.ravel()}
        )
        return jaxhmm.fit(
            data := Data.from_frame(frame, "y", "id", "t"), 2, transition="by_time", starts=1
        ), data

    (fit, data), (plain, _) = fitted([2011, 2013, 2015, 2018, 2020]), fitted(range(5))
    assert fit.n_parameters == 13 and fit.bic == pytest.approx(plain.bic)
    assert (
        fit.score(data)
        == pytest.approx(float(fit.model.log_likelihood(data)))
        == fit.log_likelihood
    )
    assert list(fit.decode().loc[0].index) == [2011, 2013, 2015, 2018, 2020]


@pytest.mark.parametrize("seed", range(8))
def test_the_order_of_rows_the_names_of_units_and_blank_rows_change_nothing(seed):
    rng = np.random.default_rng(seed)
    times = [np.arange(3, 13), pd.date_range("2020-01-31", periods=10, freq="ME")][seed % 2]
    frame = pd.DataFrame(
        {"id": np.arange(6).repeat(10), "t": np.tile(times, 6), "y": rng.normal(1, 2, 60)}
    )
    frame["w"] = rng.integers(1, 4, 6).repeat(10)
    frame.loc[(rng.random(60) < 0.3) & (frame.index % 10 > 0), "y"] = np.nan
    expected = MODEL.log_likelihood(
        Data.panel(frame["y"].to_numpy().reshape(6, 10), weights=frame["w"][::10].to_numpy())
    )
    names = dict(enumerate(rng.permutation([f"p{n}" for n in (1, 2, 3, 10, 11, 20)]).tolist()))
    for table in (frame, frame.dropna()):
        table = table.sample(frac=1, random_state=seed).assign(id=lambda t: t["id"].map(names))
        data = Data.from_frame(table, "y", "id", "t", "w")
        assert list(data.units) == ["p1", "p2", "p3", "p10", "p11", "p20"]
        assert float(MODEL.log_likelihood(data)) == pytest.approx(float(expected))


def test_weights_and_covariates_are_matched_by_label():
    y, by_label = pd.DataFrame([[1.0, 2], [3, 4]], ["b", "a"]), pd.Series({"a": 1, "b": 5})
    data = Data.panel(y, weights=by_label, covariates={"x": by_label})
    assert list(data.weights) == [5, 1] and data.to_frame()["x"].tolist() == [5, 5, 1, 1]


def test_future_covariates_are_matched_by_label():
    ids = [f"p{n}" for n in range(1, 13)]
    data = Data.from_frame(
        pd.DataFrame({"id": ids, "y": 0.0, "x": 0.0}), "y", "id", covariates=["x"]
    )
    model = HMM(CHAIN, jaxhmm.Normal([0, 0], 1, [[1], [1]], ["x"]))
    x = pd.Series(np.arange(1.0, 13), pd.Index(ids, name="id"), name="x").sort_index()
    for given in ({"x": x}, {"x": x.to_dict()}, x.to_frame(), x.reset_index(), {"x": x.to_frame()}):
        assert_allclose(model.forecast(data, 1, given).mean[:, 0], range(1, 13))


def test_a_panel_is_not_taken_for_one_series():
    y = np.random.default_rng(0).normal(size=(100, 4))
    assert float(MODEL.log_likelihood(Data.panel(y).to_frame())) == pytest.approx(
        float(MODEL.log_likelihood(Data.panel(y)))
    )
    with pytest.warns(FitWarning, match="Data.panel"):
        jaxhmm.fit(list(y), 1)


def test_a_value_that_is_never_used_is_never_demanded():
    model, y = HMM(Chain([0.5, 0.5], MOVES), MODEL.emission), [0.1, 2, 1]
    values = [
        float(model.log_likelihood(Data.series(y, {"x": [first, 1, 2]}))) for first in (np.nan, 7)
    ]
    assert values[0] == values[1]
    with pytest.raises(ValueError, match="covariate 'x' is missing for time 1"):
        model.log_likelihood(Data.series(y, {"x": [0, np.nan, 2]}))
    assert np.isnan(jax.jit(model.log_likelihood)(Data.series(y, {"x": [0, np.nan, 2]})))

    model = HMM(
        Chain(jaxhmm.LogitInitial([[0, 0], [1, 1]], ["x"]), CHAIN.transition), MODEL.emission
    )
    assert model.forecast(Data.series(y, {"x": [1, np.nan, np.nan]}), 2).mean.shape == (2,)

    frame = pd.DataFrame({"id": [1, 1, 1, 1, 2], "y": [1, np.nan, 3, 4, 5]})
    with pytest.warns(FitWarning, match="1 rows .* 1 units .* left out"):
        assert Data.from_frame(frame, "y", "id", lags=1).to_frame()["y"].dropna().tolist() == [4]


def test_forms_that_people_type_work():
    prices = np.array([[100.0, 50], [101, 49], [103, 50]])
    assert_allclose(log_returns(pd.DataFrame(prices)), 100 * np.diff(np.log(prices), axis=0))
    assert_allclose(log_returns(prices), 100 * np.diff(np.log(prices), axis=0))
    assert_allclose(Chain([0.3333] * 3, [[0.3333] * 3] * 3).transition, 1 / 3)
    counted = MODEL.with_pseudocounts({"transition": [[9, 1], [1, 9]]})
    assert counted.log_prior() == pytest.approx((np.log(CHAIN.transition) * [[9, 1], [1, 9]]).sum())
    known = Data.series(pd.Series([0.0, 0, 0]), known_states=pd.Series(["wild", None, "calm"]))
    assert MODEL.decode(known).tolist()[::2] == [1, 0]
    with pytest.raises(ValueError, match="'b' are missing"):
        jaxhmm.fit(pd.DataFrame({"a": [1.0, 2], "b": np.nan}), 1)


def test_a_wide_table_is_the_long_one():
    wide = pd.DataFrame(
        {
            "id": ["b", "a"],
            "y1": ["ill", "well"],
            "y2": ["ill", None],
            "y4": ["well", "ill"],
            "sex": [0, 1],
        }
    )
    for response in ("y", ["y1", "y2", "y4"], {"y": ["y1", "y2", "y4"]}):
        found = Data.from_wide(wide, response, "id", ["sex"]).to_frame().loc["a"]
        assert found["y"].astype(object).fillna("").tolist() == ["well", "", "", "ill"]
        assert found["sex"].tolist() == [1] * 4
    with pytest.warns(FitWarning, match="looks wide"):
        Data.from_frame(wide, ["y1", "y2", "y4"], "id")


@pytest.mark.parametrize(
    "call",
    [
        lambda n: MODEL.simulate(jax.random.key(0), n),
        lambda n: MODEL.simulate(jax.random.key(0), 10, n),
        lambda n: MODEL.forecast([1.0], n),
        lambda n: MODEL.sample_paths(jax.random.key(0), [1.0], n),
        lambda n: jaxhmm.fit([1.0, 2], 2, starts=n),
        lambda n: jaxhmm.fit([1.0, 2], n),
        lambda n: jaxhmm.fit([1.0, 2], 2, n),
        lambda n: jaxhmm.fit([1.0, 2], 2, classes=n),
        lambda n: jaxhmm.fit(
            [1.0, 2], 2, emission="normal_mixture", emission_options={"components": n}
        ),
        lambda n: jaxhmm.select([1.0, 2], range(1, n), range(n)),
        lambda n: jaxhmm.starts(jax.random.key(0), MODEL, [1.0, 2], n),
        lambda n: Data.from_frame(pd.DataFrame({"y": [1.0]}), "y", lags=n),
    ],
)
def test_every_size_has_a_stated_limit(call):
    with pytest.raises(ValueError, match="limit is"):
        call(10**9)


def test_the_names_of_wide_columns_tell_the_waves():
    def read(names, response, **options):
        wide = pd.DataFrame([range(len(names))], columns=names)
        return Data.from_wide(wide, response or names, **options).to_frame().to_numpy().T

    found = read(["y1", "y2", "y3", "x2", "x3", "x4"], "y", covariates=["x"])
    assert_array_equal(found, [[0, 1, 2], [np.nan, 3, 4]])
    assert_array_equal(read(["inc00", "inc02", "inc96", "inc98"], "inc")[0], [2, 3, 0, 1])
    assert_array_equal(read(["y2022", "y2020", "y2019"], None)[0], [2, 1, np.nan, 0])
    assert_array_equal(read(["2020-01-01", "2020-02-01", "2020-04-01"], None)[0], [0, 1, np.nan, 2])


def test_periods_as_text_terms_and_short_years():
    for times in (
        ["2019Q3", "2019Q4", "2020Q2"], ["2019M11", "2019M12", "2020M2"],
        ["2020-W52", "2020-W53", "2021-W02"], ["Nov 2019", "Dec 2019", "Feb 2020"],
    ):  # fmt: skip
        assert_array_equal(rows(times), [0, 1, np.nan, 2])
    for name, times in {
        "year": [97, 98, 99, 0, 1],
        "term": [20181, 20182, 20191, 20192, 20201],
    }.items():
        with pytest.warns(FitWarning, match="is read as"):
            assert_array_equal(rows(times, name), range(5))
    assert len(rows([*range(1901, 1913), *range(2001, 2013)], "year")) == 112
