"""A mixture of normals within each state, for one response."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxhmm.data._schema import Column
from jaxhmm.inference._logspace import logsumexp, softmax
from jaxhmm.models._mixture import Mixture
from jaxhmm.models._parameters import (
    INDEX,
    STATE,
    Positive,
    Real,
    Simplex,
    replace,
)
from jaxhmm.models._tile import Tile
from jaxhmm.models.emissions import _columnwise as columnwise
from jaxhmm.models.emissions._base import Covariates, Family
from jaxhmm.models.emissions._columnwise import lanes
from jaxhmm.models.emissions._normal import fit_mean_and_scale, log_normal, moment_sums


class NormalMixture(Family):
    """`weights`, `mean` and `scale` are `(k, m)`, for m components in each state."""

    _single_column: ClassVar[bool] = True
    _weights: Simplex
    _mean: Real
    _scale: Positive

    def __init__(self, weights: Any, mean: Any, scale: Any) -> None:
        _, weights, mean, scale = columnwise.checked(weights=weights, mean=mean, scale=scale)
        if mean.ndim != 2:
            raise ValueError(f"a mixture's parameters must have shape (k, m), not {mean.shape}")
        self._weights = Simplex.of(weights, "weights", (STATE, INDEX))
        self._mean = Real.of(mean, "mean", (STATE, INDEX), in_response_units=True)
        self._scale = Positive.of(scale, "scale", (STATE, INDEX), in_response_units=True)

    @property
    def weights(self) -> Any:
        return self._weights.value

    @property
    def mean(self) -> Any:
        return self._mean.value

    @property
    def scale(self) -> Any:
        return self._scale.value

    def sample(self, key: Array, covariates: Covariates) -> Array:
        first, second = jax.random.split(key)
        mean = jnp.asarray(self.mean)
        draws = mean + self.scale * jax.random.normal(first, mean.shape, mean.dtype)
        return jnp.take_along_axis(
            draws, jax.random.categorical(second, self._weights.log)[:, None], 1
        )

    def marginal(self, column: int, covariates: Covariates) -> Any:
        return Mixture(self.weights, scipy.stats.norm(self.mean, self.scale))

    @classmethod
    def _blank(cls, states: int, columns: Mapping[Column, Any], components: int = 2) -> Self:  # type: ignore[override]
        if not isinstance(components, int | np.integer) or components < 1:
            raise ValueError(f"components must be a whole number from 1, not {components!r}")
        return cls(np.full((states, components), 1 / components), 0, 1)

    def _guess(self, y: np.ndarray, weights: np.ndarray) -> Self:
        mean, variance = columnwise.moments(y, weights)
        spread = np.linspace(-0.7, 0.7, self._mean.raw.shape[1]) * np.sqrt(variance)
        return replace(
            self,
            _weights=self._weights.maximized(np.ones_like(spread)),
            _mean=self._mean.set(mean + spread),
            _scale=self._scale.set(0.7 * np.sqrt(variance) + 0 * spread),
        )

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self._mean.raw), 1

    @property
    def _closed_form(self) -> bool:
        return True

    def _log_components(self, tile: Tile) -> Array:
        residual = jnp.nan_to_num(tile.y[:, None]) - lanes(self.mean)
        return lanes(self._weights.log) + log_normal(residual, lanes(self._scale.log))

    def _log_densities(self, tile: Tile) -> Array:
        return jnp.where(jnp.isnan(tile.y), 0, logsumexp(self._log_components(tile), 2))

    def _statistics(self, tile: Tile, weights: Array) -> Any:
        shares = weights[:, :, None] * softmax(self._log_components(tile), 2)
        return moment_sums(tile.y[:, None] - lanes(self.mean), shares)

    def _maximized(self, statistics: Any, step: Any) -> Self:
        fitted = fit_mean_and_scale(self._mean, self._scale, statistics)
        return replace(self, _weights=self._weights.maximized(statistics[0]), **fitted)
