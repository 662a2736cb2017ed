"""The forms that the joint law of the first h states can take."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhmm.data._schema import as_names
from jaxhmm.models._logit import Logit
from jaxhmm.models._parameters import STATE, as_values, namespace, replace
from jaxhmm.models._tile import Tile
from jaxhmm.models._transitions import check_square

_MOST_STATIONARY_HISTORIES = 2048
_SQUARINGS = 50


class LogitInitial(eqx.Module):
    """An initial law that depends on the covariates of a unit's first row.

    `coefficients` is `(k,)*h + (1 + p,)`, with the intercept first, and is 0 for the first history.
    """

    _logit: Logit

    def __init__(self, coefficients: Any, covariates: Sequence[str]) -> None:
        value = as_values(coefficients, "coefficients")
        history = value.shape[:-1]
        check_square(history, f"coefficients {value.shape}", "(k,)*h + (1 + p,) for h >= 1")
        first = np.arange(np.prod(history)).reshape(history) == 0
        axes, terms = (STATE,) * len(history), tuple(as_names(covariates))
        self._logit = Logit.build(value, "initial_coefficients", axes, terms, first, len(history))

    def _design(self, tile: Tile) -> Array:
        return tile.first_row().design(self._logit.covariates)

    def log_tables(self, tile: Tile) -> Array:
        return self._logit.log_probabilities(self._design(tile))[0]

    def statistics(self, tile: Tile, counts: Array) -> Any:
        return self._logit.statistics(self._design(tile), counts)

    def maximized(self, statistics: Any, step: Any) -> Self:
        return replace(self, _logit=self._logit.maximized(statistics, step))


def stationary(table: Any) -> Any:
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

    def square(_: Any, matrix: Any) -> Any:
        product = jnp.matmul(matrix, matrix, precision="highest") if xp is jnp else matrix @ matrix
        return product / product.sum(1, keepdims=True)

    if xp is jnp:
        return jax.lax.fori_loop(0, _SQUARINGS, square, matrix).mean(0).reshape(history)
    for i in range(_SQUARINGS):
        matrix = square(i, matrix)
    return matrix.mean(0).reshape(history)


def counts_with_stationary_start(table: Array, first: Array, moves: Array) -> Array:
    """Counts whose best table is uphill from `table`, allowing for its effect on the start."""

    def start_term(table: Array) -> Array:
        return (first * jnp.log(jnp.where(first > 0, stationary(table), 1))).sum()

    slope = jnp.where(table > 0, jax.grad(start_term)(table), 0)
    slope = slope - (slope * table).sum(-1, keepdims=True)
    # A multiple of the table moves no fixed point. Add the least that keeps the counts positive.
    shortfall = jnp.where(table > 0, -2 * slope - moves / jnp.where(table > 0, table, 1), 0)
    return moves + table * (slope + jnp.maximum(shortfall.max(-1, keepdims=True), 0))
