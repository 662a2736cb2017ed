"""Default fits beside those of LMest and depmixS4: `python -m experiments.reference FOLDER`.

The folder holds their data as CSV files, and their fits in results.json.
"""

import json
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxhmm

SRHS = ["female", "nonwhite", "some_college", "college", "age50", "age50sq"]
CATEGORICAL = {"emission": "categorical"}
WITH_COVARIATES = {**CATEGORICAL, "initial_covariates": SRHS, "transition_covariates": SRHS}
MODELS: dict[str, dict[str, Any]] = {
    "drug_hom_k3": CATEGORICAL,
    "drug_het_k3": {**CATEGORICAL, "transition": "by_time"},
    "srhs_hom_k2": CATEGORICAL,
    "srhs_cov_k2": WITH_COVARIATES,
    "srhs_cov_k3": WITH_COVARIATES,
    "psid_k2": CATEGORICAL,
    "psid_missing_k2": CATEGORICAL,
    "nlsy_cont_k2": {"emission": "multivariate_normal", "emission_options": {"covariance": "tied"}},
    "speed_rt_k2": {},
    "speed_rt_corr_pacc_k2_rowt": {
        "emission": {"rt": "normal", "corr": "categorical"},
        "transition_covariates": ["Pacc"],
    },
    "earthquakes_k3": {"emission": "poisson"},
    "earthquakes_stationary_k3": {"emission": "poisson", "initial": "stationary"},
}
LIKELIHOOD_ONLY = ("drug_het_k3", "srhs_cov_k3")
"""One is very flat, and in the other two coefficients drift to minus infinity."""


class Comparison(NamedTuple):
    fit: jaxhmm.Fit
    estimate_gap: float
    """The largest, in standard errors."""
    boundary_gap: float
    """The largest, where there is no standard error to go by."""
    error_gap: float
    """The largest relative gap between standard errors."""


def load(name: str, folder: Path) -> tuple[jaxhmm.Data, dict]:
    case = json.loads((folder / "results.json").read_text())[name]
    frame = pd.read_csv(folder / case["data"])
    # States are sorted by the first response; the reference sorts these by employment.
    responses = sorted(case["model"]["responses"], key=lambda column: column != "employment")
    roles = {"unit": "id", "time": "time" if "time" in frame else "year", "weight": "weight"}
    roles = {role: column for role, column in roles.items() if column in frame}
    covariates = case["model"].get("covariates", [])[1:]
    return jaxhmm.Data.from_frame(frame, responses, covariates=covariates, **roles), case


def as_columns(values: dict, responses: list[str]) -> dict[str, np.ndarray]:
    """The reference's arrays under our names, with the entries that `estimates` lists."""
    renamed = {"sd": "scale", "cov": "covariance", "transition_by_time": "transition"}
    arrays = {f"{column}.probabilities": v for column, v in values.get("probs", {}).items()}
    arrays |= {renamed.get(key, key): v for key, v in values.items() if key != "probs"}
    found = {}
    for key, value in arrays.items():
        value = np.array(value, float)
        if key == "covariance":
            value = value[np.tril_indices(len(value))]
        elif key.endswith("_coef"):
            value = value[1:] if value.ndim == 2 else value[~np.eye(len(value), dtype=bool)]
        elif key in ("mean", "scale") and "corr" in responses:
            key = f"rt.{key}"
        found[
            key.replace("_coef", "_coefficients")
            if len(responses) > 1
            else key.split(".")[-1].replace("_coef", "_coefficients")
        ] = value.ravel()
    return found


def compare(name: str, folder: Path) -> Comparison:
    data, case = load(name, folder)
    fit = jaxhmm.fit(data, case["states"], **MODELS[name])
    if name in LIKELIHOOD_ONLY:
        return Comparison(fit, np.nan, np.nan, np.nan)
    theirs = as_columns(case["estimates"], data.responses)
    errors = as_columns(case["standard_errors"] or {}, data.responses)
    if "log_rate" in errors:
        errors["rate"] = errors["log_rate"] * theirs["rate"]
    table = fit.estimates()
    groups = table.groupby(table["parameter"].str.partition("[")[0], sort=False)
    table["theirs"] = np.concatenate([theirs[key] for key, _ in groups])
    table["their_error"] = np.concatenate(
        [errors.get(key, g["standard_error"]) for key, g in groups]
    )
    gap, inside = abs(table["estimate"] - table["theirs"]), table["flag"] == ""
    return Comparison(
        fit,
        (gap / table["their_error"])[inside].max(),
        np.max(gap[~inside].to_numpy(), initial=0),
        abs(table["standard_error"] / table["their_error"] - 1)[inside].max(),
    )


def main(folder: Path) -> None:
    cases = json.loads((folder / "results.json").read_text())
    print("| Case | Parameters | Log-likelihood | Ours less theirs | Estimates | Errors |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name in MODELS:
        found, case = compare(name, folder), cases[name]
        value = found.fit.log_likelihood
        estimates = "" if name in LIKELIHOOD_ONLY else f"{found.estimate_gap:.4f}"
        errors = f"{found.error_gap:.2%}" if estimates and case["standard_errors"] else ""
        print(
            f"| `{name}` | {found.fit.n_parameters} / {case['n_parameters']} | {value:.4f} "
            f"| {value - case['log_likelihood']:+.0e} | {estimates} | {errors} |",
            flush=True,
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
