"""The gamma distribution, for positive amounts."""

from typing import Annotated, Self

import jax.numpy as jnp
import scipy
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.emissions import _samplers
from jaxhmm.emissions._base import Covariates, Distribution, Rows, StateWeights, Traits
from jaxhmm.emissions._columnwise import (
    Columnwise,
    Items,
    as_matrix,
    weighted_moments,
    with_lane_axis,
)
from jaxhmm.parameters import Declared, Positive, Values


class Gamma(Columnwise):
    """Gamma responses. `shape` and `scale` are `(k,)`, or `(k, d)`. The mean is their product."""

    shape: Annotated[Positive, Declared(limit=1e8, collapses_at_limit=True)]
    scale: Annotated[Positive, Declared(is_intercept=True)]

    def sample(self, key: PRNGKeyArray, covariates: Covariates) -> Float[Array, "state response"]:
        log_draws = _samplers.log_gamma(key, jnp.asarray(as_matrix(self.shape)))
        draws = jnp.exp(log_draws + jnp.log(as_matrix(self.scale)))
        return jnp.maximum(draws, jnp.finfo(draws.dtype).tiny)  # The support excludes 0.

    def marginal(self, column: int, covariates: Covariates) -> Distribution:
        shape, scale = self._of_response(column, "shape", "scale")
        return scipy.stats.gamma(shape, scale=scale)

    def state_levels(self, covariates: Covariates) -> Values:
        return as_matrix(self.shape * self.scale)[:, 0]

    def initial_guess(self, y: Rows, weights: StateWeights) -> Self:
        mean, variance = weighted_moments(y, weights)
        shaped = self.with_values(shape=mean**2 / variance)
        return shaped.with_values(scale=mean / as_matrix(shaped.shape))

    def describe(self) -> Traits:
        return super().describe()._replace(supports=self._uniform_supports("positive"))

    def _log_items(self, y: Items, covariates: Covariates) -> Items:
        shape, log_y = with_lane_axis(self.shape), jnp.log(jnp.where(y > 0, y, 1))
        density = shape * (log_y - self._log_with_lane_axis("scale")) - y / with_lane_axis(
            self.scale
        )
        return jnp.where(y > 0, density - log_y - gammaln(shape), -jnp.inf)
