"""The wrapped Cauchy distribution, for directions with heavy tails."""

from typing import Annotated, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.emissions._base import Covariates, Distribution, Rows, StateWeights, Traits
from jaxhmm.emissions._circle import Circular, mean_direction, wrap_angle
from jaxhmm.emissions._columnwise import Columnwise, Items, as_matrix, with_lane_axis
from jaxhmm.parameters import Angle, Declared, Probability, Values


class WrappedCauchy(Columnwise):
    """Wrapped Cauchy angles.

    `mean`, in radians, and `concentration`, from 0 to 1, are `(k,)`, or `(k, d)`.
    """

    mean: Angle
    # The limit is on the odds, so the concentration stays below about 1 - 1e-6.
    concentration: Annotated[
        Probability, Declared(limit=1e6, collapses_at_limit=True, may_vanish=False)
    ]

    def _log_items(self, y: Items, covariates: Covariates) -> Items:
        rho = with_lane_axis(self.concentration)
        spread = (1 - rho) ** 2 + 4 * rho * jnp.sin((y - with_lane_axis(self.mean)) / 2) ** 2
        return jnp.log((1 - rho) * (1 + rho) / (2 * np.pi * spread))

    def sample(self, key: PRNGKeyArray, covariates: Covariates) -> Float[Array, "state response"]:
        rho = jnp.asarray(as_matrix(self.concentration))
        return wrap_angle(
            as_matrix(self.mean) - jnp.log(rho) * jax.random.cauchy(key, rho.shape, rho.dtype)
        )

    def marginal(self, column: int, covariates: Covariates) -> Distribution:
        mean, rho = self._of_response(column, "mean", "concentration")
        return Circular(
            mean, rho, lambda x: 0.5 + np.arctan((1 + rho) / (1 - rho) * np.tan(x / 2)) / np.pi
        )

    def state_levels(self, covariates: Covariates) -> Values:
        return as_matrix(self.mean)[:, 0]

    def initial_guess(self, y: Rows, weights: StateWeights) -> Self:
        mean, length = mean_direction(y, weights)
        return self.with_values(mean=mean, concentration=length)

    def describe(self) -> Traits:
        return super().describe()._replace(supports=self._uniform_supports("angle"))
