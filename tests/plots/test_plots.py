"""Each plot draws the right numbers on the axes that it is given."""

import dataclasses
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import stats

import jaxhmm
from jaxhmm import plots
from jaxhmm.cli import _figures
from tests.saved import cases


@pytest.fixture(scope="module")
def fit():
    return jaxhmm.fit(cases.panel(), 2, starts=1)


@pytest.fixture
def ax():
    return Figure().subplots()


def heights(polygon, x):
    return np.ptp([y for at, y in polygon.get_paths()[0].vertices if at == x])


def test_regimes_shade_each_occasion_by_its_state(fit, ax):
    assert plots.regimes(fit, unit="7", ax=ax) is ax
    x, y = ax.lines[0].get_data()
    np.testing.assert_array_equal(y, fit.data.to_frame().loc["7", "y"])
    for state, shade in enumerate(ax.collections):
        inside = [any(p.contains_point((at, 0.5)) for p in shade.get_paths()) for at in x]
        np.testing.assert_array_equal(inside, fit.decode().loc["7"] == state)
    assert len(ax.collections) == 2 and ax.get_title("left") == "firm 7"
    with pytest.raises(ValueError, match="did you mean 'Müller'"):
        plots.regimes(fit, unit="Muller", ax=ax)


def test_probabilities_and_shares_stack_the_posterior(fit):
    first = fit.smooth()[0].groupby(level=0).first()
    for plot, options, expected in [
        (plots.probabilities, {}, first.iloc[0]),
        (plots.probabilities, {"filtered": True}, fit.filter().iloc[0, 0]),
        (plots.shares, {}, first.mean()),
    ]:
        ax = plot(fit, ax=Figure().subplots(), **options)
        assert heights(ax.collections[0], ax.get_xlim()[0]) == pytest.approx(expected, rel=1e-9)
    with pytest.raises(ValueError, match="need a panel"):
        plots.shares(fit, np.zeros(3))


@pytest.mark.parametrize("name", ["order_0", "gamma", "hard", "by_time", "logits"])
def test_transitions_have_a_row_for_each_history(ax, name):
    model = cases.MODELS[name]
    table = model.chain.transition[1:].mean(0) if name == "by_time" else model.chain.transition
    np.testing.assert_allclose(
        plots.transitions(model, ax=ax).images[0].get_array(), table.reshape(-1, 2)
    )
    assert len(ax.texts) == table.size


def test_selection_boxes_the_best_even_in_an_incomplete_grid(fit, ax):
    worse = dataclasses.replace(fit, log_likelihood=-1e3)
    plots.selection(jaxhmm.Selection({(1, 0): worse, (2, 0): worse, (2, 1): fit}, "bic", {}), ax=ax)
    assert [text.get_text() for text in ax.texts][2:] == ["", f"{fit.bic:.1f}"]
    assert ax.patches[0].get_xy() == (0.5, 0.5)


def test_convergence_on_new_axes(fit):
    ax = plots.convergence(fit)
    assert ax.lines[0].get_ydata()[0] == fit.trace[-1] - fit.trace[0]
    pyplot.close(ax.figure)


def test_the_fan_is_centred_on_the_units_median(fit, ax):
    plots.forecast(fit, 3, unit="7", ax=ax)
    quantiles = fit.forecast(3).quantile([0.025, 0.5, 0.975])[:, 1]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), quantiles[1])
    assert heights(ax.collections[0], 3) == pytest.approx(np.ptp(quantiles[:, 2]))


def test_text_categories_are_forecast_by_their_probabilities(fit, ax):
    fit = dataclasses.replace(fit, model=cases.hard_model())
    data = jaxhmm.Data.from_frame(cases.FRAME, ["y", "mood"])
    plots.forecast(fit, 1, data=data, response="mood", ax=ax)
    areas, chances = ax.collections[0].get_sizes(), fit.forecast(data=data).to_frame()
    np.testing.assert_allclose(areas / areas.sum(), chances.filter(like="mood_P").iloc[0])


def test_residual_checks(fit):
    values = fit.residuals()["y"]
    ax = plots.residuals(fit, ax=Figure().subplots())
    np.testing.assert_array_equal(ax.lines[-1].get_ydata(), np.sort(values))
    ax = plots.residuals(fit, kind="autocorrelation", ax=Figure().subplots())
    z = ((values - values.mean()) / values.std(ddof=0)).to_numpy().reshape(3, 20)
    assert ax.containers[1][0].get_height() == pytest.approx((z[:, 1:] * z[:, :-1]).mean())


def test_labels_are_not_read_as_mathtext(fit, ax):
    bad = r"$\oops{$"
    frame = fit.data.to_frame().reset_index()
    frame["firm"] += bad
    frame["date"] = pd.Categorical(frame["date"].astype(str) + bad, ordered=True)
    names = [f"{name}{bad}" for name in ("firm", "date", "y")]
    data = jaxhmm.Data.from_frame(frame.set_axis(names, axis=1), names[2], *names[:2])
    plots.regimes(fit, data, ax=ax).figure.draw_without_rendering()
    assert ax.get_ylabel() == r"y\$\oops{\$"


def test_without_matplotlib_the_error_says_how_to_get_it(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r'pip install "jaxhmm\[plot\]"'):
        plots.convergence(fit)


def with_model(fit, emission):
    """Independent draws, so that every forecast gives the states these shares."""
    model = jaxhmm.HMM(jaxhmm.Chain(1.0, [0.3, 0.7]), emission)
    return dataclasses.replace(fit, model=model)


def bars(ax):
    return np.array([[bar.get_height() for bar in group] for group in ax.containers])


def test_densities_are_weighted_by_share_over_a_histogram_of_area_one(fit, ax):
    y = np.r_[np.linspace(-3, 6, 59), np.nan]
    plots.densities(with_model(fit, jaxhmm.Normal([0, 3], [1, 2])), y, ax=ax)
    x = ax.lines[0].get_xdata()
    expected = [0.3 * stats.norm.pdf(x, 0, 1), 0.7 * stats.norm.pdf(x, 3, 2)]
    drawn = [line.get_ydata() for line in ax.lines]
    np.testing.assert_allclose(drawn, [*expected, sum(expected)], atol=1e-4)
    values, edges, _ = ax.patches[0].get_data()
    assert values @ np.diff(edges) == pytest.approx(1)


@pytest.mark.parametrize(("rows", "tolerance"), [(60, 1e-4), (5000, 0.015)])
def test_densities_with_a_covariate_are_averaged_over_the_rows(fit, ax, rows, tolerance):
    """Beyond 1,000 rows it samples: three standard errors of a share, times the peak."""
    age = 5.0 * (np.arange(rows) >= rows / 4)
    data = jaxhmm.Data.series(age + np.sin(np.arange(rows)), {"age": age})
    plots.densities(with_model(fit, jaxhmm.Normal([0, 1], 1, [[1], [0]], ["age"])), data, ax=ax)
    x, y = ax.lines[0].get_data()
    expected = 0.3 * (0.25 * stats.norm.pdf(x) + 0.75 * stats.norm.pdf(x, 5))
    np.testing.assert_allclose(y, expected, atol=0.3 * tolerance)


def test_counts_get_bars_by_the_units_weights(fit, ax):
    data = jaxhmm.Data.panel([[0, 1], [3, 3]], weights=[3, 1])
    plots.densities(with_model(fit, jaxhmm.Poisson([1, 4])), data, ax=ax)
    masses = [[0.3], [0.7]] * stats.poisson.pmf(range(4), [[1], [4]])
    np.testing.assert_allclose(bars(ax), [[3 / 8, 3 / 8, 0, 2 / 8], *masses])


@pytest.mark.parametrize("labels", [("b", "$a$", "c"), (5.5, 2, 2.25)])
def test_categories_get_bars_in_the_models_order(fit, ax, labels):
    table = np.array([[0.2, 0.3, 0.5], [0.6, 0.3, 0.1]])
    data = jaxhmm.Data.series(pd.Series([labels[i] for i in (0, 0, 0, 1)]))
    plots.densities(with_model(fit, jaxhmm.Categorical(table, labels)), data, ax=ax)
    np.testing.assert_allclose(bars(ax), [[0.75, 0.25, 0], *([[0.3], [0.7]] * table)])


def test_whole_numbers_under_a_continuous_law_get_curves(fit, ax):
    plots.densities(with_model(fit, jaxhmm.Normal([0, 3], [1, 2])), np.arange(60) % 5, ax=ax)
    assert ax.get_ylabel() == "density"
    np.testing.assert_allclose(ax.patches[0].get_data()[0], 0.2)


def carpet_of(ax):
    return ax.collections[0].get_array().filled(-1)


def test_the_carpet_is_sorted_and_aligned_by_time(fit, ax):
    frame = pd.DataFrame({"id": [*"aaabbcc"], "t": [1, 2, 3, 2, 3, 1, 2], "w": [1] * 5 + [4] * 2})
    frame["y"] = [9, 9, 9, 0, 9, 0, 0]
    sharp = with_model(fit, jaxhmm.Normal([0, 9], 1))
    plots.carpet(sharp, jaxhmm.Data.from_frame(frame, "y", "id", "t"), ax=ax)
    np.testing.assert_array_equal(carpet_of(ax), [[0, 0, -1], [-1, 0, 1], [1, 1, 1]])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["c", "b", "a"]
    ax = plots.carpet(
        sharp, jaxhmm.Data.from_frame(frame, "y", "id", "t", "w"), ax=Figure().subplots()
    )
    np.testing.assert_array_equal(ax.collections[0].get_coordinates()[:, 0, 1], [0, 4, 5, 6])
    with pytest.raises(ValueError, match="needs a panel"):
        plots.carpet(fit, np.zeros(3))


def test_a_large_carpet_keeps_the_proportions(fit):
    sharp = with_model(fit, jaxhmm.Normal([0, 9], 1))
    many = 9.0 * (np.arange(2000) % 4 == 0)[:, None].repeat(2, 1)
    grid = carpet_of(plots.carpet(sharp, jaxhmm.Data.panel(many), ax=Figure().subplots()))
    np.testing.assert_array_equal(grid[:, 0], [0] * 375 + [1] * 125)
    long = 9.0 * (np.arange(3000) >= [[1500], [600]])
    grid = carpet_of(plots.carpet(sharp, jaxhmm.Data.panel(long), ax=Figure().subplots()))
    np.testing.assert_array_equal(grid.sum(1), [500, 800])


def test_curves_have_a_line_and_a_band_for_each_parameter(ax):
    age = pd.Index([30, 30, 20, 20], name="$age$")
    table = pd.DataFrame({"parameter": ["_b", "a"] * 2, "estimate": [0.4, 0.6, 0.1, 0.9]}, age)
    table = table.assign(lower=table["estimate"] - 0.05, upper=table["estimate"] + 0.1)
    plots.curves(table, ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[20, 0.1], [30, 0.4]])
    assert heights(ax.collections[1], 30) == pytest.approx(0.15)
    assert [text.get_text().strip() for text in ax.get_legend().texts] == ["_b", "a"]
    assert ax.get_xlabel() == r"\$age\$"
    ax = plots.curves(table.rename(index={30: "men", 20: "women"}), ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_xticklabels()] == ["men", "women"]
    for bad, cause in [
        (table.drop(columns="upper"), "unknown column 'upper'"),
        (table.head(0), "needs rows"),
        (pd.concat([table, table]), "several rows"),
    ]:
        with pytest.raises(ValueError, match=cause):
            plots.curves(bad)


def test_latent_classes_are_drawn_one_under_the_other(ax):
    chains = cases.CHAIN, jaxhmm.Chain([0.5, 0.5], cases.TABLE[::-1])
    plots.transitions(SimpleNamespace(chain=SimpleNamespace(chains=chains)), ax=ax)
    np.testing.assert_allclose(ax.images[0].get_array(), [*cases.TABLE, *cases.TABLE[::-1]])
    assert ax.get_yticklabels()[2].get_text() == "class 1: 0"


def test_a_figure_that_cannot_be_drawn_leaves_the_others(fit, tmp_path, capsys):
    refused, sound = (
        _figures.single(plots.carpet, fit, [0.0]),
        _figures.single(plots.convergence, fit),
    )
    _figures.write(tmp_path, {"carpet": refused, "convergence": sound})
    assert [path.name for path in tmp_path.iterdir()] == ["convergence.png"]
    assert "carpet.png is not drawn: a carpet needs a panel" in capsys.readouterr().err


@pytest.mark.slow
def test_the_command_lines_figures_cover_every_response_and_unit():
    y = np.random.default_rng(0).normal(size=(3, 20, 13))
    wide = jaxhmm.fit(jaxhmm.Data.panel(y), 2, starts=1)
    drawings = _figures.drawings_for_fit(wide, False)
    figures = {name: Figure() for name in ("regimes", "densities", "residuals")}
    for name, figure in figures.items():
        drawings[name](figure)
    assert carpet_of(figures["regimes"].axes[0]).shape == (3, 20)
    assert [ax.get_xlabel() for ax in figures["densities"].axes] == [f"y{j}" for j in range(12)]
    assert figures["residuals"].axes[-1].get_title() == "Residuals of y11"
    assert figures["residuals"].get_suptitle() == "12 of the 13 responses"
