"""Normal responses, with an optional regression on covariates."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxhmm.data._schema import Column
from jaxhmm.models._parameters import Positive, Real, replace
from jaxhmm.models._tile import Tile, totals
from jaxhmm.models.emissions import _columnwise as columnwise
from jaxhmm.models.emissions import _regression as regression
from jaxhmm.models.emissions._base import Covariates
from jaxhmm.models.emissions._columnwise import Columnwise, grid, lanes

LOG_ROOT_TWO_PI = float(np.log(2 * np.pi) / 2)


def log_normal(residual: Array, log_scale: Array) -> Array:
    return -0.5 * (residual * jnp.exp(-log_scale)) ** 2 - (log_scale + LOG_ROOT_TWO_PI)


def moment_sums(residual: Array, weights: Array) -> tuple[Array, ...]:
    """Taken about the current mean, so that they lose no digits to the data's location."""
    weights = jnp.where(jnp.isnan(residual), 0, weights)
    residual = jnp.where(jnp.isnan(residual), 0, residual)
    return totals(weights, weights * residual, weights * residual**2)


def fit_scale(scale: Positive, total: Array, squares: Array) -> Positive:
    variance = squares / jnp.where(total > 0, total, 1)
    return scale.set(jnp.sqrt(jnp.where(variance > 0, variance, 1)) * (variance > 0), total > 0)


def fit_mean_and_scale(mean: Real, scale: Positive, sums: tuple[Array, ...]) -> dict[str, Any]:
    total, first, second = (x.reshape(mean.raw.shape) for x in sums)
    shift = jnp.where(mean.free, first / jnp.where(total > 0, total, 1), 0)
    return {
        "_mean": mean.set(mean.raw + shift),
        "_scale": fit_scale(scale, total, second - shift * first),
    }


class Normal(Columnwise):
    """`mean` and `scale` are `(k,)`, or `(k, d)` for independent columns.

    With `covariates`, `mean` is the intercept and `coefficients` has one more axis, for them.
    """

    _mean: Real
    _scale: Positive
    _slopes: Real | None

    def __init__(
        self, mean: Any, scale: Any, coefficients: Any = None, covariates: Sequence[str] = ()
    ) -> None:
        axes, mean, scale = columnwise.checked(mean=mean, scale=scale)
        self._mean = Real.of(mean, "mean", axes, in_response_units=True)
        self._scale = Positive.of(scale, "scale", axes, in_response_units=True)
        self._slopes = regression.slopes(coefficients, covariates, self._mean)

    @property
    def mean(self) -> Any:
        return self._mean.value

    @property
    def scale(self) -> Any:
        return self._scale.value

    @property
    def coefficients(self) -> Any:
        return None if self._slopes is None else self._slopes.value

    @property
    def covariates(self) -> tuple[str, ...]:
        return () if self._slopes is None else self._slopes.labels

    def _location(self, covariates: Covariates, arrange: Any) -> Any:
        return arrange(self.mean) + regression.effect(self._slopes, covariates, arrange)

    def sample(self, key: Array, covariates: Covariates) -> Array:
        noise = jax.random.normal(key, self._shape, jnp.asarray(self.mean).dtype)
        return self._location(covariates, grid) + grid(self.scale) * noise

    def marginal(self, column: int, covariates: Covariates) -> Any:
        location = self._location(covariates, lambda value: grid(value)[:, column])
        return scipy.stats.norm(location, grid(self.scale)[:, column])

    @classmethod
    def _blank(  # type: ignore[override]
        cls, states: int, columns: Mapping[Column, Any], covariates: Sequence[str] = ()
    ) -> Self:
        return cls(np.zeros(columnwise.blank_shape(states, columns)), 1, None, covariates)

    def _guess(self, y: np.ndarray, weights: np.ndarray) -> Self:
        mean, variance = columnwise.moments(y, weights)
        slopes = self._slopes and self._slopes.set(0 * self._slopes.raw)
        return replace(
            self, _mean=self._mean.set(mean), _scale=self._scale.set(variance**0.5), _slopes=slopes
        )

    @property
    def _closed_form(self) -> bool:
        return True

    def _log_items(self, y: Array, covariates: Covariates) -> Array:
        return log_normal(y - self._location(covariates, lanes), lanes(self._scale.log))

    def _statistics(self, tile: Tile, weights: Array) -> Any:
        residual = tile.y[:, None] - self._location(columnwise.on_lanes(tile.covariates), lanes)
        if self._slopes is None:
            return moment_sums(residual, weights[:, :, None])
        weights = jnp.where(jnp.isnan(residual), 0, weights[:, :, None])
        residual, x = jnp.nan_to_num(residual), tile.design(self.covariates)
        return *regression.normal_equations(x, weights, weights * residual), *totals(
            weights * residual**2
        )

    def _maximized(self, statistics: Any, step: Any) -> Self:
        if self._slopes is None:
            return replace(self, **fit_mean_and_scale(self._mean, self._scale, statistics))
        gram, cross, squares = statistics
        move = regression.newton_move(self._mean, self._slopes, gram, cross)  # Least squares.
        scale = fit_scale(self._scale, gram[..., 0, 0], squares - (move * cross).sum(-1))
        mean, slopes = regression.moved(self._mean, self._slopes, move)
        return replace(self, _mean=mean, _scale=scale, _slopes=slopes)
