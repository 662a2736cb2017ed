"""The M-step of a family that has no closed form: one Newton step."""

from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from jaxhmm._tracing import vary_together
from jaxhmm.data import Tile
from jaxhmm.parameters import RealParameter, newton_direction, parameters

T = TypeVar("T")

MOST_NEWTON_PARAMETERS = 1000
LARGEST_LOG_MOVE = 1.5

Statistics = tuple[Float[Array, " n"], Float[Array, "n n"]]
"""The gradient and the information."""


def statistics(
    emission: PyTree, tile: Tile, weights: Float[Array, "time state lanes"], *, smooth: bool
) -> Statistics:
    arrays, rest = eqx.partition(emission, eqx.is_inexact_array)
    flat, unravel = ravel_pytree(arrays)
    if flat.size > MOST_NEWTON_PARAMETERS:
        raise ValueError(
            f"{type(emission).__name__} has {flat.size:,} parameters, too many for a numerical "
            'M-step; use optimizer="lbfgs" or an Optax optimizer'
        )
    flat = vary_together(flat, weights)

    def expected(flat: Array) -> tuple[Array, Array]:
        values = jnp.where(weights > 0, eqx.combine(unravel(flat), rest).log_densities(tile), 0)
        return (weights * values).sum(), values

    def slope(flat: Array) -> tuple[tuple[Array, Array], Array]:
        gradient, values = jax.grad(expected, has_aux=True)(flat)
        return (gradient, values), gradient

    def along(direction: Array) -> tuple[tuple[Array, Array], Array]:
        return jax.jvp(slope, (flat,), (direction,), has_aux=True)[1:]

    basis = vary_together(jnp.eye(flat.size, dtype=flat.dtype), flat)
    (hessian, scores), gradient = jax.vmap(along, out_axes=(-1, None))(basis)
    if smooth:
        return gradient, -hessian
    # A density with a kink, such as Laplace's, has no curvature there. Its scores stand in.
    squares = (weights[..., None] * scores**2).sum((0, 1, 2))
    straight = abs(jnp.diag(hessian)) <= 1e-6 * squares
    return gradient, jnp.diag(jnp.where(straight, squares, 0)) - hessian


def newton_step(emission: T, statistics: Statistics, step: ArrayLike) -> T:
    (gradient, information), own = statistics, parameters(emission)
    arrays, rest = eqx.partition(emission, eqx.is_inexact_array)
    flat, unravel = ravel_pytree(arrays)
    free = np.concatenate([p.free.ravel() for p in own])
    is_real = np.concatenate([np.full(p.raw.size, isinstance(p, RealParameter)) for p in own])
    most = np.where(is_real, np.inf, LARGEST_LOG_MOVE).astype(flat.dtype)
    move = jnp.clip(step * newton_direction(information, gradient, free), -most, most)
    return eqx.combine(unravel((flat + move).astype(flat.dtype)), rest)
