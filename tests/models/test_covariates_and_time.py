"""Fits do not depend on where covariates lie, and models keep their calendar and levels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxhmm
from jaxhmm import Data
from tests.examples import regimes

pytestmark = pytest.mark.filterwarnings("ignore:the fit did not converge")


@pytest.mark.parametrize("optimizer", ["em", "lbfgs", "adam"])
def test_a_poisson_regression_on_the_year(optimizer):
    years = np.repeat([2019.0, 2020.0], 100)
    y = np.random.default_rng(0).poisson(np.where(years == 2019, 4, 5))
    options = {"emission": "poisson", "emission_covariates": ["year"], "optimizer": optimizer}
    fit = jaxhmm.fit(Data.series(y, {"year": years}), 1, 0, **options)
    assert fit.converged
    assert_allclose(fit.model.emission.coefficients, np.log(y[100:].sum() / y[:100].sum()), 1e-3)


def test_a_covariate_too_far_from_zero_is_named():
    data = Data.series(regimes(), {"x": 1e10 + np.arange(100)})
    with pytest.warns(jaxhmm.FitWarning, match="'x' is too far from 0"):
        jaxhmm.fit(data, 1, emission_covariates=["x"])


def test_standard_errors_of_slopes_do_not_depend_on_location():
    x = np.random.default_rng(0).normal(size=100)
    fits = [
        jaxhmm.fit(Data.series(regimes(), {"x": x + c}), 1, emission_covariates=["x"])
        for c in (0, 1e5)
    ]
    near, far = (fit.estimates()["standard_error"].iloc[-1] for fit in fits)
    assert far == pytest.approx(near, rel=1e-4)


def waves():
    frame = pd.DataFrame({"who": np.repeat(range(20), 5), "wave": np.tile(range(2001, 2006), 20)})
    return frame.assign(y=regimes(), group=np.where(frame["who"] % 2, "odd", "even"))


def test_other_data_must_lie_on_the_calendar_of_the_model():
    def read(rows, **options):
        return Data.from_frame(waves().query(rows), "y", "who", "wave", **options)

    fit = jaxhmm.fit(read("wave > 0"), 2, transition="by_time", starts=1, max_iterations=2)
    with pytest.raises(ValueError, match="begin at 2001, but these data at 2003"):
        fit.score(read("wave > 2002"))
    with pytest.raises(ValueError, match="time_step=1"):
        fit.score(read("wave % 2 == 1"))
    blanked = waves().assign(y=lambda f: f["y"].where(f["wave"] % 2 == 1))
    expected = fit.score(Data.from_frame(blanked, "y", "who", "wave"))
    assert fit.score(read("wave % 2 == 1", time_step=1)) == pytest.approx(expected)


def test_long_run_results_take_a_level_by_name():
    data = Data.from_frame(waves(), "y", "who", "wave", covariates=["group"])
    fit = jaxhmm.fit(data, 2, transition_covariates=["group"], starts=1, max_iterations=3)
    staying = np.diag(fit.model.chain.transition_at({"group=odd": 1}))
    assert_allclose(fit.durations({"group": "odd"}), 1 / (1 - staying))
    with pytest.raises(ValueError, match="need a value of covariate"):
        fit.stationary({})
    assert jaxhmm.fit(data, start=fit, transition_covariates=["group"], max_iterations=0)
    with pytest.raises(ValueError, match="has no initial_covariates"):
        jaxhmm.fit(data, start=fit, initial_covariates=["group"])
