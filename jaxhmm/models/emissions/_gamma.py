"""The gamma distribution, for positive amounts."""

from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.scipy.special import gammaln

from jaxhmm.data._schema import Column
from jaxhmm.models._parameters import Positive, replace
from jaxhmm.models.emissions import _columnwise as columnwise
from jaxhmm.models.emissions._base import Covariates
from jaxhmm.models.emissions._columnwise import Columnwise, grid, lanes


class Gamma(Columnwise):
    """`shape` and `scale` are `(k,)`, or `(k, d)`. The mean is their product."""

    _alpha: Positive
    _scale: Positive

    def __init__(self, shape: Any, scale: Any) -> None:
        axes, shape, scale = columnwise.checked(shape=shape, scale=scale)
        self._alpha = Positive.of(shape, "shape", axes, limit=1e8)
        self._scale = Positive.of(scale, "scale", axes)

    @property
    def shape(self) -> Any:
        return self._alpha.value

    @property
    def scale(self) -> Any:
        return self._scale.value

    def sample(self, key: Array, covariates: Covariates) -> Array:
        shape = jnp.asarray(grid(self.shape))
        return grid(self.scale) * jax.random.gamma(key, shape, dtype=shape.dtype)

    def marginal(self, column: int, covariates: Covariates) -> Any:
        return scipy.stats.gamma(grid(self.shape)[:, column], scale=grid(self.scale)[:, column])

    @classmethod
    def _blank(cls, states: int, columns: Mapping[Column, Any]) -> Self:  # type: ignore[override]
        return cls(np.ones(columnwise.blank_shape(states, columns)), 1)

    def _guess(self, y: np.ndarray, weights: np.ndarray) -> Self:
        mean, variance = columnwise.moments(y, weights)
        alpha = self._alpha.set(mean**2 / variance)
        return replace(self, _alpha=alpha, _scale=self._scale.set(mean / grid(alpha.value)))

    @property
    def _supports(self) -> dict[int, str]:
        return dict.fromkeys(range(self._shape[1]), "positive")

    def _log_items(self, y: Array, covariates: Covariates) -> Array:
        shape, log_y = lanes(self.shape), jnp.log(jnp.where(y > 0, y, 1))
        density = shape * (log_y - lanes(self._scale.log)) - y / lanes(self.scale)
        return jnp.where(y > 0, density - log_y - gammaln(shape), -jnp.inf)
