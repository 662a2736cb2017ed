"""Converts a fitted model of hmmlearn."""

import copy
from functools import partial
from typing import Any

import numpy as np

from jaxhmm.converters import _parts
from jaxhmm.converters._parts import Table, floats
from jaxhmm.emissions import Categorical, Emission, Poisson
from jaxhmm.models import HMM


def from_hmmlearn(fitted: Any, *, structural_zeros: bool = False) -> HMM:
    """Convert an hmmlearn model to an `HMM` with the same likelihood and order of states.

    It takes a `GaussianHMM`, `CategoricalHMM` or `PoissonHMM`, their variational forms, or a
    `GMMHMM` of one response or one component. A probability of exactly 0 stays 0. By default it
    counts as an estimate that a later fit may move. With `structural_zeros=True` it is held at 0.
    """
    if not hasattr(fitted, "startprob_") or not hasattr(fitted, "transmat_"):
        raise ValueError(
            f"this {type(fitted).__name__} is not a fitted model of hmmlearn: "
            "it lacks startprob_ or transmat_"
        )
    emission = partial(_emission, fitted)
    return _parts.build_hmm(fitted.startprob_, fitted.transmat_, emission, structural_zeros)


def _emission(fitted: Any, table: Table) -> Emission:
    if hasattr(fitted, "weights_"):
        full = fitted.covariance_type in ("full", "tied")
        values = table(fitted.weights_), floats(fitted.means_), floats(fitted.covars_)
        return _parts.normal_mixture(*values, full)
    if hasattr(fitted, "means_"):
        return _gaussian(fitted)
    if hasattr(fitted, "lambdas_"):
        return Poisson(_parts.squeeze_responses(floats(fitted.lambdas_)))
    if hasattr(fitted, "emissionprob_") and not hasattr(fitted, "n_trials"):
        return Categorical(table(fitted.emissionprob_))
    raise ValueError(
        f"jaxhmm has no family for the emissions of this {type(fitted).__name__}; "
        "it converts fitted Gaussian, mixture, categorical and Poisson ones"
    )


def _gaussian(fitted: Any) -> Emission:
    mean, fitted = floats(fitted.means_), copy.copy(fitted)
    fitted.n_features = mean.shape[1]  # `covars_` needs it, and a model set by hand lacks it.
    matrices = floats(fitted.covars_)
    match fitted.covariance_type:
        case "spherical":  # After a fit, each state's matrix is listed once for each response.
            return _parts.diagonal_normal(mean, np.sqrt(matrices[:, 0, 0]))
        case "diag":
            return _parts.diagonal_normal(mean, np.sqrt(matrices.diagonal(0, 1, 2)))
        case "tied":
            return _parts.full_normal(mean, matrices[0])
    return _parts.full_normal(mean, matrices)
