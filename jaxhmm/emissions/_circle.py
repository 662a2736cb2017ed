"""What the families of angles share. The circle is cut at -pi."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhmm._tracing import Alike, namespace
from jaxhmm.emissions._base import Rows, Shares
from jaxhmm.emissions._columnwise import weighted_moments


def wrapped(angle: Alike) -> Alike:
    return angle - 2 * np.pi * namespace(angle).round(angle / (2 * np.pi))


def mean_direction(y: Rows, weights: Shares) -> tuple[Array, Array]:
    """For a start: the direction of each state's mean vector, and its length, away from 0 and 1."""
    sine, cosine = (weighted_moments(f(y), weights)[0] for f in (jnp.sin, jnp.cos))
    return jnp.arctan2(sine, cosine), jnp.clip(jnp.hypot(sine, cosine), 0.05, 0.98)


@dataclass(frozen=True)
class Circular:
    direction: Alike
    length: Alike
    """Of the mean vector."""
    centred_cdf: Callable[[np.ndarray], np.ndarray]
    """Of the angle from the direction, from -pi to pi."""

    def mean_vector(self) -> np.ndarray:
        return self.length * np.exp(1j * self.direction)

    def mean(self) -> np.ndarray:
        return self.direction + 0 * self.length

    def var(self) -> np.ndarray:
        return 1 - self.length + 0 * self.direction

    def _turns(self, y: Alike) -> np.ndarray:
        inside = wrapped(y - self.direction)
        return self.centred_cdf(inside) + np.round((y - self.direction - inside) / (2 * np.pi))

    def cdf(self, y: Alike) -> np.ndarray:
        """From -pi round to y."""
        return self._turns(np.where(abs(y) > np.pi, wrapped(y), y)) - self._turns(-np.pi)

    def sf(self, y: Alike) -> np.ndarray:
        return 1 - self.cdf(y)

    def ppf(self, level: Alike) -> np.ndarray:
        y, reach = 0 * (level + self.mean()), np.pi / 2
        for _ in range(53):
            y, reach = np.where(self.cdf(y) < level, y + reach, y - reach), reach / 2
        return y
