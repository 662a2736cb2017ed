"""A family of amounts or counts, with extra probability at exactly 0."""

from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray, PyTree

from jaxhmm._tracing import namespace
from jaxhmm.data import Tile
from jaxhmm.emissions._base import (
    ByState,
    Covariates,
    Distribution,
    Emission,
    Rows,
    StateWeights,
    Traits,
    Wrapper,
    emission_m_step,
    emission_statistics,
)
from jaxhmm.inference import sum_time_and_lanes
from jaxhmm.parameters import Probability, Values, as_values, replace


class ZeroMass(Wrapper):
    """A family with extra probability at 0.

    With probability `zero_mass`, `(k,)`, the response is 0. Otherwise it follows `emission`. A
    family of counts still gives zeros of its own, so it becomes zero-inflated.
    """

    zero_mass: Probability

    def __init__(self, emission: Emission, zero_mass: Any = 0.1) -> None:
        traits = emission.describe()
        # A regular family that declares no support is on the whole real line.
        is_signed = traits.regular and traits.supports.get(0, "angle") == "angle"
        if is_signed or traits.responses not in (1, None):
            raise ValueError(
                "zero_mass needs a family of amounts or counts for one response, not "
                f"{type(emission).__name__}"
            )
        self._base, value = emission, as_values(zero_mass, "zero_mass")
        if traits.states and value.shape not in ((), (traits.states,)):
            raise ValueError(f"zero_mass must have shape ({traits.states},), not {value.shape}")
        self.declare_values(zero_mass=value + np.zeros(traits.states or value.shape, value.dtype))

    @property
    def _is_count(self) -> bool:
        return self._base.describe().supports.get(0) == "count"

    def _base_response(self, y: Array) -> Array:
        """Return y as the wrapped family sees it: zeros are missing, unless it is for counts."""
        return y if self._is_count else jnp.where(y == 0, jnp.nan, y)

    def _log_parts(self, tile: Tile) -> tuple[ByState, ByState]:
        """Return the log of the wrapped family's term in the density, and the whole log-density."""
        mass = self.declared_parameter("zero_mass")
        base = self._base.log_densities(tile._replace(y=self._base_response(tile.y)))
        base += jnp.asarray(mass.log_complement)[:, None]
        extra = jnp.asarray(mass.log)[:, None]
        at_zero = jnp.logaddexp(extra, jnp.where(tile.y == 0, base, 0)) if self._is_count else extra
        return base, jnp.where(tile.y == 0, at_zero, base)

    def log_densities(self, tile: Tile) -> ByState:
        return jnp.where(jnp.isnan(tile.y), 0, self._log_parts(tile)[1])

    def expected_statistics(self, tile: Tile, weights: ByState) -> PyTree:
        base, whole = self._log_parts(tile)
        weights, is_zero = jnp.where(jnp.isnan(tile.y), 0, weights), (tile.y == 0) & (weights > 0)
        extra_zero_share = jnp.where(
            is_zero,
            jnp.exp(jnp.asarray(self.declared_parameter("zero_mass").log)[:, None] - whole),
            0,
        )
        base_share = jnp.where(is_zero, jnp.exp(base - whole) if self._is_count else 0, 1)
        view = tile._replace(y=self._base_response(tile.y))
        return sum_time_and_lanes(weights, weights * extra_zero_share), emission_statistics(
            self._base, view, weights * base_share
        )

    def m_step(self, statistics: PyTree, step: ArrayLike) -> Self:
        (total, zeros), others = statistics
        updated = replace(self, _base=emission_m_step(self._base, others, step))
        return updated.with_values(total > 0, zero_mass=zeros / jnp.where(total > 0, total, 1))

    def initial_guess(self, y: Rows, weights: StateWeights) -> Self | None:
        if (base := self._base.initial_guess(jnp.where(y == 0, jnp.nan, y), weights)) is None:
            return None
        zeros = ((weights * (y == 0)).sum(0) + 0.5) / (weights.sum(0) + 1)
        # A family of counts gives zeros of its own, so the extra mass starts with half of them.
        return replace(self, _base=base).with_values(zero_mass=zeros / (1 + self._is_count))

    def sample(self, key: PRNGKeyArray, covariates: Covariates) -> Float[Array, "state response"]:
        first, second = jax.random.split(key)
        is_zero = jax.random.bernoulli(first, self.zero_mass)[:, None]
        return jnp.where(is_zero, 0, self._base.sample(second, covariates))

    def marginal(self, column: int, covariates: Covariates) -> Distribution:
        return _WithZeros(self.zero_mass, self._base.marginal(column, covariates))

    def state_levels(self, covariates: Covariates) -> Values:
        levels = self._base.state_levels(covariates)
        return namespace(levels).asarray(1 - self.zero_mass) * levels

    def describe(self) -> Traits:
        base = self._base.describe()
        supports = {j: s if s == "count" else f"{s} or zero" for j, s in base.supports.items()}
        return base._replace(
            states=self.declared_parameter("zero_mass").shape[0], responses=1, supports=supports
        )


@dataclass(frozen=True)
class _WithZeros:
    """A SciPy-like distribution that is 0 with probability `mass`, or else `distribution`."""

    mass: Values
    distribution: Distribution

    def mean(self) -> np.ndarray:
        return (1 - self.mass) * self.distribution.mean()

    def var(self) -> np.ndarray:
        return (1 - self.mass) * (
            self.distribution.var() + self.mass * self.distribution.mean() ** 2
        )

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return self.mass * (y >= 0) + (1 - self.mass) * self.distribution.cdf(y)

    def sf(self, y: np.ndarray) -> np.ndarray:
        return self.mass * (y < 0) + (1 - self.mass) * self.distribution.sf(y)

    def ppf(self, level: np.ndarray) -> np.ndarray:
        above = level > self.mass
        return np.where(
            above, self.distribution.ppf((level - self.mass) / np.where(above, 1 - self.mass, 1)), 0
        )
