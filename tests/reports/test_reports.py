"""What a report says, and what it does when it cannot."""

import sys
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import jaxhmm
from jaxhmm.reports import (
    _emissions,
    _excerpt,
    _findings,
    _regimes,
    _residuals,
    snippet,
    write_report,
)
from jaxhmm.results import without_data
from tests.reports.pages import MOODS, NOTE, RESPONSES, UNITS, Page, figure, regimes
from tests.saved import cases

# What pyparsing says of matplotlib 3.9 is a UserWarning too.
pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "error::RuntimeWarning", "ignore::DeprecationWarning"
)

STATES, Y = regimes(600)
OURS = {
    "html", "head", "meta", "title", "style", "body", "header", "nav", "main", "section", "footer",
    "h1", "h2", "h3", "p", "a", "div", "dl", "dt", "dd", "ul", "li", "strong", "mark", "span",
    "table", "thead", "tbody", "tr", "th", "td", "details", "summary",
    "figure", "figcaption", "picture", "source", "img",
}  # fmt: skip


@pytest.fixture(scope="module")
def fit():
    return jaxhmm.fit(Y, 2, starts=1)


@pytest.fixture(scope="module")
def fits():
    series = {UNITS[0]: Y, UNITS[1]: Y + 10, "<hr>": np.full(600, np.inf), UNITS[2]: Y + 30}
    return jaxhmm.fit_many(series, 2, starts=1)


@pytest.fixture
def report(tmp_path):
    def written(result, **options):
        write_report(result, tmp_path / "report.html", **options)
        return Page((tmp_path / "report.html").read_text("utf-8"))

    return written


@pytest.fixture
def no_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)


@pytest.mark.parametrize("reached", [1, 2])
def test_a_maximum_that_one_start_of_many_reached_is_pointed_out(fit, reached):
    starts = fit.starts.iloc[[0] * 8].assign(reached_best=np.arange(8) < reached)
    found = [finding.message for finding in _findings.reported(replace(fit, starts=starts))]
    assert found == (["only 1 of 8 starts reached the best likelihood"] if reached == 1 else [])


@pytest.mark.slow
def test_the_figures_are_those_of_the_data_and_the_fit(fit, report):
    page = report(fit)
    assert not any("Not shown" in text for text in page.text.values())
    for name, value, error, lower, upper, flag in fit.estimates().itertuples(index=False):
        shown = page.row("estimates", name)
        assert shown[3] == flag
        if not flag:
            found = [figure(x) for x in (shown[0], *shown[1].split(" to "), shown[2])]
            assert found == pytest.approx([value, lower, upper, error], rel=5e-4)

    (_, leave), (enter, _) = fit.model.chain.transition
    assert page.rows["transitions"][1] == ["0", f"{1 - leave:.3f}", f"{leave:.3f}"]
    share, stay = map(figure, page.row("transitions", "0"))
    assert (share, stay) == pytest.approx((enter / (enter + leave), 1 / leave), rel=1e-3)

    path = "".join(map(str, fit.decode()))
    visits = [len(run) for run in path.split("0") if run]
    assert page.row("regimes", "1")[1:3] == [str(len(visits)), f"{np.mean(visits):.1f}"]
    assert figure(page.row("regimes", "1")[0]) == pytest.approx(STATES.mean(), abs=0.01)
    mean, scale = map(figure, page.row("emissions", "y")[1].split(" ± "))
    emission = fit.model.emission
    assert (mean, scale) == pytest.approx((emission.mean[1], emission.scale[1]), abs=1e-3)

    z = fit.residuals()["y"]
    expected = [600, z.mean(), z.std(), stats.skew(z, bias=False), stats.kurtosis(z, bias=False)]
    assert list(map(figure, page.row("residuals", "y")[:5])) == pytest.approx(expected, abs=0.005)
    assert "no clear departure" in page.text["residuals"]
    assert "Given the state, y is normal." in page.text["model"]


def test_users_text_stays_text_and_nothing_is_fetched(marked_up_report):
    page = Page(marked_up_report.read_text("utf-8"))
    assert {tag for tag, _ in page.tags} <= OURS
    links = [a[key] for _, a in page.tags for key in ("src", "srcset", "href") if key in a]
    assert {link[1:] for link in links if not link.startswith("data:")} == page.text.keys() - {""}
    (policy,) = (a["content"] for _, a in page.tags if "http-equiv" in a)
    assert policy.startswith("default-src 'none'; img-src data:;")
    for text in (NOTE, *MOODS, "<u>firm</u>", "</title>day", "2024-01-01 to 2024-02-29"):
        assert text in page.text["data"]
    assert [page.row("data", name)[1] for name in RESPONSES] == ["2", "0"]
    assert page.row("estimates", f"{RESPONSES[1]}.probabilities[0,{MOODS[0]}]")
    assert {*UNITS[:3], "<u>firm</u>"} <= set(page.pictures["regimes"][0])
    assert {*MOODS, RESPONSES[1]} <= set(page.pictures["emissions"][1])


def test_without_matplotlib_the_tables_stand(fit, report, no_matplotlib):
    page = report(fit)
    assert not page.pictures
    for section in ("regimes", "emissions", "residuals"):
        assert "[plot]" in page.text[section] and page.rows[section]


def test_without_the_data_the_values_and_transitions_stand(fit, fits, report):
    page = report(without_data(fit), notes="one note")
    for section in ("data", "estimates", "regimes", "emissions", "residuals"):
        assert "saved without them" in page.text[section]
    assert figure(*page.row("estimates", "mean[1]")) == round(fit.model.emission.mean[1], 3)
    assert "Not shown" not in page.text["transitions"] and "one note" in page.text["data"]
    page = report(without_data(fits))
    assert "saved without them" in page.text["regimes"] and page.rows["transitions"]


class Laplace(jaxhmm.Emission):
    centre: jaxhmm.Location

    def log_density(self, y, covariates):
        return -abs(y[0] - self.centre) - np.log(2)


def test_a_family_without_a_marginal_loses_only_what_needs_one(fit, report):
    page = report(replace(fit, model=jaxhmm.HMM(cases.CHAIN, Laplace([0, 4]))), errors=None)
    for section in ("emissions", "residuals"):
        assert "Laplace needs a `marginal` method" in page.text[section]
    assert page.rows["emissions"] and page.pictures["regimes"]
    assert "of the family Laplace" in page.text["model"]


def test_an_unforeseen_error_costs_only_its_own_part(fit, report, monkeypatch, no_matplotlib):
    def broken(*_):
        raise KeyError("<b>")

    monkeypatch.setattr(jaxhmm.Fit, "decode", broken)
    monkeypatch.setattr(jaxhmm.Fit, "estimates", broken)
    page = report(fit)
    for section in ("regimes", "estimates"):
        assert "Not shown: computing it raised KeyError('<b>')" in page.text[section]
    assert page.row("estimates", "mean[1]") and page.row("residuals", "y")


@pytest.mark.parametrize("name", cases.MODELS)
def test_every_form_of_model_is_put_in_words(fit, report, name):
    model = cases.MODELS[name]
    page = report(replace(without_data(fit), model=model))
    words = {
        "hard": "the 2 before it (order 2)", "by_time": "differ from one occasion to the next",
        "logits": "The transitions depend on age. Where the chain starts depends on age.",
        "stationary_mtd": "mixture of the lags", "regression": "also depends on age",
        "order_0": "drawn afresh", "negative_binomial": "is negative binomial",
    }.get(name, "the one before it")  # fmt: skip
    assert words in page.text["model"] and words in Page(snippet(model)).text[""]
    assert ("Not shown: long-run shares" in page.text["transitions"]) == (name == "by_time")


@pytest.mark.slow
def test_covariates_of_the_transitions_are_held_at_their_means(report, no_matplotlib):
    age = 40 + np.arange(600) % 21
    data = jaxhmm.Data.series(Y, {"age": age})
    fit = jaxhmm.fit(data, 2, transition_covariates=["age"], starts=1)
    page = report(fit, errors=None)
    leave = stats.logistic.cdf(fit.model.chain.transition_coefficients[0, 1] @ [1, age.mean()])
    assert page.rows["transitions"][1][2] == f"{leave:.3f}"
    assert figure(page.row("transitions", "0")[1]) == pytest.approx(1 / leave, rel=1e-3)


def test_given_estimates_are_used_and_capped_fairly(fit, report, no_matplotlib):
    names = [*(f"transition[{i}]" for i in range(2000)), "mean[0]"]
    given = pd.DataFrame({"parameter": names, "estimate": 1e8 + 0.25, "standard_error": 0.5})
    page = report(fit, estimates=given.assign(lower=1, upper=2, flag=""), errors="bootstrap")
    assert page.row("estimates", "mean[0]")[0] == "100,000,000.25"
    assert "500 of 2,001 rows" in page.text["estimates"] and "bootstrap" in page.text["estimates"]
    assert "need a panel" in report(fit, errors="sandwich").text["estimates"]


def test_warnings_are_explained(report, no_matplotlib):
    with pytest.warns(jaxhmm.FitWarning):
        stopped = jaxhmm.fit(Y, 2, starts=1, max_iterations=1)
        collapsed = jaxhmm.fit(np.r_[np.zeros(300), Y[:300] + 9], 2, starts=1)
    assert "could still move" in report(stopped).text["warnings"]
    assert "shrunk onto a single value" in report(collapsed).text["warnings"]


_NOISE = np.random.default_rng(3).normal(size=(2, 20_000))


@pytest.mark.parametrize(
    ("values", "finding"),
    [
        (_NOISE[0], "no clear departure"),
        (_NOISE[0] + 0.05, "no clear departure"),
        (_NOISE[0, :10] + 5, "too few observations"),
        (_NOISE[0] + 0.3, "forecasts run low"),
        (_NOISE[0] * 0.7, "too wide"),
        (np.exp(_NOISE[0] / 3), "skewed to the right"),
        (_NOISE[0] * abs(_NOISE[1]), "heavy tails"),
        (signal.lfilter([1, 0, 0, 0.3], 1, _NOISE[0]), "correlated over time"),
        (_NOISE[0] * (1 + np.arange(20_000) // 50 % 2), "runs of large"),
        (np.r_[_NOISE[0], np.inf], "infinite"),
    ],
)
def test_the_residuals_verdict_names_the_fault(values, finding):
    found = {"y": _residuals.check_residuals(pd.Series(values), np.array([len(values)]))}
    assert finding in "".join(t for e in _residuals.summary(found, "") for t in e.itertext())


def test_angles_are_averaged_round_the_circle():
    angles = [3.0, -3.1, 2.5, -2.9]
    (cell,) = _emissions._moments(pd.Series([*angles, np.nan]), np.ones((5, 1)), is_angle=True)
    expected = stats.circmean(angles, np.pi, -np.pi), stats.circstd(angles)
    assert tuple(map(figure, cell.split(" ± "))) == pytest.approx(expected, rel=5e-4)


def test_an_excerpt_holds_whole_rows_under_their_own_labels():
    whole = cases.panel()
    for data, rows, words in [
        (whole, 30, "the first 10 occasions of each unit"),
        (jaxhmm.Data.panel(Y.reshape(200, 3)), 100, "33 of the 200 units, drawn at random"),
        (jaxhmm.Data.series(whole.to_frame().loc["7"]), 5, "the first 5 occasions of 20"),
    ]:
        part = _excerpt.excerpt(data, rows)
        frame = part.data.to_frame()
        assert part.part == words and rows - 3 < len(frame) <= rows
        np.testing.assert_array_equal(frame, data.to_frame().loc[frame.index])


def test_caps_are_stated(marked_up, report, monkeypatch, no_matplotlib):
    monkeypatch.setattr(_regimes, "MOST_DECODED", 100)
    monkeypatch.setattr(_excerpt, "_MOST_ROWS", 100)
    monkeypatch.setattr(_emissions, "_MOST_RESPONSES", 1)
    page = report(marked_up)
    for section in ("regimes", "emissions", "residuals"):
        assert "the first 25 occasions of each unit" in page.text[section]
    assert "1 of 2 rows" in page.text["emissions"] and "240" in page.text["data"]


def test_a_batch_shows_its_failures_first_and_the_spread_of_its_estimates(fit, fits, report):
    page = report(fits)
    assert {tag for tag, _ in page.tags} <= OURS
    assert not any("Not shown" in text for text in page.text.values())
    assert "infinite values, in 1 of 4 series: <hr>" in page.text["warnings"]
    assert "1,800" in page.text["data"] and page.row("data", "y")[1] == "0"
    assert page.rows["series"][1][:2] == ["<hr>", "failed"]
    spread = next(row for row in page.rows["estimates"] if row[0] == "mean[1]")
    median, lowest, _, _, highest = map(figure, spread[1:6])
    expected = fit.model.emission.mean[1] + np.array([10, 0, 30])
    assert [median, lowest, highest] == pytest.approx(expected, abs=0.006)
    assert figure(page.row("estimates", "mean[1]")[0]) == pytest.approx(expected[2], abs=1e-3)
    assert set(UNITS[:3]) <= set(page.pictures["regimes"][0])
    assert page.row("residuals", UNITS[1])[0] == "600"


@pytest.mark.slow
def test_a_selection_names_its_choice_and_the_runner_up(fit, report):
    worse = [replace(fit, log_likelihood=fit.log_likelihood - gap) for gap in (50, 7)]
    page = report(jaxhmm.Selection({(1, 0): worse[0], (1, 1): worse[1], (2, 1): fit}, "bic", {}))
    text = page.text["choice-of-model"]
    assert "the best by BIC has 2 states, order 1. Next comes 1 state, order 1" in text
    assert "14.00 behind" in text and "No higher number of states was tried" in text
    assert page.row("choice-of-model", "2")[1] == f"best: {fit.bic:,.2f}"
    assert page.pictures["choice-of-model"] and page.pictures["residuals"]


def test_bad_requests_are_refused_and_leave_the_file_alone(fit, tmp_path, no_matplotlib):
    (path := tmp_path / "report.html").write_text("before")
    for result, options, cause in [
        (fit.model, {}, "not of HMM"),
        (fit, {"errors": "hesian"}, "did you mean 'hessian'"),
        (fit, {"estimates": pd.DataFrame({"parameter": []})}, "column of estimates 'estimate'"),
    ]:
        with pytest.raises(ValueError, match=cause):
            write_report(result, path, **options)
    with pytest.raises(ValueError, match="cannot be written"):
        write_report(fit, tmp_path / "absent" / "report.html")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["before"]


def test_snippets_are_small_and_compile_nothing(marked_up, fits, caplog):
    on_device = jax.device_put(cases.MODELS["full"])
    selection = jaxhmm.Selection({(2, 1): marked_up}, "aic", {})
    jax.clear_caches()
    with jax.log_compiles():
        found = [snippet(x) for x in (marked_up, fits, selection, on_device, fits.model)]
    assert not caplog.records and max(map(len, found)) < 6000
    pages = list(map(Page, found))
    assert {tag for page in pages for tag, _ in page.tags} <= OURS - {"img", "style"}
    value = figure(*pages[0].row("", f"{RESPONSES[0]}.mean[1]"))
    assert value == round(marked_up.model.emission[RESPONSES[0]].mean[1], 3)
    assert pages[1].row("", "<hr>")[0] == "failed" and "best by AIC" in pages[2].text[""]
    assert pages[3].row("", "mean[1,2]") == ["5.000"] and "stack of 4" in pages[4].text[""]
    jax.jit(lambda model: found.append(snippet(model))).trace(on_device)
    assert "traced" in found[-1]
