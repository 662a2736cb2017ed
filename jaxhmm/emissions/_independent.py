"""Responses of different families that are independent given the state."""

from collections.abc import Mapping
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray, PyTree

from jaxhmm._arguments import check_choice
from jaxhmm.data import Tile
from jaxhmm.emissions._base import (
    ByState,
    Covariates,
    Distribution,
    Emission,
    Family,
    Rows,
    StateWeights,
    Traits,
    emission_m_step,
    emission_statistics,
)
from jaxhmm.emissions._past import earlier_response
from jaxhmm.parameters import Values, replace, with_name_prefix, without_name_prefix


class Independent(Family):
    """Responses that are independent given the state, each with a family of its own.

    `items` is `{column: emission}`, where each emission is for one response. `emission[column]`
    gives that emission back.
    """

    _is_composite: ClassVar[bool] = True
    _items: tuple[Emission, ...]
    columns: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, items: Mapping[str, Emission]) -> None:
        if not items or any(
            not isinstance(e, Emission) or e.describe().responses not in (1, None)
            for e in items.values()
        ):
            raise ValueError(
                "Independent needs an emission for one response under each column name"
            )
        if len({item.describe().states for item in items.values()} - {None}) > 1:
            raise ValueError("the emissions of Independent must have the same number of states")
        self.columns = tuple(map(str, items))
        self._items = tuple(
            with_name_prefix(item, f"{name}.", column=j)
            for j, (name, item) in enumerate(items.items())
        )

    def __getitem__(self, column: str) -> Emission:
        check_choice(column, self.columns, "column")
        return without_name_prefix(
            self._items[self.columns.index(column)], f"{column}.", column=None
        )

    def _covariates_for(self, column: int, covariates: Covariates) -> Covariates:
        """Return the covariates as one column's family expects them.

        That family knows of one response only, so it reads its lags under the names for response 0.
        """
        lags = range(1, self._items[column].describe().lags.get(0, 0) + 1)
        names = {earlier_response(lag): earlier_response(lag, column) for lag in lags}
        return {**covariates, **{own: covariates[name] for own, name in names.items()}}

    def sample(self, key: PRNGKeyArray, covariates: Covariates) -> Float[Array, "state response"]:
        keys = jax.random.split(key, len(self._items))
        return jnp.concatenate(
            [
                item.sample(keys[j], self._covariates_for(j, covariates))
                for j, item in enumerate(self._items)
            ],
            1,
        )

    def marginal(self, column: int, covariates: Covariates) -> Distribution:
        return self._items[column].marginal(0, self._covariates_for(column, covariates))

    def initial_guess(self, y: Rows, weights: StateWeights) -> Self | None:
        items = tuple(
            item.initial_guess(y[:, j : j + 1], weights) for j, item in enumerate(self._items)
        )
        return None if any(item is None for item in items) else replace(self, _items=items)

    def describe(self) -> Traits:
        items = [item.describe() for item in self._items]
        return Traits(
            next(filter(None, (item.states for item in items)), None),
            len(items),
            tuple(term for item in items for term in item.covariates),
            {j: c for j, item in enumerate(items) for c in item.categories.values()},
            {j: s for j, item in enumerate(items) for s in item.supports.values()},
            closed_form=all(item.closed_form for item in items),
            regular=all(item.regular for item in items),
            stackable=all(item.stackable for item in items),
            lags={j: lags for j, item in enumerate(items) for lags in item.lags.values()},
            most={j: most for j, item in enumerate(items) for most in item.most.values()},
            earlier_states=max(item.earlier_states for item in items),
        )

    def state_levels(self, covariates: Covariates) -> Values:
        return self._items[0].state_levels(covariates)

    def _column_tiles(self, tile: Tile) -> list[tuple[Emission, Tile]]:
        """Pair each column's family with a tile that holds only that column."""
        return [
            (
                item,
                Tile(tile.y[:, j : j + 1], self._covariates_for(j, tile.covariates), tile.offsets),
            )
            for j, item in enumerate(self._items)
        ]

    def log_densities(self, tile: Tile) -> ByState:
        first, *others = (item.log_densities(view) for item, view in self._column_tiles(tile))
        return sum(others, first)

    def expected_statistics(self, tile: Tile, weights: ByState) -> PyTree:
        return [emission_statistics(item, view, weights) for item, view in self._column_tiles(tile)]

    def m_step(self, statistics: PyTree, step: ArrayLike) -> Self:
        pairs = zip(self._items, statistics, strict=True)
        return replace(
            self, _items=tuple(emission_m_step(item, sums, step) for item, sums in pairs)
        )
