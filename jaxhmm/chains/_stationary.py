"""The long-run law of a chain, and its use as the initial law."""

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
"""The rows are normalised once a round, which on a GPU costs more launches than a squaring."""


def stationary(table: Float[Values, "*history state"]) -> Float[Values, "*history"]:
    """The long-run law of h successive states; from a uniform start if there are several.

    It squares the lazy chain's matrix. Nothing is subtracted, so small probabilities keep their
    digits, and periodic and reducible chains need no special case.
    """
    xp, history = namespace(table), table.shape[:-1]
    size, states = int(np.prod(history)), table.shape[-1]
    if size > _MOST_STATIONARY_HISTORIES:
        raise ValueError(
            f"a stationary law over {size:,} histories is infeasible: "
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
    """Counts whose best table is uphill from `table`, allowing for its effect on the start."""

    def start_term(table: Array) -> Array:
        return (first * jnp.log(jnp.where(first > 0, stationary(table), 1))).sum()

    slope = jnp.where(table > 0, jax.grad(start_term)(table), 0)
    slope = slope - (slope * table).sum(-1, keepdims=True)
    # A multiple of the table moves no fixed point. Add the least that keeps the counts positive.
    shortfall = jnp.where(table > 0, -2 * slope - moves / jnp.where(table > 0, table, 1), 0)
    return moves + table * (slope + jnp.maximum(shortfall.max(-1, keepdims=True), 0))
