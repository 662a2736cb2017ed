"""The lognormal distribution, for positive amounts."""

from typing import Annotated, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxhmm._tracing import namespace
from jaxhmm.emissions._base import Covariates, Distribution, Rows, StateWeights, Traits
from jaxhmm.emissions._columnwise import (
    Columnwise,
    Items,
    as_matrix,
    weighted_moments,
    with_lane_axis,
)
from jaxhmm.emissions._normal import normal_log_density
from jaxhmm.parameters import Declared, Positive, Real, Values


class LogNormal(Columnwise):
    """Lognormal responses.

    `mean` and `scale`, `(k,)` or `(k, d)`, are those of the response's logarithm.
    """

    mean: Real
    scale: Annotated[Positive, Declared(floor=1e-6)]

    def _log_items(self, y: Items, covariates: Covariates) -> Items:
        log_y = jnp.log(jnp.where(y > 0, y, 1))
        density = (
            normal_log_density(log_y - with_lane_axis(self.mean), self._log_with_lane_axis("scale"))
            - log_y
        )
        return jnp.where(y > 0, density, -jnp.inf)

    def sample(self, key: PRNGKeyArray, covariates: Covariates) -> Float[Array, "state response"]:
        noise = jax.random.normal(key, self._sizes, jnp.asarray(self.mean).dtype)
        return jnp.exp(as_matrix(self.mean) + as_matrix(self.scale) * noise)

    def marginal(self, column: int, covariates: Covariates) -> Distribution:
        mean, scale = self._of_response(column, "mean", "scale")
        return scipy.stats.lognorm(scale, scale=np.exp(mean))

    def state_levels(self, covariates: Covariates) -> Values:
        return namespace(self).exp(as_matrix(self.mean + self.scale**2 / 2))[:, 0]

    def initial_guess(self, y: Rows, weights: StateWeights) -> Self:
        mean, variance = weighted_moments(jnp.log(y), weights)
        return self.with_values(mean=mean, scale=variance**0.5)

    def describe(self) -> Traits:
        return super().describe()._replace(supports=self._uniform_supports("positive"))
