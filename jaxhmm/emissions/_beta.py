"""The beta distribution, for proportions."""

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
    weighted_moments,
    with_lane_axis,
)
from jaxhmm.parameters import Declared, Positive, Probability, Values


class Beta(Columnwise):
    """Beta responses, for proportions strictly between 0 and 1.

    `mean` and `concentration` are `(k,)`, or `(k, d)`. The concentration is alpha + beta.
    """

    mean: Annotated[Probability, Declared(may_vanish=False)]
    concentration: Annotated[Positive, Declared(limit=1e8, collapses_at_limit=True)]

    @property
    def _shapes(self) -> tuple[Values, Values]:
        """The shape parameters alpha and beta."""
        return self.mean * self.concentration, (1 - self.mean) * self.concentration

    def _log_items(self, y: Items, covariates: Covariates) -> Items:
        inside, (a, b) = (y > 0) & (y < 1), map(with_lane_axis, self._shapes)
        y, constant = jnp.where(inside, y, 0.5), gammaln(a + b) - gammaln(a) - gammaln(b)
        return jnp.where(
            inside, (a - 1) * jnp.log(y) + (b - 1) * jnp.log1p(-y) + constant, -jnp.inf
        )

    def sample(self, key: PRNGKeyArray, covariates: Covariates) -> Float[Array, "state response"]:
        a, b = _samplers.log_gamma(key, jnp.stack([as_matrix(shape) for shape in self._shapes]))
        limits = jnp.finfo(a.dtype)  # The support excludes 0 and 1, to which a draw may round.
        return jnp.clip(jax.nn.sigmoid(a - b), limits.tiny, 1 - limits.epsneg)

    def marginal(self, column: int, covariates: Covariates) -> Distribution:
        mean, concentration = self._of_response(column, "mean", "concentration")
        return scipy.stats.beta(mean * concentration, (1 - mean) * concentration)

    def state_levels(self, covariates: Covariates) -> Values:
        return as_matrix(self.mean)[:, 0]

    def initial_guess(self, y: Rows, weights: StateWeights) -> Self:
        mean, variance = weighted_moments(y, weights)
        return self.with_values(
            mean=mean, concentration=jnp.maximum(mean * (1 - mean) / variance - 1, 0.5)
        )

    def describe(self) -> Traits:
        return super().describe()._replace(supports=self._uniform_supports("proportion"))
