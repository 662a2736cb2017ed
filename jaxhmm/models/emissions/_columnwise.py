"""What the families share that treat each response column alike and independently."""

import abc
import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxhmm.data._schema import Column
from jaxhmm.inference._lane_math import sum_leading
from jaxhmm.models._parameters import RESPONSE, STATE, as_values, namespace
from jaxhmm.models._tile import Tile
from jaxhmm.models.emissions._base import Covariates, Family


class Columnwise(Family):
    """Its parameters are `(k,)` for one response or `(k, d)` for several."""

    @abc.abstractmethod
    def _log_items(self, y: Array, covariates: Covariates) -> Array:
        """From `(T, 1, d, L)`, with nothing missing, to `(T, k, d, L)`."""

    @property
    def _shape(self) -> tuple[int, int]:
        shape = getattr(self, dataclasses.fields(self)[0].name).shape
        return shape[0], math.prod(shape[1:])

    def _log_densities(self, tile: Tile) -> Array:
        y = tile.y[:, None]
        items = self._log_items(jnp.where(jnp.isnan(y), 1, y), on_lanes(tile.covariates))
        return sum_leading(jnp.moveaxis(jnp.where(jnp.isnan(y), 0, items), 2, 0), 1)


def checked(**values: Any) -> tuple[Any, ...]:
    """The axes, and then the values in one shape. A single number serves every state."""
    arrays = [as_values(value, name) for name, value in values.items()]
    shapes = {array.shape for array in arrays} - {()}
    if len(shapes) != 1 or len(shape := shapes.pop()) > 2 or 0 in shape:
        found = ", ".join(f"{name} {a.shape}" for name, a in zip(values, arrays, strict=True))
        raise ValueError(f"parameters must share one shape, (k,) or (k, d), not {found}")
    xp = namespace(arrays)
    dtype = xp.result_type(*(a for a in arrays if a.ndim))
    return (STATE, RESPONSE)[: len(shape)], *(xp.full(shape, a, dtype) for a in arrays)


def blank_shape(states: int, columns: Mapping[Column, Any]) -> tuple[int, ...]:
    return (states,) if len(columns) == 1 else (states, len(columns))


def grid(value: Any) -> Any:
    """(k, d)."""
    return value.reshape(len(value), -1)


def lanes(value: Any) -> Array:
    """(k, d, 1), to broadcast against a tile."""
    return jnp.asarray(grid(value))[..., None]


def on_lanes(covariates: Covariates) -> Covariates:
    return {name: x[:, None, None] for name, x in covariates.items()}


def log_rising(a: Array, n: Any) -> Array:
    """log Gamma(a + n) - log Gamma(a). For large a that cancels, so Stirling's series serves."""
    large = jnp.where(a > 100, a, 100)
    tail = (1 / (large + n) - 1 / large) / 12 - ((large + n) ** -3 - large**-3) / 360
    series = (large - 0.5) * jnp.log1p(n / large) + n * (jnp.log(large + n) - 1) + tail
    return jnp.where(a > 100, series, gammaln(a + n) - gammaln(a))


def moments(y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`(k, d)` means and variances for a start. The variances are well above 0."""
    seen = ~np.isnan(y)
    center = np.nansum(y, 0) / np.maximum(seen.sum(0), 1)
    z = np.where(seen, y - center, 0)
    totals = np.maximum(weights.T @ seen, 1e-300)
    mean, pooled = weights.T @ z / totals, (z**2).mean(0)
    pooled = np.where(pooled > 0, pooled, np.where(center == 0, 1, center**2))
    return center + mean, np.maximum(weights.T @ z**2 / totals - mean**2, 1e-4 * pooled)
