"""Each plot draws the right numbers on the axes that it is given."""

import dataclasses
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxhmm
from jaxhmm import plots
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
