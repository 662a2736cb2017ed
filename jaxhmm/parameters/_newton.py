"""Newton steps for the M-steps that have no closed form."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxhmm._tracing import numpy_rules

Matrix = Float[Array, "*batch n n"]
Vector = Float[Array, "*batch n"]


def newton_direction(information: Matrix, gradient: Vector, free: ArrayLike = True) -> Vector:
    """Solve for the free coordinates, batched over leading axes.

    The direction ascends even where the objective is not concave, does not depend on the units of
    a coordinate, and leaves alone what the data say nothing about.
    """
    diagonal = jnp.abs(jnp.diagonal(information, 0, -2, -1))
    usable = free & (diagonal > jnp.finfo(diagonal.dtype).tiny ** 0.5)
    scale = jnp.where(usable, jnp.where(usable, diagonal, 1) ** -0.5, 0)
    return scale * _solved(information * scale[..., None] * scale[..., None, :], gradient * scale)


def _spectrum(matrix: Matrix) -> tuple[Vector, Vector, Matrix]:
    """The eigenvalues; 1 over their sizes, or 0 for one that is lost in rounding; the vectors."""
    values, vectors = jnp.linalg.eigh(matrix)
    known = jnp.abs(values) > 100 * jnp.finfo(values.dtype).eps
    return values, jnp.where(known, 1 / jnp.where(known, jnp.abs(values), 1), 0), vectors


def _times(matrix: Matrix, vector: Vector) -> Vector:
    return (matrix * vector[..., None, :]).sum(-1)


@jax.custom_jvp
def _solved(matrix: Matrix, vector: Vector) -> Vector:
    _, inverses, vectors = _spectrum(matrix)
    return _times(vectors, inverses * _times(vectors.mT, vector))


@_solved.defjvp
@numpy_rules()
def _solved_jvp(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    """By divided differences (Daleckii and Krein). Those of `eigh` fail at equal eigenvalues."""
    (values, inverses, vectors), (change, moved) = _spectrum(primals[0]), tangents
    signed = jnp.sign(values) * inverses
    gaps = values[..., None] - values[..., None, :]
    slopes = jnp.where(
        signed[..., None] * signed[..., None, :] > 0,
        -signed[..., None] * inverses[..., None, :],
        (inverses[..., None] - inverses[..., None, :]) / jnp.where(gaps == 0, 1, gaps),
    )
    turned = jnp.einsum("...ia,...ij,...jb->...ab", vectors, change, vectors, precision="highest")
    along = _times(slopes * (turned + turned.mT) / 2, _times(vectors.mT, primals[1]))
    return _solved(*primals), _times(vectors, along + inverses * _times(vectors.mT, moved))


def shortening(squares: Array, most: Array) -> Array:
    """The factor that brings a move's sum of squared effects down to `most`, if it is above."""
    return jnp.sqrt(jnp.where(squares > most, most / jnp.where(squares > most, squares, 1), 1))
