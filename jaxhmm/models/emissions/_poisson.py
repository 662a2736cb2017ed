"""Poisson counts, with an optional log-linear regression on covariates."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.scipy.special import gammaln

from jaxhmm.data._schema import Column
from jaxhmm.models._newton import shortening
from jaxhmm.models._parameters import (
    Positive,
    Real,
    replace,
)
from jaxhmm.models._tile import Tile, totals
from jaxhmm.models.emissions import _columnwise as columnwise
from jaxhmm.models.emissions import _regression as regression
from jaxhmm.models.emissions._base import LARGEST_LOG_MOVE, Covariates
from jaxhmm.models.emissions._columnwise import Columnwise, grid, lanes


def is_count(y: Any) -> Any:
    return (y >= 0) & (y % 1 == 0)


class Poisson(Columnwise):
    """`rate` is `(k,)`, or `(k, d)` for independent columns.

    With `covariates`, the mean is `rate * exp(coefficients @ x)`.
    """

    _rate: Positive
    _slopes: Real | None

    def __init__(self, rate: Any, coefficients: Any = None, covariates: Sequence[str] = ()) -> None:
        axes, rate = columnwise.checked(rate=rate)
        self._rate = Positive.of(rate, "rate", axes, may_vanish=not len(covariates))
        self._slopes = regression.slopes(coefficients, covariates, self._rate)

    @property
    def rate(self) -> Any:
        return self._rate.value

    @property
    def coefficients(self) -> Any:
        return None if self._slopes is None else self._slopes.value

    @property
    def covariates(self) -> tuple[str, ...]:
        return () if self._slopes is None else self._slopes.labels

    def _log_mean(self, covariates: Covariates, arrange: Any) -> Any:
        return arrange(self._rate.log) + regression.effect(self._slopes, covariates, arrange)

    def sample(self, key: Array, covariates: Covariates) -> Array:
        mean = jnp.exp(self._log_mean(covariates, grid))
        return jax.random.poisson(key, mean).astype(mean.dtype)

    def marginal(self, column: int, covariates: Covariates) -> Any:
        return scipy.stats.poisson(np.exp(self._log_mean(covariates, lambda v: grid(v)[:, column])))

    @classmethod
    def _blank(  # type: ignore[override]
        cls, states: int, columns: Mapping[Column, Any], covariates: Sequence[str] = ()
    ) -> Self:
        return cls(np.ones(columnwise.blank_shape(states, columns)), None, covariates)

    def _guess(self, y: np.ndarray, weights: np.ndarray) -> Self:
        rate = self._rate.set(np.maximum(columnwise.moments(y, weights)[0], 1e-3))
        return replace(
            self, _rate=rate, _slopes=self._slopes and self._slopes.set(0 * self._slopes.raw)
        )

    @property
    def _supports(self) -> dict[int, str]:
        return dict.fromkeys(range(self._shape[1]), "count")

    @property
    def _closed_form(self) -> bool:
        return self._slopes is None

    def _log_items(self, y: Array, covariates: Covariates) -> Array:
        log_mean = self._log_mean(covariates, lanes)
        density = y * jnp.where(y > 0, log_mean, 0) - jnp.exp(log_mean) - gammaln(y + 1)
        return jnp.where(is_count(y), density, -jnp.inf)

    def _statistics(self, tile: Tile, weights: Array) -> Any:
        y = tile.y[:, None]
        weights = jnp.where(jnp.isnan(y), 0, weights[:, :, None])
        events = weights * jnp.nan_to_num(y)
        if self._slopes is None:
            return totals(weights, events)
        mean = jnp.exp(self._log_mean(columnwise.on_lanes(tile.covariates), lanes))
        expected = weights * jnp.where(weights > 0, mean, 0)
        return regression.normal_equations(
            tile.design(self.covariates), expected, events - expected
        )

    def _maximized(self, statistics: Any, step: Any) -> Self:
        if self._slopes is not None:
            information, gradient = statistics
            move = regression.newton_move(self._rate, self._slopes, information, gradient)
            # Limited by its mean square effect on the log-mean, wherever the covariates lie.
            most = LARGEST_LOG_MOVE**2 * information[..., 0, 0]
            move = step * move * shortening((move * gradient).sum(-1), most)[..., None]
            rate, slopes = regression.moved(self._rate, self._slopes, move)
            return replace(self, _rate=rate, _slopes=slopes)
        total, events = statistics
        return replace(
            self, _rate=self._rate.set(events / jnp.where(total > 0, total, 1), total > 0)
        )
