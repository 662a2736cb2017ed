"""Default fits against LMest and depmixS4 on public data, which this project may not distribute."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxhmm
from experiments import reference

FOLDER = os.environ.get("JAXHMM_REFERENCE_DATA")
pytestmark = pytest.mark.skipif(not FOLDER, reason="JAXHMM_REFERENCE_DATA does not name the data")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxhmm.FitWarning")
@pytest.mark.parametrize("name", reference.MODELS)
def test_default_fit_matches(name, request):
    if name.startswith("srhs_cov"):
        request.getfixturevalue("optimised")
    expected = json.loads((Path(FOLDER) / "results.json").read_text())[name]
    found = reference.compare(name, Path(FOLDER))
    assert found.fit.converged
    assert found.fit.n_parameters == expected["n_parameters"]
    assert found.fit.log_likelihood > expected["log_likelihood"] - 1e-3
    if name not in reference.LIKELIHOOD_ONLY:
        assert found.estimate_gap < 1 / 50
        assert found.boundary_gap < 1e-3
        assert found.error_gap < 0.01
    if name == "srhs_cov_k3":
        separated = found.fit.estimates().query("flag == 'separated'")["parameter"]
        assert len(separated) == 2 and separated.str.contains("college").all()
        assert f"possible separation: {', '.join(separated)} may" in " ".join(found.fit.warnings)


def _frame_and_case(name):
    case = json.loads((Path(FOLDER) / "families.json").read_text())[name]
    return pd.read_csv(Path(FOLDER) / case["file"]), case


def _estimate(part, name):
    """From whichever part of the model has the reference's name."""
    if isinstance(part, jaxhmm.HMM):
        if name in getattr(part.emission, "columns", ()):
            return part.emission[name]
        return (
            getattr(part.chain, name, None)
            if hasattr(part.chain, name)
            else _estimate(part.emission, name)
        )
    return (
        getattr(part, {"probs": "probabilities"}.get(name, name))
        if hasattr(part, "describe") or name == "mean"
        else part[:, 0]
    )


def _assert_close(part, estimates):
    for name, value in estimates.items():
        if isinstance(value, dict):
            _assert_close(_estimate(part, name), value)
        else:
            assert np.allclose(_estimate(part, name), value, atol=2e-3), name


@pytest.mark.slow
@pytest.mark.filterwarnings("error::jaxhmm.FitWarning")
@pytest.mark.parametrize(
    "name",
    [
        "gnp_hamilton", "fedfunds_mean", "fedfunds_lagged", "elk_gamma_von_mises",
        "cav_misclassification", "geyser_poisson_dwell", "psid_two_classes",
    ],
)  # fmt: skip
def test_the_models_of_other_fields_match(name, optimised):
    frame, case = _frame_and_case(name)
    fit = eval(case["call"], {"jaxhmm": jaxhmm, "frame": frame})
    assert fit.log_likelihood == pytest.approx(case["log_likelihood"], abs=2e-3)
    assert fit.n_parameters == case["parameters"]
    _assert_close(fit.model, case["estimates"])
