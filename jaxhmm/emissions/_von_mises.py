"""The von Mises distribution, for directions."""

from typing import Annotated, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.scipy.special import i0e
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.emissions._base import Covariates, Distribution, Rows, StateWeights, Traits
from jaxhmm.emissions._circle import Circular, mean_direction, wrap_angle
from jaxhmm.emissions._columnwise import Columnwise, Items, as_matrix, with_lane_axis
from jaxhmm.parameters import Angle, Declared, Positive, Values


class VonMises(Columnwise):
    """Von Mises angles. `mean`, in radians, and `concentration` are `(k,)`, or `(k, d)`."""

    mean: Angle
    concentration: Annotated[Positive, Declared(limit=1e8, collapses_at_limit=True)]

    def _log_items(self, y: Items, covariates: Covariates) -> Items:
        kappa = with_lane_axis(self.concentration)
        return -2 * kappa * jnp.sin((y - with_lane_axis(self.mean)) / 2) ** 2 - jnp.log(
            2 * np.pi * i0e(kappa)
        )

    def sample(self, key: PRNGKeyArray, covariates: Covariates) -> Float[Array, "state response"]:
        return wrap_angle(
            as_matrix(self.mean) + _sample_centred(key, jnp.asarray(as_matrix(self.concentration)))
        )

    def marginal(self, column: int, covariates: Covariates) -> Distribution:
        mean, kappa = self._of_response(column, "mean", "concentration")
        length = scipy.special.i1e(kappa) / scipy.special.i0e(kappa)
        return Circular(mean, length, scipy.stats.vonmises(kappa).cdf)

    def state_levels(self, covariates: Covariates) -> Values:
        return as_matrix(self.mean)[:, 0]

    def initial_guess(self, y: Rows, weights: StateWeights) -> Self:
        mean, length = mean_direction(y, weights)
        return self.with_values(mean=mean, concentration=length * (2 - length**2) / (1 - length**2))

    def describe(self) -> Traits:
        return super().describe()._replace(supports=self._uniform_supports("angle"))


def _sample_centred(key: PRNGKeyArray, kappa: Array) -> Array:
    """Draw von Mises angles with mean 0, by rejection from a wrapped Cauchy distribution.

    This is the method of Best and Fisher (1979). At least 65% of the proposals are accepted, so a
    fixed 40 are drawn and the first accepted one is returned.
    """
    first, second = jax.random.uniform(key, (2, 40, *kappa.shape), kappa.dtype)
    tau = 1 + jnp.sqrt(1 + 4 * kappa**2)
    rho = 2 * kappa / (tau + jnp.sqrt(2 * tau))
    proposals = 2 * jnp.arctan((1 - rho) / (1 + rho) * jnp.tan(np.pi * (first - 0.5)))
    c = kappa * ((1 - rho) ** 2 / (2 * rho) + 2 * jnp.sin(proposals / 2) ** 2)
    return jnp.take_along_axis(proposals, (second <= c * jnp.exp(1 - c)).argmax(0)[None], 0)[0]
