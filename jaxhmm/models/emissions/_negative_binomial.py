"""Negative binomial counts, for more spread than Poisson's."""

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
from jaxhmm.models.emissions._poisson import is_count


class NegativeBinomial(Columnwise):
    """`mean` and `size` are `(k,)`, or `(k, d)`. The variance is `mean + mean**2 / size`."""

    _mean: Positive
    _size: Positive

    def __init__(self, mean: Any, size: Any) -> None:
        axes, mean, size = columnwise.checked(mean=mean, size=size)
        self._mean = Positive.of(mean, "mean", axes)
        self._size = Positive.of(size, "size", axes, limit=1e6)

    @property
    def mean(self) -> Any:
        return self._mean.value

    @property
    def size(self) -> Any:
        return self._size.value

    def sample(self, key: Array, covariates: Covariates) -> Array:
        first, second = jax.random.split(key)
        size = jnp.asarray(grid(self.size))
        rate = jax.random.gamma(first, size, dtype=size.dtype) * grid(self.mean) / size
        return jax.random.poisson(second, rate).astype(size.dtype)

    def marginal(self, column: int, covariates: Covariates) -> Any:
        mean, size = grid(self.mean)[:, column], grid(self.size)[:, column]
        return scipy.stats.nbinom(size, size / (size + mean))

    @classmethod
    def _blank(cls, states: int, columns: Mapping[Column, Any]) -> Self:  # type: ignore[override]
        return cls(np.ones(columnwise.blank_shape(states, columns)), 1)

    def _guess(self, y: np.ndarray, weights: np.ndarray) -> Self:
        mean, variance = columnwise.moments(y, weights)
        mean = np.maximum(mean, 1e-3)
        size = mean**2 / np.maximum(variance - mean, mean / 2)
        return replace(self, _mean=self._mean.set(mean), _size=self._size.set(size))

    @property
    def _supports(self) -> dict[int, str]:
        return dict.fromkeys(range(self._shape[1]), "count")

    def _log_items(self, y: Array, covariates: Covariates) -> Array:
        size, log_odds = lanes(self.size), lanes(self._mean.log - self._size.log)
        counts = jnp.where(is_count(y), y, 0)
        ways = columnwise.log_rising(size, counts) - gammaln(counts + 1)
        density = ways + counts * log_odds - (counts + size) * jax.nn.softplus(log_odds)
        return jnp.where(is_count(y), density, -jnp.inf)
