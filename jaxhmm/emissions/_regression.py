"""Code shared by the families whose location is linear in covariates."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxhmm._arguments import as_names
from jaxhmm.emissions._base import Covariates
from jaxhmm.emissions._columnwise import Items
from jaxhmm.parameters import (
    TERM,
    Parameter,
    RealParameter,
    Values,
    as_values,
    newton_direction,
    replace,
)


def slopes(coefficients: Any, covariates: Sequence[str], like: Parameter) -> RealParameter | None:
    """Build the slopes for the intercept `like`, or return None if there are no covariates.

    The slopes are 0 unless `coefficients` gives them.
    """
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
    return RealParameter.of(value, "coefficients", (*like.axes, TERM), **options)


def effect(
    coefficients: RealParameter | None, covariates: Covariates, arrange: Callable
) -> Values | int:
    """Return the sum of the slopes times the covariates, or 0 if there are no slopes.

    `arrange` reshapes one covariate's slopes to broadcast against that covariate.
    """
    if coefficients is None:
        return 0
    value = coefficients.value
    return sum(arrange(value[..., j]) * covariates[t] for j, t in enumerate(coefficients.labels))


def effect_on(
    column: int, coefficients: RealParameter | None, covariates: Covariates
) -> Values | int:
    """Return `effect` for one response column, with states on the last axis."""
    if coefficients is None:
        return 0
    value = coefficients.of_response(column)
    return sum(value[..., j] * covariates[t] for j, t in enumerate(coefficients.labels))


def normal_equations(
    design: Float[Array, "time term lanes"], curvature: Items, score: Items
) -> tuple[Array, Array]:
    """Return the information and the gradient for the intercept and the slopes.

    `score` and `curvature` are the first and minus the second derivative of each weighted
    log-density in its linear predictor.
    """
    products = design[:, :, None] * design[:, None]
    return (
        jnp.einsum("tkdl,tqrl->kdqr", curvature, products, precision="highest"),
        jnp.einsum("tkdl,tql->kdq", score, design, precision="highest"),
    )


def newton_move(
    intercept: Parameter, slopes: RealParameter, information: Array, gradient: Array
) -> Array:
    """Return the Newton step for the intercept and slopes, `(k, d, 1 + p)`, with 0 where held."""
    free = np.concatenate([intercept.free[..., None], slopes.free], -1)
    return newton_direction(information, gradient, free.reshape(gradient.shape))


def apply_move(
    intercept: Parameter, slopes: RealParameter, move: Array
) -> tuple[Parameter, RealParameter]:
    """Add a step from `newton_move` to the intercept and the slopes."""
    move = move.reshape(*intercept.shape, -1).astype(slopes.raw.dtype)
    return replace(intercept, raw=intercept.raw + move[..., 0]), replace(
        slopes, raw=slopes.raw + move[..., 1:]
    )
