"""Transitions that are a free table: one for all times, or one for each occasion."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int, PyTree

from jaxhmm._tracing import namespace
from jaxhmm.chains._transitions import Transitions, check_square
from jaxhmm.data import Tile
from jaxhmm.parameters import INDEX, STATE, Simplex, Values, replace


class TableTransitions(Transitions):
    """One table of transition probabilities for all occasions."""

    probabilities: Simplex

    def __init__(self, table: Float[Values, "*history state"]) -> None:
        check_square(table.shape, f"transition {table.shape}", "(k,)*(h+1)")
        self.probabilities = Simplex.of(table, "transition", (STATE,) * table.ndim)

    @property
    def log_table(self) -> Values:
        return self.probabilities.log

    @property
    def table(self) -> Values:
        return self.probabilities.value

    @property
    def shape(self) -> tuple[int, ...]:
        return self.probabilities.shape

    def maximized(self, statistics: PyTree, step: ArrayLike) -> Self:
        return replace(self, probabilities=self.probabilities.maximized(statistics))

    def resembling(self, table: Values, interval: ArrayLike = 1) -> Self:
        return self.maximized(namespace(table).broadcast_to(table, self.probabilities.shape), 1)


class TransitionsByTime(TableTransitions):
    """A table for each occasion. The first h tables are unused, and are held uniform."""

    homogeneous: ClassVar[bool] = False

    def __init__(self, tables: Float[Values, "time *history state"]) -> None:
        check_square(tables.shape[1:], f"transition {tables.shape}", "(T,) + (k,)*(h+1)")
        unused = (np.arange(len(tables)) < tables.ndim - 2).reshape(-1, *[1] * (tables.ndim - 1))
        uniform = 1 / tables.shape[-1]
        tables = namespace(tables).where(unused, uniform, tables)
        simplex = Simplex.of(tables, "transition", (INDEX,) + (STATE,) * (tables.ndim - 1))
        self.probabilities = simplex.with_held(np.where(unused, uniform, simplex.held_values))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.probabilities.shape[1:]

    @property
    def occasions(self) -> int:
        return self.probabilities.shape[0]

    def _occasions(self, tile: Tile) -> Int[Array, "time lanes"]:
        """Return the occasion of each row of each unit."""
        return jnp.arange(tile.y.shape[0])[:, None] + tile.offsets

    def log_tables(self, tile: Tile) -> Float[Array, "time *moves lanes"]:
        tables = jnp.asarray(self.log_table).at[self._occasions(tile)]
        return jnp.moveaxis(tables.get(mode="fill", fill_value=np.nan), 1, -1)

    def first_tables(self, tile: Tile) -> Float[Array, "*moves lanes"]:
        used = jnp.clip(tile.offsets + len(self.shape) - 1, max=self.occasions - 1)
        return super().first_tables(tile._replace(offsets=used))

    def statistics(
        self, tile: Tile, counts: Float[Array, "time *moves lanes"]
    ) -> Float[Array, " occasion *moves"]:
        zeros = jnp.zeros_like(counts, shape=self.probabilities.raw.shape)
        return zeros.at[self._occasions(tile)].add(jnp.moveaxis(counts, -1, 1), mode="drop")
