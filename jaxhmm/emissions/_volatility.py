"""The hidden Markov stochastic volatility (HM-SV) model: zero-mean returns, a scale per state."""

from typing import Self

import jax
import jax.numpy as jnp
import scipy
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray, PyTree

from jaxhmm.data import Tile
from jaxhmm.emissions import _products
from jaxhmm.emissions._base import ByState, Covariates, Distribution, Rows, StateWeights, Traits
from jaxhmm.emissions._columnwise import (
    Columnwise,
    Items,
    as_matrix,
    weighted_moments,
    zero_where_missing,
)
from jaxhmm.emissions._normal import normal_densities, normal_log_density, with_fitted_scale
from jaxhmm.inference import Densities, Summand, sum_time_and_lanes
from jaxhmm.parameters import Scale, Values


def _square_terms(y: Array, _: None, weights: Array) -> tuple[Array, Array]:
    """Return what each observation adds to the total weight and to the weighted sum of squares."""
    weights, y = zero_where_missing(weights, y)
    return weights, weights * y**2


class Volatility(Columnwise):
    """Normal responses with mean 0. `scale` is `(k,)`, or `(k, d)` for independent columns."""

    scale: Scale

    def sample(self, key: PRNGKeyArray, covariates: Covariates) -> Float[Array, "state response"]:
        return jax.random.normal(key, self._sizes, jnp.asarray(self.scale).dtype) * as_matrix(
            self.scale
        )

    def marginal(self, column: int, covariates: Covariates) -> Distribution:
        return scipy.stats.norm(0, *self._of_response(column, "scale"))

    def initial_guess(self, y: Rows, weights: StateWeights) -> Self:
        mean, variance = weighted_moments(y, weights)
        return self.with_values(scale=jnp.sqrt(variance + mean**2))

    def describe(self) -> Traits:
        return super().describe()._replace(closed_form=True, ordered_by_spread=True)

    def state_levels(self, covariates: Covariates) -> Values:
        return as_matrix(self.scale)[:, 0]

    def _log_items(self, y: Items, covariates: Covariates) -> Items:
        return normal_log_density(y, self._log_with_lane_axis("scale"))

    def log_densities(self, tile: Tile) -> ByState:
        if self._sizes[1] < _products.MANY_COLUMNS:
            return super().log_densities(tile)
        (seen, y), log_scale = (
            _products.mask_and_values(tile),
            self._log_with_lane_axis("scale")[..., 0],
        )
        constant, slope = normal_log_density(0 * log_scale, log_scale), -jnp.exp(-2 * log_scale) / 2
        return _products.sum_over_columns((seen, constant), (y**2, slope))

    def expected_statistics(self, tile: Tile, weights: ByState) -> PyTree:
        if self._sizes[1] >= _products.MANY_COLUMNS:
            seen, y = _products.mask_and_values(tile)
            return _products.sum_over_rows(weights, seen, y**2)
        return sum_time_and_lanes(*_square_terms(tile.y, None, weights))

    def _densities(self, tile: Tile) -> Densities | None:
        if self._sizes[1] >= _products.MANY_COLUMNS:
            return None
        return normal_densities(tile, None, self._log_with_lane_axis("scale"))

    def _summand(self, tile: Tile) -> Summand | None:
        return Summand(_square_terms, tile.y) if self._sizes[1] < _products.MANY_COLUMNS else None

    def m_step(self, statistics: PyTree, step: ArrayLike) -> Self:
        return with_fitted_scale(self, *statistics)
