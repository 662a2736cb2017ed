"""Code that the families of angles share. Angles run from -pi to pi."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhmm._tracing import Alike, namespace
from jaxhmm.emissions._base import Rows, StateWeights
from jaxhmm.emissions._columnwise import weighted_moments


def wrap_angle(angle: Alike) -> Alike:
    """Wrap an angle to [-pi, pi]."""
    return angle - 2 * np.pi * namespace(angle).round(angle / (2 * np.pi))


def mean_direction(y: Rows, weights: StateWeights) -> tuple[Array, Array]:
    """Return each state's mean direction and mean resultant length, as starting values.

    The length is clipped away from 0 and 1.
    """
    sine, cosine = (weighted_moments(f(y), weights)[0] for f in (jnp.sin, jnp.cos))
    return jnp.arctan2(sine, cosine), jnp.clip(jnp.hypot(sine, cosine), 0.05, 0.98)


@dataclass(frozen=True)
class Circular:
    """A distribution of angles with SciPy's methods. `mean` and `var` are the circular ones."""

    direction: Alike
    length: Alike
    """The mean resultant length: the length of the mean of exp(i * angle)."""
    centred_cdf: Callable[[np.ndarray], np.ndarray]
    """The CDF of the angle minus `direction`, on [-pi, pi]."""

    def mean_vector(self) -> np.ndarray:
        return self.length * np.exp(1j * self.direction)

    def mean(self) -> np.ndarray:
        return self.direction + 0 * self.length

    def var(self) -> np.ndarray:
        return 1 - self.length + 0 * self.direction

    def _unwrapped_cdf(self, y: Alike) -> np.ndarray:
        """Return the centred CDF, extended to the real line so that it gains 1 with each turn."""
        inside = wrap_angle(y - self.direction)
        return self.centred_cdf(inside) + np.round((y - self.direction - inside) / (2 * np.pi))

    def cdf(self, y: Alike) -> np.ndarray:
        """Return the probability of the arc from -pi to y."""
        return self._unwrapped_cdf(
            np.where(abs(y) > np.pi, wrap_angle(y), y)
        ) - self._unwrapped_cdf(-np.pi)

    def sf(self, y: Alike) -> np.ndarray:
        return 1 - self.cdf(y)

    def ppf(self, level: Alike) -> np.ndarray:
        """Return the quantile, found by bisection."""
        y, step = 0 * (level + self.mean()), np.pi / 2
        for _ in range(53):
            y, step = np.where(self.cdf(y) < level, y + step, y - step), step / 2
        return y
