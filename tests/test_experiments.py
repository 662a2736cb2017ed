"""The studies' methods, and the embedding examples' claims at a reduced size."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxhmm
from experiments import coverage, value_at_risk
from experiments.embedding import marginal_loss, network, nuts, refitted

pytestmark = pytest.mark.usefixtures("default_promotion")


def test_the_order_2_network_beats_both_baselines_on_held_out_data():
    scores = network.compare(units=64, steps=100)
    best = scores["network, order 2"]
    assert best > max(scores["network, order 1"], scores["no network, order 2"]) + 0.1
    assert scores["truth"] - 0.1 < best < scores["truth"]


def test_the_marginal_loss_labels_held_out_states_better_than_the_likelihood():
    accuracy = marginal_loss.compare(units=32, steps=150)
    assert accuracy["marginal loss"] > accuracy["likelihood"] + 0.1
    assert accuracy["likelihood"] > 0.5


def test_a_network_learns_through_a_model_that_is_refitted_in_its_loss():
    scores = refitted.compare(series=8, length=80, steps=120)
    assert scores["network"] > scores["no network"] + 0.3
    assert abs(scores["network"] - scores["truth"]) < 0.1


def test_the_nuts_posterior_holds_the_truth_and_agrees_with_maximum_likelihood():
    table, divergences = nuts.compare(units=64, draws=1000)
    assert divergences == 0
    assert (abs(table.posterior_mean - table.truth) < 3 * table.posterior_sd).all()
    assert (abs(table.posterior_mean - table.estimate) < 0.5 * table.standard_error).all()
    np.testing.assert_allclose(table.posterior_sd, table.standard_error, rtol=0.3)


def test_intervals_cover_on_a_few_panels():
    config = tomllib.loads((Path(__file__).parents[1] / "configs/coverage.toml").read_text())
    experiment = config["experiment"] | {"panels": 10, "units": 64, "steps": 10}
    rows = coverage.intervals(experiment, coverage.simulate(experiment, config["seed"]))
    overall = coverage.coverage(rows).loc["overall"]
    assert rows.truth.notna().all()
    assert 0.85 < overall.coverage < 1


def test_an_estimate_without_an_interval_is_a_miss():
    rows = pd.DataFrame({"panel": [0, 0, 1, 1], "parameter": list("abab"), "truth": 1.0})
    table = coverage.coverage(rows.assign(lower=[0, 0, 0, np.nan], upper=[2, 2, 2, np.nan]))
    assert table.coverage.to_dict() == {"a": 1, "b": 0.5, "overall": 0.75}
    assert table.monte_carlo_error["overall"] == pytest.approx(0.25)


@pytest.mark.parametrize("day", [220, 230], ids=["at a refit", "between refits"])
def test_changing_a_return_and_all_later_ones_changes_no_forecast_up_to_its_day(day):
    returns = jaxhmm.data.sp500_returns().iloc[500:750]
    changed = returns.where(np.arange(len(returns)) < day, returns + 1)
    before, after = (
        value_at_risk.backtest(y, 200, 20, [0.01], states=2, emission="volatility", starts=1)[0.01]
        for y in (returns, changed)
    )
    earlier = before.index <= returns.index[day]
    np.testing.assert_allclose(after[earlier], before[earlier], rtol=1e-12)
    assert (after[~earlier] != before[~earlier]).all()


def test_the_backtest_statistics_match_scipy():
    breaches = np.array([0, 0, 1, 1, 1, 0, 0, 0, 0, 1, 0, 0], bool)
    gain = stats.binom.logpmf(4, 12, 4 / 12) - stats.binom.logpmf(4, 12, 0.05)
    assert value_at_risk.kupiec(breaches, 0.05) == pytest.approx(2 * gain)
    g_test = stats.chi2_contingency([[5, 2], [2, 2]], correction=False, lambda_="log-likelihood")
    assert value_at_risk.christoffersen(breaches) == pytest.approx(g_test.statistic)


def test_a_backtest_without_breaches():
    calm = np.zeros(100, bool)
    assert value_at_risk.kupiec(calm, 0.01) == pytest.approx(-200 * np.log(0.99))
    assert value_at_risk.christoffersen(calm) == 0
