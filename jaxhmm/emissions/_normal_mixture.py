"""A mixture of normals within each state, for one response."""

from typing import Annotated, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray, PyTree

from jaxhmm._arguments import check_whole
from jaxhmm.data import Tile
from jaxhmm.emissions import _fields
from jaxhmm.emissions._base import (
    ByState,
    Columns,
    Covariates,
    Distribution,
    Family,
    Rows,
    StateWeights,
    Traits,
)
from jaxhmm.emissions._columnwise import weighted_moments, with_lane_axis
from jaxhmm.emissions._mixture import Mixture
from jaxhmm.emissions._normal import normal_log_density, weighted_powers, with_fitted_mean_and_scale
from jaxhmm.inference import logsumexp, softmax, sum_time_and_lanes
from jaxhmm.parameters import (
    INDEX,
    STATE,
    Declared,
    Location,
    Probabilities,
    Scale,
    Values,
    replace,
)


class NormalMixture(Family):
    """A mixture of m normals in each state. `weights`, `mean` and `scale` are `(k, m)`."""

    one_response: ClassVar[bool] = True
    weights: Probabilities
    mean: Annotated[Location, Declared(axes=(STATE, INDEX), is_intercept=True)]
    scale: Annotated[Scale, Declared(axes=(STATE, INDEX))]

    def __init__(self, weights: Any, mean: Any, scale: Any) -> None:
        given = {"weights": weights, "mean": mean, "scale": scale}
        values = _fields.in_one_shape(given, strict=True)
        if len(shape := values["mean"].shape) != 2:
            raise ValueError(f"a mixture's parameters must have shape (k, m), not {shape}")
        self.declare_values(**values)

    def sample(self, key: PRNGKeyArray, covariates: Covariates) -> Float[Array, "state response"]:
        first, second = jax.random.split(key)
        mean = jnp.asarray(self.mean)
        draws = mean + self.scale * jax.random.normal(first, mean.shape, mean.dtype)
        return jnp.take_along_axis(
            draws,
            jax.random.categorical(second, self.declared_parameter("weights").log)[:, None],
            1,
        )

    def marginal(self, column: int, covariates: Covariates) -> Distribution:
        return Mixture(self.weights, scipy.stats.norm(self.mean, self.scale))

    @classmethod
    def for_columns(cls, states: int, columns: Columns, components: int = 2) -> Self:  # type: ignore[override]
        check_whole("components", components, 1)
        return cls(np.full((states, components), 1 / components), 0, 1)

    def initial_guess(self, y: Rows, weights: StateWeights) -> Self:
        mean, variance = weighted_moments(y, weights)
        spread = jnp.linspace(-0.7, 0.7, self.mean.shape[1], dtype=y.dtype) * jnp.sqrt(variance)
        placed = self.with_values(mean=mean + spread, scale=0.7 * jnp.sqrt(variance) + 0 * spread)
        return placed._with_counts(jnp.ones_like(spread))

    def state_levels(self, covariates: Covariates) -> Values:
        return (self.weights * self.mean).sum(-1)

    def describe(self) -> Traits:
        return (
            super().describe()._replace(responses=1, closed_form=True, regular=True, stackable=True)
        )

    def _log_components(self, tile: Tile) -> Array:
        """Return log(weight * density), with the axes (time, state, component, lanes)."""
        residual = jnp.nan_to_num(tile.y[:, None]) - with_lane_axis(self.mean)
        return with_lane_axis(self.declared_parameter("weights").log) + normal_log_density(
            residual, with_lane_axis(self.declared_parameter("scale").log)
        )

    def log_densities(self, tile: Tile) -> ByState:
        return jnp.where(jnp.isnan(tile.y), 0, logsumexp(self._log_components(tile), 2))

    def expected_statistics(self, tile: Tile, weights: ByState) -> PyTree:
        shares = weights[:, :, None] * softmax(self._log_components(tile), 2)
        residual = tile.y[:, None] - with_lane_axis(self.mean)
        return sum_time_and_lanes(
            *weighted_powers(*(jnp.where(jnp.isnan(residual), 0, x) for x in (shares, residual)))
        )

    def m_step(self, statistics: PyTree, step: ArrayLike) -> Self:
        return with_fitted_mean_and_scale(self, statistics)._with_counts(statistics[0])

    def _with_counts(self, counts: Float[Array, "state component"]) -> Self:
        """Take the M-step for the mixture weights, from the components' expected counts."""
        return replace(self, _weights=self.declared_parameter("weights").maximized(counts))
