"""Newton steps for the M-steps that have no closed form."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def newton_direction(information: Array, gradient: Array, free: ArrayLike = True) -> Array:
    """Solve for the free coordinates, batched over leading axes.

    The direction ascends even where the objective is not concave, does not depend on the units of
    a coordinate, and leaves alone what the data say nothing about.
    """
    diagonal = jnp.abs(jnp.diagonal(information, 0, -2, -1))
    usable = free & (diagonal > jnp.finfo(diagonal.dtype).tiny ** 0.5)
    scale = jnp.where(usable, jnp.where(usable, diagonal, 1) ** -0.5, 0)
    values, vectors = jnp.linalg.eigh(information * scale[..., None] * scale[..., None, :])
    along = (vectors * (gradient * scale)[..., None]).sum(-2)
    known = jnp.abs(values) > 100 * jnp.finfo(values.dtype).eps
    along = jnp.where(known, along / jnp.where(known, jnp.abs(values), 1), 0)
    return scale * (vectors * along[..., None, :]).sum(-1)


def shortening(squares: Array, most: Array) -> Array:
    """The factor that brings a move's sum of squared effects down to `most`, if it is above."""
    return jnp.sqrt(jnp.where(squares > most, most / squares, 1))
