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
    """Return the Newton direction in the free coordinates, batched over leading axes.

    The direction ascends even where the objective is not concave, and does not depend on the units
    of a coordinate. It is 0 along directions about which the data give no information.
    """
    diagonal = jnp.abs(jnp.diagonal(information, 0, -2, -1))
    usable = free & (diagonal > jnp.finfo(diagonal.dtype).tiny ** 0.5)
    scale = jnp.where(usable, jnp.where(usable, diagonal, 1) ** -0.5, 0)
    return scale * _solve_absolute(
        information * scale[..., None] * scale[..., None, :], gradient * scale
    )


def _spectrum(matrix: Matrix) -> tuple[Vector, Vector, Matrix]:
    """Return the eigenvalues, the reciprocals of their absolute values, and the eigenvectors.

    The reciprocal is 0 for an eigenvalue that is lost in rounding error.
    """
    values, vectors = jnp.linalg.eigh(matrix)
    is_nonzero = jnp.abs(values) > 100 * jnp.finfo(values.dtype).eps
    return values, jnp.where(is_nonzero, 1 / jnp.where(is_nonzero, jnp.abs(values), 1), 0), vectors


def _matvec(matrix: Matrix, vector: Vector) -> Vector:
    return (matrix * vector[..., None, :]).sum(-1)


@jax.custom_jvp
def _solve_absolute(matrix: Matrix, vector: Vector) -> Vector:
    """Solve a symmetric system by a pseudo-inverse, with the eigenvalues made positive."""
    _, inverses, vectors = _spectrum(matrix)
    return _matvec(vectors, inverses * _matvec(vectors.mT, vector))


@_solve_absolute.defjvp
@numpy_rules()
def _solve_absolute_jvp(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    """Differentiate the solution by divided differences (the Daleckii-Krein formula).

    The derivative of `eigh` itself fails at equal eigenvalues.
    """
    (values, inverses, vectors), (d_matrix, d_vector) = _spectrum(primals[0]), tangents
    signed = jnp.sign(values) * inverses
    gaps = values[..., None] - values[..., None, :]
    divided_differences = jnp.where(
        signed[..., None] * signed[..., None, :] > 0,
        -signed[..., None] * inverses[..., None, :],
        (inverses[..., None] - inverses[..., None, :]) / jnp.where(gaps == 0, 1, gaps),
    )
    rotated = jnp.einsum(
        "...ia,...ij,...jb->...ab", vectors, d_matrix, vectors, precision="highest"
    )
    from_matrix = _matvec(
        divided_differences * (rotated + rotated.mT) / 2, _matvec(vectors.mT, primals[1])
    )
    return _solve_absolute(*primals), _matvec(
        vectors, from_matrix + inverses * _matvec(vectors.mT, d_vector)
    )


def step_limit_factor(squares: Array, most: Array) -> Array:
    """Return the factor, at most 1, that keeps a step's sum of squared effects within `most`."""
    return jnp.sqrt(jnp.where(squares > most, most / jnp.where(squares > most, squares, 1), 1))
