import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxhmm
from jaxhmm import Data
from jaxhmm.data import log_returns, sp500_closes, sp500_returns


def long_table():
    return pd.DataFrame(
        {
            "who": ["b", "a", "b", "a", "a"],
            "year": [2003, 2001, 2002, 2002, 2004],
            "y": [5.0, 1.0, 4.0, np.nan, 3.0],
            "mood": ["low", "high", None, "low", "low"],
            "region": ["west", "east", "west", "east", "east"],
            "age": [31, 20, 30, 21, 23],
            "w": [2, 1, 2, 1, 1],
        }
    )


def panel(frame=None, **options):
    frame = long_table() if frame is None else frame
    return Data.from_frame(frame, **{"response": "y", "unit": "who", "time": "year", **options})


def test_rows_are_sorted_labelled_and_a_skipped_wave_is_missing():
    data = panel(response=["y", "mood"], weight="w", covariates=["region"])
    frame = data.to_frame()
    assert list(frame.index) == [*(("a", y) for y in range(2001, 2005)), ("b", 2002), ("b", 2003)]
    assert_array_equal(frame["y"], [1, np.nan, np.nan, 3, 4, 5])
    assert list(frame["mood"].cat.codes) == [0, 1, -1, 1, -1, 1]
    assert list(frame["region"]) == ["east"] * 4 + ["west"] * 2
    assert list(data.weights) == [1, 2]


def test_years_written_as_dates_skip_a_wave_too():
    frame = long_table().assign(year=lambda f: pd.to_datetime(f["year"].astype(str), format="%Y"))
    assert list(panel(frame).lengths) == [4, 2]
    assert list(panel(frame, step="rows").lengths) == [3, 2]


def test_the_grid_follows_the_spacing_of_the_waves():
    frame = long_table().assign(year=lambda f: 2 * f["year"])
    assert list(panel(frame).lengths) == [4, 2]
    assert list(panel(frame, time_step=1).lengths) == [7, 3]


def test_the_grid_is_shared_by_all_units():
    frame = pd.DataFrame({"who": list("aabb"), "year": [1, 3, 2, 4], "y": 0.0})
    assert list(panel(frame).lengths) == [3, 3]
    assert list(panel(frame.astype({"year": "int64[pyarrow]"})).lengths) == [3, 3]


def test_many_staggered_units_keep_their_own_step():
    who = np.repeat(range(10), 4)
    frame = pd.DataFrame({"who": who, "year": who + 7 * np.tile(range(4), 10), "y": 0.0})
    assert set(panel(frame).lengths) == {4}


@pytest.mark.parametrize("times", [[202311, 202312, 202401], [20240105, 20240108, 20240109]])
def test_numbers_that_spell_dates_are_dates(times):
    assert list(panel(pd.DataFrame({"who": "a", "year": times, "y": 0.0})).lengths) == [3]


def test_pandas_objects_are_matched_by_their_labels():
    y = pd.Series([1.0, 2, 3], list("abc"))
    assert list(Data.series(y, {"x": 10 * y[::-1]}).to_frame()["x"]) == [10, 20, 30]
    assert list(Data.series(y, 10 * y[::-1]).to_frame()["x0"]) == [10, 20, 30]
    one = pd.DataFrame({"u": [1.0, 2], "v": [3.0, 4]})
    frame = Data.panel([one, one[["v", "u"]]], covariates=one.add_prefix("x")).to_frame()
    assert list(frame) == ["u", "v", "xu", "xv"]
    assert_array_equal(frame, [[1, 3, 1, 3], [2, 4, 1, 3], [1, 3, 2, 4], [2, 4, 2, 4]])


def test_blank_text_is_missing_and_declared_categories_are_kept():
    frame = pd.DataFrame({"word": ["a", " "], "score": pd.Categorical([2, 5], [2, 3, 5])})
    decoded = Data.series(frame).to_frame()
    assert list(decoded["word"].isna()) == [False, True]
    assert list(decoded["score"].cat.categories) == [2, 3, 5]


def test_gaps_in_a_changing_covariate_are_filled_only_when_asked():
    with pytest.raises(ValueError, match="'age' is missing for unit 'a' at time 2003"):
        jaxhmm.fit(panel(covariates=["age"]), 2, transition_covariates=["age"])
    assert list(panel(covariates=["age"], fill_gaps=True).to_frame()["age"][:4]) == [20, 21, 21, 23]


def test_times_far_apart_on_their_grid_are_warned_of_when_a_model_steps_over_them():
    with pytest.warns(jaxhmm.FitWarning, match="each row is taken as one step"):
        jaxhmm.fit(panel(long_table().assign(year=[1, 2, 3, 4, 10**9 + 1])), 1)


def test_lags_condition_on_the_first_rows():
    frame = Data.from_frame(pd.DataFrame({"y": [1.0, 2, 3, 4]}), "y", lags=2).to_frame()
    assert_array_equal(frame[["y", "y_lag1", "y_lag2"]], [[3, 2, 1], [4, 3, 2]])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"year": [2002, 1, 2002, 2, 3]}, {}, "duplicate rows for unit 'b' at time 2002"),
        ({"w": [1, 1, 2, 1, 1]}, {"weight": "w"}, "changes within its unit"),
        ({"y": [1, 2, np.inf, 4, 5]}, {}, "'y' is infinite for unit 'b' at time 2002"),
        ({"who": ["a", None, "b", "b", "c"]}, {}, "'who' is missing in row 1"),
        ({"year": [1, 2, 3, 4, 10**9 + 1]}, {"time_step": 1}, "but the limit"),
        ({"year": list("vwxyz")}, {}, "order is unclear"),
        ({"year": pd.Categorical(["w10", "w9", "w8", "w1", "w2"])}, {}, "order is unclear"),
        ({"year": [1, 2, "late", 4, 5]}, {}, "such as 'late'"),
        ({"year": ["1", "2", "", "4", "5"]}, {}, "order is unclear"),
        ({}, {"lags": -1}, "lags must be a whole number"),
        ({}, {"response": "moode"}, "did you mean 'mood'"),
    ],
)
def test_bad_tables_are_named(change, options, message):
    with pytest.raises(ValueError, match=message):
        panel(long_table().assign(**change), **options)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Data.series([]), "empty"),
        (lambda: Data.series([1, np.inf]), "infinite for time 1"),
        (lambda: Data.series(np.zeros((2, 2, 2))), "shape"),
        (lambda: Data.series(["a", "b"]), "from_frame for text"),
        (lambda: Data.series([1, 2], {"x": [1, 2, 3]}), "covariate 'x' has shape"),
        (lambda: Data.panel(np.zeros((3, 2)), weights=[1, -1, 1]), "not negative"),
        (lambda: Data.panel(np.zeros((3, 2)), weights=[1, 1]), "one entry for each of 3"),
        (lambda: Data.panel(np.zeros((3, 2)), lengths=[1, 2, 3]), "from 1 to 2"),
        (lambda: Data.series(pd.Series([*range(30), "n/a"])), "also text such as 'n/a'"),
        (lambda: Data.series(pd.Series([1], [5]), {"x": pd.Series([1])}), "not labelled like"),
        (lambda: Data.panel([[1, 2], [3]], known_states=[[0], [1, 1]]), "same lengths"),
        (lambda: log_returns(pd.Series([1.0, 0.0])), "positive prices"),
    ],
)
def test_bad_arrays_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_uneven_lengths_are_not_padded_to_the_longest():
    lengths = np.exp(np.random.default_rng(0).uniform(np.log(5), np.log(5000), 400)).astype(int)
    series = [np.arange(n) + 0.5 * i for i, n in enumerate(lengths)]
    data = Data.panel(series, covariates={"i": np.arange(400)})
    assert sum(leaf.size for leaf in jax.tree.leaves(data)) < 2 * 1.7 * lengths.sum()
    assert_array_equal(
        data.to_frame(), np.c_[np.concatenate(series), np.repeat(range(400), lengths)]
    )


def test_the_bundled_series_is_the_papers():
    returns = sp500_returns()
    assert (len(sp500_closes()), len(returns), returns.iloc[0]) == (1008, 1007, 0)
    assert -1007 / 2 * (np.log(2 * np.pi * (returns**2).mean()) + 1) == pytest.approx(
        -2026.60, abs=0.005
    )
