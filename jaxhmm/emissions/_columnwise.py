"""Code shared by the families whose response columns are independent and of the same kind."""

import abc
import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxhmm.data import Tile
from jaxhmm.emissions import _fields
from jaxhmm.emissions._base import ByState, Columns, Covariates, Family, Rows, StateWeights, Traits
from jaxhmm.inference import sum_leading
from jaxhmm.parameters import Values

Items = Float[Array, "time #state response lanes"]
"""An array with an entry for each response of each row, and possibly for each state."""


class Columnwise(Family):
    """A family whose parameters are `(k,)` for one response, or `(k, d)` for d independent ones."""

    @abc.abstractmethod
    def _log_items(self, y: Items, covariates: Covariates) -> Items:
        """Return the log-density of each response in each state. Nothing in `y` is missing."""

    def declare_values(self, **values: Any) -> None:
        for name, value in _fields.in_one_shape(values, strict=True).items():
            setattr(self, f"_{name}", self._declarations[name].build(name, value, True))

    def describe(self) -> Traits:
        return super().describe()._replace(responses=self._sizes[1], regular=True, stackable=True)

    def log_densities(self, tile: Tile) -> ByState:
        y = tile.y[:, None]
        items = self._log_items(
            jnp.where(jnp.isnan(y), 1, y), broadcast_covariates(tile.covariates)
        )
        return sum_leading(jnp.moveaxis(jnp.where(jnp.isnan(y), 0, items), 2, 0), 1)

    @property
    def _sizes(self) -> tuple[int, int]:
        """The number of states and the number of responses."""
        shape = self.declared_parameter(next(iter(self._declarations))).shape
        return shape[0], math.prod(shape[1:])

    def _of_response(self, column: int, *names: str) -> list[Values]:
        """Return the named parameters' values for one response column."""
        return [self.declared_parameter(name).of_response(column) for name in names]

    def _log_with_lane_axis(self, name: str) -> Float[Array, "state response 1"]:
        """Return a parameter's logarithm, shaped to broadcast against `Items`."""
        return with_lane_axis(self.declared_parameter(name).log)

    def _uniform_supports(self, support: str) -> dict[int, str]:
        """Return the `Traits.supports` that gives every response this support."""
        return dict.fromkeys(range(self._sizes[1]), support)


def blank_shape(states: int, columns: Columns) -> tuple[int, ...]:
    """Return the shape of a parameter for these columns: `(k,)` for one, or else `(k, d)`."""
    return (states,) if len(columns) == 1 else (states, len(columns))


def as_matrix(value: Values) -> Float[Values, "state response"]:
    """Reshape a `(k,)` or `(k, d)` parameter to two axes."""
    return value.reshape(len(value), -1)


def with_lane_axis(value: Values) -> Float[Array, "state response 1"]:
    """Reshape a `(k,)` or `(k, d)` parameter to broadcast against `Items`."""
    return jnp.asarray(as_matrix(value))[..., None]


def broadcast_covariates(covariates: Covariates) -> Covariates:
    """Reshape `(time, lanes)` covariates to broadcast against `Items`."""
    return {name: x[:, None, None] for name, x in covariates.items()}


def zero_where_missing(
    weights: Float[Array, "*time state lanes"], y: Float[Array, "*time response lanes"]
) -> tuple[Array, Array]:
    """Return the weights and `y`, both with 0 where a response is missing.

    Both broadcast to the axes `(*time, state, response, lanes)`.
    """
    y = y[..., None, :, :]
    return jnp.where(jnp.isnan(y), 0, weights[..., None, :]), jnp.where(jnp.isnan(y), 0, y)


def log_rising(a: Array, n: ArrayLike) -> Array:
    """Return log Gamma(a + n) - log Gamma(a), the logarithm of the rising factorial.

    For large a the two terms nearly cancel, so Stirling's series is used instead.
    """
    large = jnp.where(a > 100, a, 100)
    tail = (1 / (large + n) - 1 / large) / 12 - ((large + n) ** -3 - large**-3) / 360
    series = (large - 0.5) * jnp.log1p(n / large) + n * (jnp.log(large + n) - 1) + tail
    return jnp.where(a > 100, series, gammaln(a + n) - gammaln(a))


def weighted_moments(
    y: Rows, weights: StateWeights
) -> tuple[Float[Array, "state response"], Array]:
    """Return each state's weighted means and variances, as starting values.

    The variances are kept well above 0.
    """
    seen = ~jnp.isnan(y) & (weights.sum(1, keepdims=True) > 0)
    count = jnp.maximum(seen.sum(0), 1).astype(y.dtype)
    center = jnp.where(seen, y, 0).sum(0) / count
    z = jnp.where(seen, y - center, 0)
    monomials = jnp.stack([seen.astype(z.dtype), z, z**2])
    total, first, second = jnp.einsum("rs,prd->psd", weights, monomials, precision="highest")
    total, pooled = jnp.where(total > 0, total, 1), (z**2).sum(0) / count
    pooled = jnp.where(pooled > 0, pooled, jnp.where(center == 0, 1, center**2))
    mean = first / total
    return center + mean, jnp.maximum(second / total - mean**2, 1e-4 * pooled)
