"""Converts the parameters of a dynamax HMM."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxhmm.converters import _parts
from jaxhmm.converters._parts import Table, floats, squeeze_responses
from jaxhmm.emissions import Categorical, Emission, Gamma, Independent, Normal, Poisson
from jaxhmm.models import HMM


def from_dynamax(params: Any, *, structural_zeros: bool = False) -> HMM:
    """Convert dynamax's parameters to an `HMM` with the same likelihood and order of states.

    The inputs of a regression become covariates x0, x1, ..., as `Data.series(y, inputs)` names
    them. Several categorical or Bernoulli responses are called y0, y1, ...
    `structural_zeros` is as in `from_hmmlearn`.
    """
    try:
        initial, transition = params.initial.probs, params.transitions.transition_matrix
        emissions = params.emissions
    except AttributeError:
        raise ValueError(
            f"this {type(params).__name__} is not the parameters of a dynamax HMM, which have "
            "initial.probs, transitions.transition_matrix and emissions; "
            "they are the first result of initialize or fit_em"
        ) from None
    return _parts.build_hmm(initial, transition, partial(_emission, emissions), structural_zeros)


def _emission(emissions: Any, table: Table) -> Emission:
    # Categorical and multinomial parameters differ only in the name of their class.
    kind = type(emissions).__name__.removeprefix("Params").removesuffix("HMMEmissions")
    p = jax.tree.map(floats, emissions)
    match kind:
        case "Gaussian":
            return _parts.full_normal(p.means, p.covs)
        case "SharedCovarianceGaussian":
            return _parts.full_normal(p.means, p.cov)
        case "DiagonalGaussian":
            return _parts.diagonal_normal(p.means, p.scale_diags)
        case "SphericalGaussian":
            return _parts.diagonal_normal(p.means, p.scales)
        case "LowRankGaussian":
            diagonal = p.cov_diag_factors[..., None] * np.eye(p.means.shape[1])
            factors = p.cov_low_rank_factors
            return _parts.full_normal(p.means, diagonal + factors @ factors.mT)
        case "GaussianMixture":
            return _parts.normal_mixture(table(p.weights), p.means, p.covs, full=True)
        case "DiagonalGaussianMixture":
            return _parts.normal_mixture(table(p.weights), p.means, p.scale_diags**2, full=False)
        case "Categorical":
            return _categorical(table(p.probs))
        case "Bernoulli":
            probs = p.probs.reshape(len(p.probs), -1)
            return _categorical(table(np.stack([1 - probs, probs], -1)))
        case "Poisson":
            return Poisson(squeeze_responses(p.rates))
        case "Gamma":
            return Gamma(p.concentration, 1 / p.rate)
        case "LinearRegression":
            return _regression(p.biases, p.weights, p.covs)
        case "LogisticRegression":
            logits = np.column_stack([p.biases, p.weights])
            return _logit(np.stack([np.zeros_like(logits), logits], 1))
        case "CategoricalRegression":
            return _logit(np.concatenate([p.biases[..., None], p.weights], -1))
    raise ValueError(f"jaxhmm has no family for dynamax's {type(emissions).__name__}")


def _categorical(tables: Float[np.ndarray, "state response category"]) -> Emission:
    items = {f"y{j}": Categorical(tables[:, j]) for j in range(tables.shape[1])}
    return Independent(items) if len(items) > 1 else items["y0"]


def _regression(biases: np.ndarray, weights: np.ndarray, covariance: np.ndarray) -> Normal:
    if (covariance * (1 - np.eye(biases.shape[1]))).any():
        raise ValueError(
            "jaxhmm's regression needs responses that are independent given the state, "
            "but these covariances are not diagonal"
        )
    values = biases, np.sqrt(covariance.diagonal(0, 1, 2)), weights
    mean, scale, coefficients = map(squeeze_responses, values)
    return Normal(mean, scale, coefficients, _input_names(weights.shape[-1]))


def _logit(logits: Float[np.ndarray, "state category term"]) -> Categorical:
    """Build a multinomial logit whose reference is the first category. Term 0 is the intercept."""
    names = _input_names(logits.shape[-1] - 1)
    return Categorical(coefficients=logits - logits[:, :1], covariates=names)


def _input_names(count: int) -> list[str]:
    return [f"x{j}" for j in range(count)]
