"""Negative binomial counts, for data that are overdispersed relative to the Poisson."""

from typing import Annotated, Self

import jax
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
    log_rising,
    weighted_moments,
    with_lane_axis,
)
from jaxhmm.emissions._poisson import is_count
from jaxhmm.parameters import Declared, Positive, Values


class NegativeBinomial(Columnwise):
    """Negative binomial counts.

    `mean` and `size` are `(k,)`, or `(k, d)`. The variance is `mean + mean**2 / size`.
    """

    mean: Positive
    size: Annotated[Positive, Declared(limit=1e6)]

    def sample(self, key: PRNGKeyArray, covariates: Covariates) -> Float[Array, "state response"]:
        first, second = jax.random.split(key)
        size = jnp.asarray(as_matrix(self.size))
        rate = jnp.exp(_samplers.log_gamma(first, size)) * as_matrix(self.mean) / size
        return _samplers.poisson(second, rate)

    def marginal(self, column: int, covariates: Covariates) -> Distribution:
        mean, size = self._of_response(column, "mean", "size")
        return scipy.stats.nbinom(size, size / (size + mean))

    def state_levels(self, covariates: Covariates) -> Values:
        return as_matrix(self.mean)[:, 0]

    def initial_guess(self, y: Rows, weights: StateWeights) -> Self:
        mean, variance = weighted_moments(y, weights)
        mean = jnp.maximum(mean, 1e-3)
        size = mean**2 / jnp.maximum(variance - mean, mean / 2)
        return self.with_values(mean=mean, size=size)

    def describe(self) -> Traits:
        return super().describe()._replace(supports=self._uniform_supports("count"))

    def _log_items(self, y: Items, covariates: Covariates) -> Items:
        size, log_odds = (
            with_lane_axis(self.size),
            self._log_with_lane_axis("mean") - self._log_with_lane_axis("size"),
        )
        counts = jnp.where(is_count(y), y, 0)
        log_coefficient = log_rising(size, counts) - gammaln(counts + 1)
        density = log_coefficient + counts * log_odds - (counts + size) * jax.nn.softplus(log_odds)
        return jnp.where(is_count(y), density, -jnp.inf)
