import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhmm
from jaxhmm import Data
from tests.examples import also_in_parallel, normal_model, regimes


def test_one_state_has_the_textbook_errors():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(64, 8)) + rng.normal(size=(64, 1))
    fit = jaxhmm.fit(Data.panel(y), 1)
    errors = fit.estimates().set_index("parameter")["standard_error"]
    assert_allclose(errors[["mean[0]", "scale[0]"]], y.std() / np.sqrt([512, 1024]))
    robust = fit.estimates("sandwich").set_index("parameter")["standard_error"]
    assert robust["mean[0]"] == pytest.approx(y.mean(1).std() / 8)


@pytest.mark.slow
def test_the_hessian_the_sandwich_and_the_bootstrap_agree_on_a_true_model():
    y = np.c_[regimes((64, 40))[:, 32:]]
    fit = jaxhmm.fit(Data.panel(y), 2, starts=1)
    exact = fit.estimates()
    assert (exact["flag"] == "").all() and (exact["lower"] < exact["estimate"]).all()
    for method in ["sandwich", "bootstrap"]:
        assert_allclose(fit.estimates(method)["standard_error"], exact["standard_error"], rtol=0.3)
    assert all(text in fit.summary() for text in ["BIC by units", "transition[0,1]", "std err"])


@also_in_parallel
def test_a_transition_estimated_at_zero_is_on_the_boundary(recursion):
    y = np.random.default_rng(0).normal(np.repeat([0, 10], 50))
    fit = jaxhmm.fit(y, start=normal_model((0, 10)), recursion=recursion)
    table = fit.estimates().set_index("parameter")
    assert (
        table.loc["transition[1,0]", "flag"] == table.loc["transition[1,1]", "flag"] == "boundary"
    )
    assert table.loc["transition[0,1]", "standard_error"] == pytest.approx(
        (0.02 * 0.98 / 50) ** 0.5
    )
    assert (table["standard_error"].isna() == (table["flag"] != "")).all()
    with pytest.raises(ValueError, match="need a panel"):
        fit.estimates("sandwich")


@also_in_parallel
def test_identical_states_are_unidentified(recursion):
    fit = jaxhmm.fit(regimes(), start=normal_model((1, 1)), recursion=recursion)
    assert set(fit.estimates()["flag"]) == {"unidentified"}
    assert "states 0 and 1 have identical emissions" in fit.warnings
