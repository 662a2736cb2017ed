"""The paper's HM-SV model: returns with mean 0 and a volatility for each state."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxhmm.data._schema import Column
from jaxhmm.models._parameters import Positive, replace
from jaxhmm.models._tile import Tile
from jaxhmm.models.emissions import _columnwise as columnwise
from jaxhmm.models.emissions._base import Covariates
from jaxhmm.models.emissions._columnwise import Columnwise, grid, lanes
from jaxhmm.models.emissions._normal import fit_scale, log_normal, moment_sums


class Volatility(Columnwise):
    """Normal with mean 0. `scale` is `(k,)`, or `(k, d)` for independent columns."""

    _ordered_by_spread: ClassVar[bool] = True
    _scale: Positive

    def __init__(self, scale: Any) -> None:
        axes, scale = columnwise.checked(scale=scale)
        self._scale = Positive.of(scale, "scale", axes, in_response_units=True)

    @property
    def scale(self) -> Any:
        return self._scale.value

    def sample(self, key: Array, covariates: Covariates) -> Array:
        return grid(self.scale) * jax.random.normal(key, self._shape, jnp.asarray(self.scale).dtype)

    def marginal(self, column: int, covariates: Covariates) -> Any:
        return scipy.stats.norm(0, grid(self.scale)[:, column])

    @classmethod
    def _blank(cls, states: int, columns: Mapping[Column, Any]) -> Self:  # type: ignore[override]
        return cls(np.ones(columnwise.blank_shape(states, columns)))

    def _guess(self, y: np.ndarray, weights: np.ndarray) -> Self:
        mean, variance = columnwise.moments(y, weights)
        return replace(self, _scale=self._scale.set(np.sqrt(variance + mean**2)))

    @property
    def _closed_form(self) -> bool:
        return True

    def _level(self, covariates: Covariates) -> np.ndarray:
        return grid(self.scale)[:, 0]

    def _log_items(self, y: Array, covariates: Covariates) -> Array:
        return log_normal(y, lanes(self._scale.log))

    def _statistics(self, tile: Tile, weights: Array) -> Any:
        return moment_sums(tile.y[:, None], weights[:, :, None])[::2]

    def _maximized(self, statistics: Any, step: Any) -> Self:
        return replace(self, _scale=fit_scale(self._scale, *statistics))
