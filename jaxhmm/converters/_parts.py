"""Builds the models and emission families that both converters need."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxhmm.chains import Chain
from jaxhmm.emissions import Emission, MultivariateNormal, Normal, NormalMixture
from jaxhmm.models import HMM

Table = Callable[[Any], np.ndarray]
"""A function that is applied to every table of probabilities before it goes into a model."""


def build_hmm(
    initial: Any, transition: Any, emission: Callable[[Table], Emission], structural_zeros: bool
) -> HMM:
    """Build an `HMM` from initial and transition probabilities, and a builder of its emission.

    Probabilities of exactly 0 are held fixed if `structural_zeros`, and are otherwise free.
    """

    def build(table: Table) -> HMM:
        return HMM(Chain(table(initial), table(transition)), emission(table))

    if np.ndim(initial) != 1 or np.ndim(transition) != 2:
        raise ValueError(
            "one model has an initial distribution (k,) and transitions (k, k), "
            f"but these are {np.shape(initial)} and {np.shape(transition)}"
        )
    exact = build(floats)
    if structural_zeros:
        return exact
    # The constructors hold every 0 fixed. To leave the zeros free, take the pytree structure of a
    # model that has none, and fill it with the exact values.
    free = build(lambda table: np.maximum(floats(table), 1e-100))
    return jax.tree.unflatten(jax.tree.structure(free), jax.tree.leaves(exact))


def floats(values: Any) -> np.ndarray:
    return np.asarray(values, float)


def squeeze_responses(values: Float[np.ndarray, "state response *rest"]) -> np.ndarray:
    """Drop the axis of responses if there is only one response, as the families expect."""
    return values[:, 0] if values.shape[1] == 1 else values


def diagonal_normal(mean: Float[np.ndarray, "state response"], scale: np.ndarray) -> Normal:
    """Build a `Normal`. `scale` has a value for each state, or for each state and response."""
    scale = np.broadcast_to(scale.reshape(len(mean), -1), mean.shape)
    return Normal(squeeze_responses(mean), squeeze_responses(scale))


def full_normal(mean: Float[np.ndarray, "state response"], covariance: np.ndarray) -> Emission:
    """Build a normal emission from a `covariance` of shape `(k, d, d)`, or `(d, d)` if tied."""
    if covariance.ndim == 3 and mean.shape[1] == 1:
        return diagonal_normal(mean, np.sqrt(covariance))
    symmetric = (covariance + covariance.swapaxes(-1, -2)) / 2
    return MultivariateNormal(mean, symmetric, "full" if covariance.ndim == 3 else "tied")


def normal_mixture(
    weights: Float[np.ndarray, "state component"],
    mean: Float[np.ndarray, "state component response"],
    variance: np.ndarray,
    full: bool,
) -> Emission:
    """Build a mixture of normals, or a plain normal emission if there is one component.

    The first axis of `variance` is the state, and a state's components may share one value. If
    `full`, its last two axes are a covariance matrix.
    """
    states, components, width = mean.shape
    if components == 1 and full:
        return full_normal(mean[:, 0], variance.reshape(states, width, width))
    if components == 1:
        return diagonal_normal(mean[:, 0], np.sqrt(variance))
    if width > 1:
        raise ValueError(
            f"jaxhmm's mixture of normals is for one response, and this one has {width}"
        )
    scale = np.broadcast_to(np.sqrt(variance).reshape(states, -1), weights.shape)
    return NormalMixture(weights, mean[..., 0], scale)
