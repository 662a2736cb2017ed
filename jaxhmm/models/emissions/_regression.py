"""What the families share whose location is linear in covariates."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhmm.data._schema import as_names
from jaxhmm.models._newton import newton_direction
from jaxhmm.models._parameters import TERM, Parameter, Real, as_values, replace
from jaxhmm.models.emissions._base import Covariates


def slopes(coefficients: Any, covariates: Sequence[str], like: Parameter) -> Real | None:
    terms = tuple(as_names(covariates))
    if coefficients is None and not terms:
        return None
    shape = (*like.raw.shape, len(terms))
    value = (
        np.zeros(shape, like.raw.dtype)
        if coefficients is None
        else as_values(coefficients, "coefficients")
    )
    if value.shape != shape:
        raise ValueError(
            f"coefficients must have shape {shape} for covariates {terms}, not {value.shape}"
        )
    options = {"labels": terms, "in_response_units": like.in_response_units}
    return Real.of(value, "coefficients", (*like.axes, TERM), **options)


def effect(coefficients: Real | None, covariates: Covariates, arrange: Any) -> Any:
    """The regression on the covariates. `arrange` lines one term's slopes up with them."""
    if coefficients is None:
        return 0
    value = coefficients.value
    return sum(arrange(value[..., j]) * covariates[t] for j, t in enumerate(coefficients.labels))


def normal_equations(design: Array, curvature: Array, score: Array) -> tuple[Array, Array]:
    """The information and the gradient, from `(T, k, d, L)` derivatives in the location."""
    products = design[:, :, None] * design[:, None]
    return (
        jnp.einsum("tkdl,tqrl->kdqr", curvature, products, precision="highest"),
        jnp.einsum("tkdl,tql->kdq", score, design, precision="highest"),
    )


def newton_move(intercept: Parameter, slopes: Real, information: Array, gradient: Array) -> Array:
    """(k, d, 1 + p), and 0 for what is held."""
    free = np.concatenate([intercept.free[..., None], slopes.free], -1)
    return newton_direction(information, gradient, free.reshape(gradient.shape))


def moved(intercept: Parameter, slopes: Real, move: Array) -> tuple[Parameter, Real]:
    move = move.reshape(*intercept.shape, -1).astype(slopes.raw.dtype)
    return replace(intercept, raw=intercept.raw + move[..., 0]), replace(
        slopes, raw=slopes.raw + move[..., 1:]
    )
