"""The command line, run in this process."""

import dataclasses
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxhmm
from jaxhmm.cli import _commands, _config, _paper
from jaxhmm.cli._options import Form
from jaxhmm.execution import Progress
from tests.data.test_files_forms import as_text, make_table
from tests.saved import cases

PRICES = "--response 'Adj Close' --log-returns --states 2 --starts 1"


def returns(table):
    """The data of a download, built by hand."""
    unit = "Firm" if "Firm" in table else None
    table = table[table.groupby("Date")["Adj Close"].transform("count") > 0].sort_values("Date")
    logs = np.log(table["Adj Close"])
    table["Adj Close"] = 100 * (logs.groupby(table[unit]) if unit else logs).diff()
    table = table[table["Date"] > table["Date"].min()]
    return jaxhmm.Data.from_frame(table, "Adj Close", unit, "Date")


def files(table):
    """The table as people save it, with the options that each form needs."""
    serial = (table["Date"] - pd.Timestamp("1899-12-30")).dt.days
    texts = [
        (as_text(table), "utf-8-sig", ""),
        (as_text(table.sample(frac=1, random_state=0)), "utf-8", "--time date"),
        (as_text(table, "\t", ".,", "%m/%d/%Y", "#N/A"), "utf-16", ""),
        (as_text(table, ";", ",.", "%d.%m.%y", "-"), "cp1252", ""),
        ("Prices\n\n" + as_text(table, header=lambda name: f" {name.upper()} "), "utf-8", ""),
        (as_text(table, "~", na="-999"), "cp1250", "--delimiter '~' --missing -999 --missing ''"),
        (as_text(table.assign(Date=serial)), "utf-8", ""),
    ]
    for text, encoding, options in texts:
        Path("data.csv").write_bytes(text.encode(encoding))
        yield f"data.csv {options}"
    table.to_excel("data.xlsx", index=False, startrow=2)
    table.to_parquet("data.parquet")
    yield from ("data.xlsx --sheet 1", "data.parquet")


@pytest.mark.filterwarnings("ignore::jaxhmm.FitWarning")
@pytest.mark.parametrize("kind, unit", [("prices", ""), ("panel", "--unit firm")])
def test_every_form_of_a_file_gives_one_log_likelihood(cli, kind, unit):
    table = make_table(kind)
    expected = jaxhmm.fit(returns(table), 2, starts=1)
    for file in files(table):
        facts, notes = cli(f"fit {file} {PRICES} {unit} --json")
        assert facts["log_likelihood"] == expected.log_likelihood, file
        assert (facts["n_parameters"], facts["bic"]) == (7, expected.bic)
        assert facts["n_units"] == (4 if unit else 1)
        assert any("time order by column" in note for note in notes) == ("--time" not in file)


def test_out_holds_everything_and_the_model_is_reused(cli):
    make_table("panel").replace("NA", "=[b]$\\x{$").to_csv("panel.csv", index=False)
    text, _ = cli(f"fit panel.csv {PRICES} --unit Firm --out out")
    pictures = ["regimes", "transitions", "convergence", "densities", "residuals", "shares"]
    assert {path.name for path in Path("out").iterdir()} == {
        "model.jaxhmm", "estimates.csv", "states.csv", *(f"{name}.png" for name in pictures)
    }  # fmt: skip
    fit = jaxhmm.load("out/model.jaxhmm")
    assert text.strip() == fit.summary().strip()
    states = jaxhmm.read_table("out/states.csv", text=["Firm"])
    assert list(states["Firm"].unique()) == ["007", "7", "=[b]$\\x{$", "Müller, Söhne"]
    assert list(states["state"]) == list(fit.decode())
    for file in ("", "panel.csv"):
        assert (
            cli(f"decode out/model.jaxhmm {file}")[0].encode()
            == Path("out/states.csv").read_bytes()
        )
    facts, _ = cli("forecast out/model.jaxhmm panel.csv --steps 3 --json")
    assert [row["mean"] for row in facts["rows"]] == list(fit.forecast(3).mean.ravel())
    assert facts["log_likelihood"] == pytest.approx(fit.log_likelihood)


@pytest.mark.slow
def test_by_gives_one_table_and_a_file_that_the_other_commands_take(cli):
    table = make_table("panel").replace("NA", "=x")
    table.loc[table["Firm"] == "7", "Adj Close"] = np.nan
    table.to_csv("panel.csv", index=False)
    expected = jaxhmm.fit_many(returns(table), 2, starts=1)
    facts, notes = cli(f"fit panel.csv {PRICES} --by Firm --out out --json")
    assert "warning: 1 of 4 groups could not be fitted; see the table" in notes
    found = jaxhmm.read_table("out/fits.csv", text=["Firm"]).set_index("Firm")
    assert list(found.index) == [row["Firm"] for row in facts["rows"]] == list(expected.labels)
    np.testing.assert_array_equal(found["log_likelihood"], expected.log_likelihood)
    np.testing.assert_array_equal(found[["mean[0]", "mean[1]"]], expected.model.emission.mean)
    assert cli(f"fit panel.csv {PRICES} --by Firm")[0].encode() == Path("out/fits.csv").read_bytes()
    assert cli("decode out/model.jaxhmm")[0].encode() == Path("out/states.csv").read_bytes()

    table[table["Firm"] == "=x"].to_csv("one.csv", index=False)
    facts, _ = cli("forecast out/model.jaxhmm one.csv --steps 2 --json")
    assert [row["mean"] for row in facts["rows"]] == pytest.approx(expected[2].forecast(2).mean)
    (row,) = cli("fit one.csv --start out/model.jaxhmm --json")[0]["rows"]
    assert row["log_likelihood"] == pytest.approx(expected.log_likelihood[2], abs=1e-4)


def test_by_gives_a_row_to_a_group_that_cannot_be_read(cli):
    table = make_table("panel").replace("NA", "=x")
    own = table[table["Firm"] == "7"]
    odd = {"one": own[:1], "twice": own.iloc[[0, 1, 1]], "zero": own.assign(**{"Adj Close": 0})}
    pd.concat([table, *(rows.assign(Firm=name) for name, rows in odd.items())]).to_csv("odd.csv")
    rows = cli(f"fit odd.csv {PRICES} --by Firm --time Date --json")[0]["rows"]
    assert [row["status"] == "failed" for row in rows] == [False] * 4 + [True] * 3
    for row, cause in zip(rows[4:], ["one price", "duplicate", "positive prices"], strict=True):
        assert cause in row["error"]


def test_by_with_unit_fits_a_panel_to_each_group(cli):
    table = make_table("panel").replace("NA", "=x")
    blank = table.assign(**{"Adj Close": np.nan})
    pd.concat({"east": table, "west": blank}, names=["Zone"]).to_csv("zones.csv")
    facts, _ = cli(f"fit zones.csv {PRICES} --by Zone --unit Firm --out out --json")
    east, west = facts["rows"]
    assert east["log_likelihood"] == jaxhmm.fit(returns(table), 2, starts=1).log_likelihood
    assert jaxhmm.load(Path("out", east["model"])).model.emission.mean[1] == east["mean[1]"]
    assert (west["Zone"], west["status"]) == ("west", "failed") and "missing" in west["error"]


def test_a_fit_saved_from_python_implies_its_columns(cli):
    cases.panel().to_frame().iloc[::-1].to_csv("panel.csv")
    jaxhmm.save(fit := jaxhmm.load(cases.FOLDER / "fit.jaxhmm"), "m.jaxhmm")
    facts, (note,) = cli("decode m.jaxhmm panel.csv --json")
    assert facts["log_likelihood"] == pytest.approx(fit.log_likelihood)
    assert note.endswith("--response=y --unit=firm --time=date")


def test_without_matplotlib_a_fit_says_how_to_get_the_plots(cli, no_plots):
    _, notes = cli(f"fit prices.csv {PRICES} --out out")
    assert 'note: plots need matplotlib: pip install "jaxhmm[plot]"' in notes
    assert sorted(path.suffix for path in Path("out").iterdir()) == [".csv", ".csv", ".jaxhmm"]


def test_simulate_writes_labels_and_takes_covariates(cli):
    emission = {
        "y": jaxhmm.Normal([0, 0], 1e-6, [[1], [1]], ["age"]),
        "mood": cases.hard_model().emission["mood"],
    }
    jaxhmm.save(jaxhmm.HMM(cases.CHAIN, emission), "m.jaxhmm")
    cli("simulate m.jaxhmm --steps 3 --units 20 --covariates age=1,2,3 --out out")
    table = jaxhmm.read_table("out/simulation.csv")
    assert list(table) == ["unit", "time", "state", "y", "mood"]
    assert set(table["mood"]) == set(cases.MOODS)
    np.testing.assert_allclose(table["y"], table["time"] + 1, atol=1e-4)
    assert "did you mean 'age'" in cli("simulate m.jaxhmm --covariates ag=1", 1)[1][0]


def test_ctrl_c_saves_the_best_model_and_says_how_to_resume(cli, monkeypatch):
    def press(*_):
        raise KeyboardInterrupt

    Path("interrupted.jaxhmm").write_text("an earlier one")
    with monkeypatch.context() as patch:
        patch.setattr(Progress, "__call__", press)
        stopped, notes = cli(f"fit prices.csv {PRICES} --no-accelerate --json", 130)
    command = notes[-1].split("resume with: jaxhmm ")[1]
    assert command == "fit --start=interrupted-1.jaxhmm --no-accelerate"
    resumed, _ = cli(f"{command} --json")
    assert (stopped["status"], resumed["status"]) == ("interrupted", "converged")
    assert resumed["log_likelihood"] > stopped["log_likelihood"]
    assert cli(f"{command} prices.csv --json")[0] == resumed


def test_a_config_runs_from_its_own_folder(cli, no_plots):
    Path("jobs").mkdir()
    Path("jobs/job.toml").write_text(
        'command = "select"\nfile = "../prices.csv"\nresponse = "Adj Close"\nlog_returns = true\n'
        'states = [2]\nstarts = 1\nout = "out"\njson = false\n[experiment]\nanything = 1\n'
    )
    facts, _ = cli("run jobs/job.toml --json")
    assert facts["bic"] == facts["selection"][0]["bic"] == jaxhmm.load("jobs/out/model.jaxhmm").bic
    assert list(pd.read_csv("jobs/out/selection.csv")["best"]) == [True]


def test_tables_in_a_config_become_keywords():
    options = {"a": {"components": 3}, "covariance": "tied"}
    wanted = {"emission": {"a": "gamma"}, "emission_options": options, "pseudocounts": 0.5}
    typed = {k: [w.split("=", 1)[1] for w in _config.words(k, v)] for k, v in wanted.items()}
    assert Form(**typed).keywords() == wanted


@pytest.mark.parametrize("name", ["fit", "select"])
def test_the_bundled_configs_are_valid(name):
    path = Path(__file__).parents[2] / "configs" / f"sp500_{name}.toml"
    assert _config.arguments(path, _commands._PARAMETERS)[:2] == [name, "bundled:sp500"]


def test_an_empty_missing_value_keeps_empty_rows_and_warnings_take_one_line(cli):
    Path("y.csv").write_text("y\n1\n\n2\n4\n")
    jaxhmm.save(jaxhmm.HMM(cases.CHAIN, jaxhmm.Normal([0, 3], 1)), "m.jaxhmm")
    out, (warning,) = cli("decode m.jaxhmm y.csv --response y")
    assert warning.startswith("warning: ") and len(pd.read_csv(io.StringIO(out))) == 3
    facts, notes = cli("decode m.jaxhmm y.csv --response y --missing '' --json")
    assert len(facts["rows"]) == 4 and not notes


@pytest.mark.parametrize(
    "line, status, message",
    [
        ("fit prices.csv --response 'Adj Clos' --states 2", 1, "did you mean 'Adj Close'"),
        ("fit prices.csv --states 2", 1, "--response"),
        ("fit prices.csv --response Volume", 2, "--states"),
        ("fit prices.csv --states two", 2, "--states"),
        ("fit prices.csv --stats 2", 2, "--states"),
        ("fti", 2, "fti"),
        (f"fit absent.csv {PRICES}", 1, "absent.csv: no such file"),
        (f"fit prices.csv {PRICES} --emission normall", 1, "did you mean 'normal'"),
        (f"fit prices.csv {PRICES} --emission-options tied", 1, "KEY=VALUE"),
        (f"fit prices.csv {PRICES} --pseudocounts few", 1, "needs numbers"),
        (f"fit prices.csv {PRICES} --out prices.csv", 1, "cannot be made a folder"),
        (f"fit states.csv {PRICES} --unit Firm --out .", 1, "could replace states.csv"),
        (f"fit states.csv {PRICES}", 1, "--unit"),
        ("fit words.csv --response y --log-returns --states 2", 1, "needs prices"),
        ("fit bundled:sp500 --response close --states 0", 1, "states must be"),
        ("select prices.csv --response Volume --states 4-1", 2, "such as 1-4"),
        ("decode prices.csv", 1, "not a model saved by jaxhmm"),
        ("run absent.toml", 1, "cannot be read"),
        ("run prices.csv", 1, "line 1"),
    ],
)
def test_a_mistake_gets_one_line(cli, line, status, message):
    make_table("panel").to_csv("states.csv", index=False)
    Path("words.csv").write_text("y\nup\ndown\n")
    out, notes = cli(line, status)
    (error,) = (note for note in notes if not note.startswith("note: "))
    assert error.startswith("error: ") and message in error and not out


@pytest.mark.parametrize(
    "text, message",
    [
        ('command = "fit"\nstate = 2', "unknown key 'state'; did you mean 'states'?"),
        ('command = "fitt"', "did you mean 'fit'?"),
        ('command = "fit"\nstates = [1, 2]', "states takes one value"),
        ('command = "fit"\nlog_returns = "yes"', "must be true or false"),
        ('command = "decode"\nfile = "prices.csv"', "needs the key 'model'"),
        ("states = 2", "needs a command"),
    ],
)
def test_a_mistake_in_a_config_gets_one_line(cli, text, message):
    Path("job.toml").write_text(text)
    (error,) = cli("run job.toml", 1)[1]
    assert error.startswith("error: job.toml: ") and message in error


def test_the_demo_sets_our_figures_beside_the_papers(cli, monkeypatch, no_plots):
    """The grid itself is fitted in test_paper.py."""
    saved = jaxhmm.load(cases.FOLDER / "fit.jaxhmm")

    def fit(k, h, value):
        table = np.array(_paper.TRANSITION) if k == 3 else np.full((k,) * (h + 1), 1 / k)
        emission = jaxhmm.Volatility(_paper.SCALE if k == 3 else np.ones(k))
        model = jaxhmm.HMM(jaxhmm.Chain(np.full((k,) * h, k**-h), table), emission)
        return dataclasses.replace(saved, model=model, log_likelihood=value, n_observations=1007)

    fits = {(2, 1): fit(2, 1, -1820.45), (3, 1): fit(3, 1, -1778), (4, 2): fit(4, 2, -1741.67)}
    monkeypatch.setattr(jaxhmm, "select", lambda *_, **__: jaxhmm.Selection(fits, "bic", {}))
    out, notes = cli("demo")
    assert "We beat the published maximum at h=2, k=4 by 4.78." in out
    assert "We fall short of the published maximum at h=1, k=2 by 1.00." in out
    assert "BIC picks h=1, k=3, as in the paper." in out
    assert "3.770  3.770" in out and "jaxhmm[plot]" in notes[-1]
