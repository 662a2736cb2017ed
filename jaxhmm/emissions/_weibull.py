"""The Weibull distribution, for positive amounts."""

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
from jaxhmm.parameters import Declared, Positive, Values


class Weibull(Columnwise):
    """Weibull responses, with P(Y > y) = exp(-(y / scale)^shape).

    `shape` and `scale` are `(k,)`, or `(k, d)`.
    """

    shape: Annotated[Positive, Declared(limit=1e5, collapses_at_limit=True)]
    scale: Annotated[Positive, Declared(is_intercept=True)]

    def _log_items(self, y: Items, covariates: Covariates) -> Items:
        log_y = jnp.log(jnp.where(y > 0, y, 1))
        z = with_lane_axis(self.shape) * (log_y - self._log_with_lane_axis("scale"))
        # A very large z counts as impossible, because the gradient of exp(z) would overflow.
        possible = (y > 0) & (z < np.log(jnp.finfo(z.dtype).max) / 2)
        density = self._log_with_lane_axis("shape") - log_y + z - jnp.exp(jnp.where(possible, z, 0))
        return jnp.where(possible, density, -jnp.inf)

    def sample(self, key: PRNGKeyArray, covariates: Covariates) -> Float[Array, "state response"]:
        waits = jax.random.exponential(key, self._sizes, jnp.asarray(self.scale).dtype)
        return waits ** (1 / as_matrix(self.shape)) * as_matrix(self.scale)

    def marginal(self, column: int, covariates: Covariates) -> Distribution:
        shape, scale = self._of_response(column, "shape", "scale")
        return scipy.stats.weibull_min(shape, scale=scale)

    def state_levels(self, covariates: Covariates) -> Values:
        gamma = scipy.special.gamma if namespace(self) is np else jax.scipy.special.gamma
        return as_matrix(self.scale * gamma(1 + 1 / self.shape))[:, 0]

    def initial_guess(self, y: Rows, weights: StateWeights) -> Self:
        mean, variance = weighted_moments(y, weights)
        return self.with_values(shape=jnp.minimum(mean / variance**0.5, 10), scale=mean)

    def describe(self) -> Traits:
        return super().describe()._replace(supports=self._uniform_supports("positive"))
