"""Sums over many response columns, or over occasions, as matrix products."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxhmm.data import Tile
from jaxhmm.emissions._base import ByState

MANY_COLUMNS = 6
"""From this many columns on, matrix products beat elementwise sums over states and columns."""

Cells = Float[Array, "time lanes response"]


def mask_and_values(tile: Tile, centre: ArrayLike = 0) -> tuple[Cells, Cells]:
    """Return a 0/1 mask of the observed values, and y minus `centre` with 0 where missing."""
    y = tile.y.swapaxes(1, 2)
    return (y == y).astype(y.dtype), jnp.where(y == y, y - centre, 0)


def sum_over_columns(*pairs: tuple[Cells, Float[Array, "state response"]]) -> ByState:
    """Sum features times coefficients over the columns, and over the pairs of them given."""
    first, *others = (jnp.einsum("tld,kd->tlk", x, b, precision="highest") for x, b in pairs)
    return sum(others, first).swapaxes(1, 2)


def sum_over_rows(weights: ByState, *features: Cells) -> list[Float[Array, "state response"]]:
    """Sum each feature over time and lanes, with each state's weights."""
    return [jnp.einsum("tkl,tld->kd", weights, x, precision="highest") for x in features]
