"""Default fits against LMest and depmixS4 on public data, which this project may not distribute."""

import json
import os
from pathlib import Path

import pytest

from experiments import reference

FOLDER = os.environ.get("JAXHMM_REFERENCE_DATA")
pytestmark = pytest.mark.skipif(not FOLDER, reason="JAXHMM_REFERENCE_DATA does not name the data")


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
