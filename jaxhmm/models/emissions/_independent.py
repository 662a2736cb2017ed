"""Responses of different families that are independent given the state."""

from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhmm.data._schema import require
from jaxhmm.models._catalogue import map_parameters
from jaxhmm.models._parameters import replace
from jaxhmm.models._tile import Tile
from jaxhmm.models.emissions._base import Covariates, Emission, Family


class Independent(Family):
    """`{column: emission}`, each for one response. `emission[column]` gives it back."""

    _items: tuple[Emission, ...]
    columns: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, items: Mapping[str, Emission]) -> None:
        if not items or any(
            not isinstance(e, Emission) or e._shape[1] not in (1, None) for e in items.values()
        ):
            raise ValueError(
                "Independent needs an emission for one response under each column name"
            )
        if len({item._shape[0] for item in items.values()} - {None}) > 1:
            raise ValueError("the emissions of Independent must have the same number of states")
        self.columns = tuple(map(str, items))
        self._items = tuple(
            map_parameters(lambda p, n=name, j=j: replace(p, name=f"{n}.{p.name}", column=j), item)  # type: ignore[misc]
            for j, (name, item) in enumerate(items.items())
        )

    def __getitem__(self, column: str) -> Any:
        require(column, self.columns, "column")
        item = self._items[self.columns.index(column)]
        return map_parameters(
            lambda p: replace(p, name=p.name.removeprefix(f"{column}."), column=None), item
        )

    def sample(self, key: Array, covariates: Covariates) -> Array:
        keys = jax.random.split(key, len(self._items))
        return jnp.concatenate(
            [item.sample(keys[j], covariates) for j, item in enumerate(self._items)], 1
        )

    def marginal(self, column: int, covariates: Covariates) -> Any:
        return self._items[column].marginal(0, covariates)

    def _guess(self, y: np.ndarray, weights: np.ndarray) -> Self | None:
        items = tuple(item._guess(y[:, [j]], weights) for j, item in enumerate(self._items))
        return None if any(item is None for item in items) else replace(self, _items=items)

    @property
    def _shape(self) -> tuple[int | None, int]:
        return next(filter(None, (item._shape[0] for item in self._items)), None), len(self._items)

    @property
    def _terms(self) -> tuple[str, ...]:
        return tuple(term for item in self._items for term in item._terms)

    @property
    def _categories(self) -> dict[int, tuple]:
        return {j: c for j, item in enumerate(self._items) for c in item._categories.values()}

    @property
    def _supports(self) -> dict[int, str]:
        return {j: s for j, item in enumerate(self._items) for s in item._supports.values()}

    @property
    def _closed_form(self) -> bool:
        return all(item._closed_form for item in self._items)

    def _level(self, covariates: Covariates) -> np.ndarray:
        return self._items[0]._level(covariates)

    def _views(self, tile: Tile) -> list[tuple[Emission, Tile]]:
        return [(item, tile._replace(y=tile.y[:, j : j + 1])) for j, item in enumerate(self._items)]

    def _log_densities(self, tile: Tile) -> Array:
        first, *others = (item._log_densities(view) for item, view in self._views(tile))
        return sum(others, first)

    def _statistics(self, tile: Tile, weights: Array) -> Any:
        return [item._statistics(view, weights) for item, view in self._views(tile)]

    def _maximized(self, statistics: Any, step: Any) -> Self:
        pairs = zip(self._items, statistics, strict=True)
        return replace(self, _items=tuple(item._maximized(sums, step) for item, sums in pairs))
