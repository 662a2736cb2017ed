"""Later files, wide files, labels and the models of other fields, at the command line."""

import io
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxhmm
from jaxhmm import HMM, Chain
from jaxhmm.cli import main

MODEL = HMM(Chain([0.5, 0.5], [[0.9, 0.1], [0.1, 0.9]]), jaxhmm.Normal([0, 2], 1))


def drawn(steps, units=None):
    return np.asarray(MODEL.simulate(jax.random.key(0), steps, units).observations)


@pytest.mark.slow
def test_a_later_file_carries_on_and_years_that_run_backwards_are_ordered(cli, no_plots):
    frame = pd.DataFrame({"year": range(1900, 2000), "y": drawn(100)})
    frame[:90][::-1].to_csv("early.csv", index=False)
    frame[90:].to_csv("late.csv", index=False)
    _, said = cli("fit early.csv --response y --states 2 --starts 1 --out out")
    assert "time order by column 'year'" in said[0]
    fit = jaxhmm.load("out/model.jaxhmm")
    found, _ = cli("decode out/model.jaxhmm late.csv --json")
    both = float(fit.model.log_likelihood(frame["y"].to_numpy()))
    assert found["log_likelihood"] == pytest.approx(both - fit.log_likelihood)
    assert [row["year"] for row in found["rows"]] == list(range(1990, 2000))
    other, _ = cli("forecast out/model.jaxhmm late.csv --begin stationary --json")
    assert other["log_likelihood"] != pytest.approx(found["log_likelihood"])


@pytest.mark.slow
def test_a_wide_file_keeps_its_labels_through_to_simulation(cli, monkeypatch, no_plots):
    wide = pd.DataFrame(
        np.where(drawn(4, 40) > 1, "Łódź", "Kraków"), columns=["c1", "c2", "c3", "c4"]
    )
    wide.assign(pid=[f"p{n}" for n in range(40)], g=["a=1", "b=2"] * 20).to_csv(
        "wide.csv", index=False
    )
    line = "fit wide.csv --unit pid --emission categorical --states 2 --starts 1"
    assert "looks wide" in cli(f"{line} --response c1 --response c2 --states 1")[1][0]

    narrow = io.TextIOWrapper(io.BytesIO(), "cp1252")
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", narrow)
        assert main(f"{line} --wide --response c --transition-covariates g --out out".split()) == 0
        narrow.flush()
    assert rb"\u0141" in narrow.buffer.getvalue() and len(pd.read_csv("out/states.csv")) == 160
    found, _ = cli("simulate out/model.jaxhmm --steps 2 --units 11 --covariates g=b=2 --json")
    assert list(found["rows"][-1])[:2] == ["pid", "wave"] and found["rows"][-1]["pid"] == "p10"
    assert {row["c"] for row in found["rows"]} == {"Łódź", "Kraków"}


def test_simulated_categories_are_whole_numbers(cli):
    jaxhmm.save(HMM(MODEL.chain, jaxhmm.Categorical([[1, 0], [1, 0]], [3, 7])), "model")
    assert [line[-2:] for line in cli("simulate model --steps 2")[0].splitlines()[1:]] == [",3"] * 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (
            "--emission autoregressive --emission-options lags=2 --shared ar",
            {"emission": "autoregressive", "emission_options": {"lags": 2}, "shared": ["ar"]},
        ),
        (
            "--transition continuous --emission-covariates scale=x --emission-covariates x",
            {"transition": "continuous", "emission_covariates": {"scale": ["x"], "mean": ["x"]}},
        ),
        (
            "--dwell poisson --classes 2 --class-emissions",
            {"dwell": "poisson", "classes": 2, "class_emissions": True},
        ),
    ],
)
def test_flags_give_the_models_of_python(cli, flags, options, no_plots):
    frame = pd.DataFrame(
        {"id": np.arange(30).repeat(8), "t": np.tile(range(8), 30), "y": drawn(8, 30).ravel()}
    )
    (frame := frame.assign(x=np.sin(frame.index))).to_csv("long.csv", index=False)
    found, _ = cli(
        "fit long.csv --response y --unit id --time t --states 2 --starts 1 "
        f"{flags} --json --out out"
    )
    data = jaxhmm.Data.from_frame(frame, "y", "id", "t", covariates=["x"])
    fit = jaxhmm.fit(data, 2, starts=1, **options)
    assert (found["n_parameters"], found["log_likelihood"]) == (
        fit.n_parameters,
        pytest.approx(fit.log_likelihood),
    )
    assert cli("decode out/model.jaxhmm long.csv --json")[0]["log_likelihood"] == pytest.approx(
        fit.log_likelihood
    )


@pytest.mark.parametrize(
    "line",
    [
        "simulate model --steps 1000000000",
        "simulate model --units 1000000000",
        "forecast model prices.csv --response Volume --steps 1000000000",
        "fit prices.csv --response Volume --states 2 --starts 1000000000",
        "fit prices.csv --response Volume --states 2 --lags 1000000000",
        "select prices.csv --response Volume --states 1-9999 --order 0-9999",
    ],
)
def test_sizes_past_their_limits_are_refused_in_a_line(cli, line):
    jaxhmm.save(MODEL, "model")
    assert "limit is" in cli(line, 1)[1][-1]


def test_the_version(cli):
    assert cli("--version")[0] == f"jaxhmm {jaxhmm.__version__}\n"


@pytest.mark.slow
def test_a_wide_stata_panel_goes_to_a_report_in_one_command(cli):
    waves = {
        f"h{t + 1}": pd.Categorical.from_codes(1 * (y > 1), ["well", "<ill>"])
        for t, y in enumerate(drawn(4, 60).T)
    }
    pd.DataFrame(waves).rename_axis("id").to_stata("panel.dta")
    cli(
        "fit panel.dta --wide --response h --unit id --states 2 --emission categorical "
        "--report r.html"
    )
    page = Path("r.html").read_text()
    assert "&lt;ill&gt;" in page and "<ill>" not in page and "moves in steps of 1" in page
