"""The lognormal distribution, for positive amounts."""

from typing import Annotated, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxhmm._tracing import namespace
from jaxhmm.emissions._base import Covariates, Law, Rows, Shares, Traits
from jaxhmm.emissions._columnwise import Columnwise, Items, grid, lanes, weighted_moments
from jaxhmm.emissions._normal import log_normal
from jaxhmm.parameters import Declared, Positive, Real, Values


class LogNormal(Columnwise):
    """Lognormal responses.

    `mean` and `scale`, `(k,)` or `(k, d)`, are those of the response's logarithm.
    """

    mean: Real
    scale: Annotated[Positive, Declared(floor=1e-6)]

    def _log_items(self, y: Items, covariates: Covariates) -> Items:
        log_y = jnp.log(jnp.where(y > 0, y, 1))
        density = log_normal(log_y - lanes(self.mean), self._log_lanes("scale")) - log_y
        return jnp.where(y > 0, density, -jnp.inf)

    def sample(self, key: PRNGKeyArray, covariates: Covariates) -> Float[Array, "state response"]:
        noise = jax.random.normal(key, self._sizes, jnp.asarray(self.mean).dtype)
        return jnp.exp(grid(self.mean) + grid(self.scale) * noise)

    def marginal(self, column: int, covariates: Covariates) -> Law:
        mean, scale = self._of_response(column, "mean", "scale")
        return scipy.stats.lognorm(scale, scale=np.exp(mean))

    def state_levels(self, covariates: Covariates) -> Values:
        return namespace(self).exp(grid(self.mean + self.scale**2 / 2))[:, 0]

    def initial_guess(self, y: Rows, weights: Shares) -> Self:
        mean, variance = weighted_moments(jnp.log(y), weights)
        return self.with_values(mean=mean, scale=variance**0.5)

    def describe(self) -> Traits:
        return super().describe()._replace(supports=self._restricted("positive"))
