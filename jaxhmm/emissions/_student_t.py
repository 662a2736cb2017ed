"""Student's t, for heavy tails."""

from typing import Annotated, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxhmm.emissions import _samplers
from jaxhmm.emissions._base import Covariates, Distribution, Rows, StateWeights
from jaxhmm.emissions._columnwise import (
    Columnwise,
    Items,
    as_matrix,
    log_rising,
    weighted_moments,
    with_lane_axis,
)
from jaxhmm.parameters import Declared, Location, Positive, Scale, Values


class StudentT(Columnwise):
    """Student's t responses.

    `mean` (the location), `scale` and `df` are `(k,)`, or `(k, d)` for independent columns.
    """

    mean: Location
    scale: Scale
    df: Annotated[Positive, Declared(limit=1e6)]

    def sample(self, key: PRNGKeyArray, covariates: Covariates) -> Float[Array, "state response"]:
        first, second = jax.random.split(key)
        shape = jnp.broadcast_to(as_matrix(self.df) / 2, self._sizes)
        log_variance = jnp.log(shape) - _samplers.log_gamma(second, shape)
        noise = jax.random.normal(first, self._sizes, shape.dtype) * jnp.exp(log_variance / 2)
        return noise * as_matrix(self.scale) + as_matrix(self.mean)

    def marginal(self, column: int, covariates: Covariates) -> Distribution:
        return scipy.stats.t(*self._of_response(column, "df", "mean", "scale"))

    def initial_guess(self, y: Rows, weights: StateWeights) -> Self:
        mean, variance = weighted_moments(y, weights)
        return self.with_values(mean=mean, scale=jnp.sqrt(0.75 * variance), df=0 * mean + 8)

    def state_levels(self, covariates: Covariates) -> Values:
        return as_matrix(self.mean)[:, 0]

    def _log_items(self, y: Items, covariates: Covariates) -> Items:
        df, log_scale = with_lane_axis(self.df), self._log_with_lane_axis("scale")
        constant = log_rising(df / 2, 0.5) - jnp.log(df * np.pi) / 2 - log_scale
        z = (y - with_lane_axis(self.mean)) * jnp.exp(-log_scale)
        return constant - (df + 1) / 2 * jnp.log1p(z**2 / df)
