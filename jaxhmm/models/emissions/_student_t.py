"""Student's t, for heavy tails."""

from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxhmm.data._schema import Column
from jaxhmm.models._parameters import Positive, Real, replace
from jaxhmm.models.emissions import _columnwise as columnwise
from jaxhmm.models.emissions._base import Covariates
from jaxhmm.models.emissions._columnwise import Columnwise, grid, lanes


class StudentT(Columnwise):
    """`mean` (the location), `scale` and `df` are `(k,)`, or `(k, d)` for independent columns."""

    _mean: Real
    _scale: Positive
    _df: Positive

    def __init__(self, mean: Any, scale: Any, df: Any) -> None:
        axes, mean, scale, df = columnwise.checked(mean=mean, scale=scale, df=df)
        self._mean = Real.of(mean, "mean", axes, in_response_units=True)
        self._scale = Positive.of(scale, "scale", axes, in_response_units=True)
        self._df = Positive.of(df, "df", axes, limit=1e6)

    @property
    def mean(self) -> Any:
        return self._mean.value

    @property
    def scale(self) -> Any:
        return self._scale.value

    @property
    def df(self) -> Any:
        return self._df.value

    def sample(self, key: Array, covariates: Covariates) -> Array:
        noise = jax.random.t(key, grid(self.df), self._shape, jnp.asarray(self.df).dtype)
        return grid(self.mean) + grid(self.scale) * noise

    def marginal(self, column: int, covariates: Covariates) -> Any:
        return scipy.stats.t(*(grid(v)[:, column] for v in (self.df, self.mean, self.scale)))

    @classmethod
    def _blank(cls, states: int, columns: Mapping[Column, Any]) -> Self:  # type: ignore[override]
        return cls(np.zeros(columnwise.blank_shape(states, columns)), 1, 8)

    def _guess(self, y: np.ndarray, weights: np.ndarray) -> Self:
        mean, variance = columnwise.moments(y, weights)
        scale, df = self._scale.set(np.sqrt(0.75 * variance)), self._df.set(np.full_like(mean, 8))
        return replace(self, _mean=self._mean.set(mean), _scale=scale, _df=df)

    def _level(self, covariates: Covariates) -> np.ndarray:
        return grid(self.mean)[:, 0]

    def _log_items(self, y: Array, covariates: Covariates) -> Array:
        df, log_scale = lanes(self.df), lanes(self._scale.log)
        constant = columnwise.log_rising(df / 2, 0.5) - jnp.log(df * np.pi) / 2 - log_scale
        z = (y - lanes(self.mean)) * jnp.exp(-log_scale)
        return constant - (df + 1) / 2 * jnp.log1p(z**2 / df)
