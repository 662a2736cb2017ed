"""Every script at a reduced size, the studies' methods, and the embedding examples' claims."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hmmlearn.hmm import PoissonHMM
from scipy import stats

import jaxhmm
from experiments import (
    coverage,
    coverage_cases,
    extract_sp500,
    paper,
    reference,
    search,
    value_at_risk,
    wage_panel,
)
from experiments.embedding import marginal_loss, network, nuts, refitted

pytestmark = pytest.mark.usefixtures("default_promotion")

CONFIGS = Path(__file__).parents[1] / "configs"


@pytest.fixture
def reduced(tmp_path):
    """A study's own settings with some changed, placed so that its results go to `tmp_path`."""

    def write(name, **changes):
        text = (CONFIGS / f"{name}.toml").read_text()
        for key, value in changes.items():
            text, count = re.subn(rf"(?m)^{key} = .*$", f"{key} = {json.dumps(value)}", text)
            assert count == 1
        path = tmp_path / "configs" / f"{name}.toml"
        path.parent.mkdir()
        path.write_text(text)
        return path

    return write


@pytest.mark.slow
def test_the_order_2_network_beats_both_baselines_on_held_out_data():
    scores = network.compare(units=64, steps=100)
    best = scores["network, order 2"]
    assert best > max(scores["network, order 1"], scores["no network, order 2"]) + 0.1
    assert scores["truth"] - 0.1 < best < scores["truth"]


@pytest.mark.slow
def test_the_marginal_loss_labels_held_out_states_better_than_the_likelihood():
    accuracy = marginal_loss.compare(units=32, steps=150)
    assert accuracy["marginal loss"] > accuracy["likelihood"] + 0.1
    assert accuracy["likelihood"] > 0.5


@pytest.mark.slow
def test_a_network_learns_through_a_model_that_is_refitted_in_its_loss():
    scores = refitted.compare(series=8, length=80, steps=120)
    assert scores["network"] > scores["no network"] + 0.3
    assert abs(scores["network"] - scores["truth"]) < 0.1


@pytest.mark.slow
def test_the_nuts_posterior_holds_the_truth_and_agrees_with_maximum_likelihood():
    table, divergences = nuts.compare(units=64, draws=1000)
    assert divergences == 0
    assert (abs(table.posterior_mean - table.truth) < 3 * table.posterior_sd).all()
    assert (abs(table.posterior_mean - table.estimate) < 0.5 * table.standard_error).all()
    np.testing.assert_allclose(table.posterior_sd, table.standard_error, rtol=0.3)


@pytest.mark.slow
def test_intervals_cover_on_a_few_panels(reduced, tmp_path, capsys):
    coverage.main(reduced("coverage", panels=10, units=64, steps=10))
    assert "10 of 10 fits converged" in capsys.readouterr().out
    assert len(pd.read_csv(tmp_path / "results/coverage/panel.csv")) == 640
    rows = pd.read_csv(tmp_path / "results/coverage/intervals.csv")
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


def test_the_backtest_writes_the_risk_of_a_constant_volatility(reduced, tmp_path, capsys):
    value_at_risk.main(reduced("value_at_risk", states=2, starts=1, first_day=950, refit_every=60))
    returns, file = (
        jaxhmm.data.sp500_returns(),
        tmp_path / "results/value_at_risk/value_at_risk.csv",
    )
    risks = pd.read_csv(file, header=[0, 1], index_col=0)
    expected = stats.norm.isf(0.01, scale=np.sqrt(np.mean(returns.iloc[:950] ** 2)))
    np.testing.assert_allclose(risks["constant", "0.01"], expected)
    assert (risks["hmm", "0.01"] > risks["hmm", "0.05"]).all()
    assert f"{len(returns) - 950} days" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxhmm.FitWarning")
def test_the_wage_study_ranks_nested_models_and_rejects_order_1(reduced, tmp_path, capsys):
    wage_panel.main(reduced("wage_panel", states=[2], starts=1, replicates=3))
    shown = capsys.readouterr().out
    rows = re.findall(r"(?m)^2 states, (order .*?) +(-\d+\.\d) +(\d+) ", shown)
    score = {name: float(value) for name, value, _ in rows}
    assert [int(count) for *_, count in rows] == [9, 13, 12, 12]
    assert score["order 2"] >= score["order 2, MTD"] >= score["order 1"]
    assert score["order 1, covariates"] > score["order 1"]
    assert "p_value=0.25" in shown  # The least that three replicates allow.
    assert len(pd.read_csv(tmp_path / "results/wage_panel/wages.csv")) == 545 * 8


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_papers_study_runs_its_config_and_then_prints_table_3(reduced, capfd):
    """Two cells stand in for the demo's grid, which tests/fitting/test_paper.py checks."""
    path = reduced("paper", command="select", recursion="factored")
    cells = """
        file = "bundled:sp500"
        response = "close"
        log_returns = true
        emission = "volatility"
        states = [1, 2]
        order = [1]
        starts = 1
    """
    path.write_text(f"{cells}\n{path.read_text()}")
    paper.main(path)
    shown = capfd.readouterr().out
    assert "-1819.4" in shown and "local maximum, at -1768.9" in shown
    assert float(re.search(r"difference from the paper is (.*)\.", shown)[1]) < 0.002


@pytest.mark.slow
def test_two_seeds_of_the_search_find_the_same_maximum_of_the_returns(monkeypatch, capsys):
    name, returns = next(iter(search.trial_set().items()))
    monkeypatch.setattr(search, "trial_set", lambda: {name: returns})
    search.main(seeds=2, cells=[(2, 1)], slow_cells=[(2, 1)])
    shown = capsys.readouterr().out
    assert re.search(
        r"accelerated \d+ E-steps to -1819\.4\d+; plain \d+ E-steps to -1819\.4", shown
    )
    assert "Overall, 100.0% of the seeds" in shown


def test_the_bundled_closes_are_those_of_their_source(tmp_path):
    extract_sp500.main(tmp_path / "closes.csv")
    assert (tmp_path / "closes.csv").read_text() == extract_sp500.TARGET.read_text()


def test_the_comparison_with_other_software_on_a_fit_by_hmmlearn(tmp_path, monkeypatch, capsys):
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.where(np.cumsum(rng.random(100) < 0.2) % 2, 20, 5))[:, None]
    peer = PoissonHMM(2, n_iter=1000, tol=1e-10, init_params="st", random_state=0)
    peer.lambdas_ = np.array([[5.0], [20.0]])
    peer.fit(counts)
    estimates = {"initial": peer.startprob_, "transition": peer.transmat_, "rate": peer.lambdas_}
    case = {"data": "counts.csv", "states": 2, "model": {"responses": ["count"]}, "n_parameters": 5}
    case |= {"log_likelihood": peer.score(counts), "estimates": estimates, "standard_errors": None}
    (tmp_path / "results.json").write_text(json.dumps({"counts": case}, default=np.ndarray.tolist))
    pd.DataFrame(counts, columns=["count"]).to_csv(tmp_path / "counts.csv", index=False)
    monkeypatch.setattr(reference, "MODELS", {"counts": {"emission": "poisson", "starts": 1}})
    reference.main(tmp_path)
    _, _, sizes, _, gain, gap, *_ = capsys.readouterr().out.splitlines()[-1].split("|")
    assert sizes == " 5 / 5 " and abs(float(gain)) < 1e-5 and float(gap) < 0.01


@pytest.mark.slow
def test_the_intervals_of_awkward_designs_mostly_cover():
    assert pd.concat(coverage_cases.study(8, 64)).mean() > 80
