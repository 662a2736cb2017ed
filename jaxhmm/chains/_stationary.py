"""The stationary distribution of a chain, and its use as the initial distribution."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxhmm._tracing import namespace
from jaxhmm.parameters import Values

_MOST_STATIONARY_HISTORIES = 2048
_ROUNDS, _SQUARINGS_PER_ROUND = 10, 5
"""Rows are normalised only once a round, since on a GPU that takes more kernels than a squaring."""


def stationary(table: Float[Values, "*history state"]) -> Float[Values, "*history"]:
    """Return the stationary distribution of h successive states.

    If there are several, return the one that is reached from a uniform start.

    The method squares the lazy chain's matrix (P + I) / 2 repeatedly. Nothing is subtracted, so
    small probabilities keep their relative precision, and periodic and reducible chains need no
    special case.
    """
    xp, history = namespace(table), table.shape[:-1]
    size, states = int(np.prod(history)), table.shape[-1]
    if size > _MOST_STATIONARY_HISTORIES:
        raise ValueError(
            f"a stationary distribution over {size:,} histories is infeasible: "
            f"the limit is {_MOST_STATIONARY_HISTORIES:,}"
        )
    if not history:
        return xp.ones((), table.dtype)
    rows, columns = np.ogrid[:size, :size]
    follows = rows % (size // states) == columns // states
    matrix = xp.where(follows, xp.tile(table.reshape(size, states), size // states), 0)
    matrix = (matrix + (rows == columns)) / 2

    def square(_: ArrayLike, matrix: Values) -> Values:
        for _ in range(_SQUARINGS_PER_ROUND):
            matrix = (
                jnp.matmul(matrix, matrix, precision="highest") if xp is jnp else matrix @ matrix
            )
        return matrix / matrix.sum(1, keepdims=True)

    if xp is jnp:
        return jax.lax.fori_loop(0, _ROUNDS, square, matrix).mean(0).reshape(history)
    for i in range(_ROUNDS):
        matrix = square(i, matrix)
    return matrix.mean(0).reshape(history)


def counts_with_stationary_start(
    table: Float[Array, "*history state"],
    first: Float[Array, "*history"],
    moves: Float[Array, "*history state"],
) -> Float[Array, "*history state"]:
    """Adjust the expected transition counts for the M-step of a chain with a stationary start.

    The start depends on `table`, so the gradient of its term is added to the counts `moves`.
    `first` holds the expected counts of the first h states. The table that maximises the adjusted
    counts lies in an uphill direction from `table`.
    """

    def start_term(table: Array) -> Array:
        return (first * jnp.log(jnp.where(first > 0, stationary(table), 1))).sum()

    slope = jnp.where(table > 0, jax.grad(start_term)(table), 0)
    slope = slope - (slope * table).sum(-1, keepdims=True)
    # Adding a multiple of the table to the counts does not change the fixed points of EM. Add the
    # smallest multiple that keeps the counts positive.
    shortfall = jnp.where(table > 0, -2 * slope - moves / jnp.where(table > 0, table, 1), 0)
    return moves + table * (slope + jnp.maximum(shortfall.max(-1, keepdims=True), 0))
