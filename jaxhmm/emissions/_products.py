"""Sums over many response columns, or over occasions, as matrix products."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxhmm.data import Tile
from jaxhmm.emissions._base import ByState

MANY_COLUMNS = 6
"""From here on the products beat a pass over every state and column."""

Cells = Float[Array, "time lanes response"]


def filled(tile: Tile, centre: ArrayLike = 0) -> tuple[Cells, Cells]:
    """1 for each cell that is observed, and its value less the centre. A missing one has 0, 0."""
    y = tile.y.swapaxes(1, 2)
    return (y == y).astype(y.dtype), jnp.where(y == y, y - centre, 0)


def over_columns(*pairs: tuple[Cells, Float[Array, "state response"]]) -> ByState:
    """The sum of each feature times its coefficients."""
    first, *others = (jnp.einsum("tld,kd->tlk", x, b, precision="highest") for x, b in pairs)
    return sum(others, first).swapaxes(1, 2)


def over_occasions(weights: ByState, *features: Cells) -> list[Float[Array, "state response"]]:
    """The weighted sum of each feature."""
    return [jnp.einsum("tkl,tld->kd", weights, x, precision="highest") for x in features]
