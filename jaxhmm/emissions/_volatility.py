"""The paper's HM-SV model: returns with mean 0 and a volatility for each state."""

from typing import Self

import jax
import jax.numpy as jnp
import scipy
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray, PyTree

from jaxhmm.data import Tile
from jaxhmm.emissions._base import ByState, Covariates, Law, Rows, Shares, Traits
from jaxhmm.emissions._columnwise import Columnwise, Items, grid, weighted_moments
from jaxhmm.emissions._normal import log_normal, moment_sums, with_fitted_scale
from jaxhmm.parameters import Scale, Values


class Volatility(Columnwise):
    """Normal with mean 0. `scale` is `(k,)`, or `(k, d)` for independent columns."""

    scale: Scale

    def sample(self, key: PRNGKeyArray, covariates: Covariates) -> Float[Array, "state response"]:
        return jax.random.normal(key, self._sizes, jnp.asarray(self.scale).dtype) * grid(self.scale)

    def marginal(self, column: int, covariates: Covariates) -> Law:
        return scipy.stats.norm(0, *self._of_response(column, "scale"))

    def initial_guess(self, y: Rows, weights: Shares) -> Self:
        mean, variance = weighted_moments(y, weights)
        return self.with_values(scale=jnp.sqrt(variance + mean**2))

    def describe(self) -> Traits:
        return super().describe()._replace(closed_form=True, ordered_by_spread=True)

    def state_levels(self, covariates: Covariates) -> Values:
        return grid(self.scale)[:, 0]

    def _log_items(self, y: Items, covariates: Covariates) -> Items:
        return log_normal(y, self._log_lanes("scale"))

    def expected_statistics(self, tile: Tile, weights: ByState) -> PyTree:
        return moment_sums(tile.y[:, None], weights[:, :, None])[::2]

    def m_step(self, statistics: PyTree, step: ArrayLike) -> Self:
        return with_fitted_scale(self, *statistics)
