"""A finite mixture of SciPy distributions, with the part of their interface that forecasts use."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from jaxhmm._tracing import Values
from jaxhmm.emissions._base import Distribution

_BISECTIONS = 200


@dataclass(frozen=True)
class Mixture:
    """A mixture whose components run along the last `rank` axes of `weights` and of `parts`."""

    weights: Values
    parts: Distribution
    rank: int = 1

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(-self.rank, 0))

    def _expand(self, x: ArrayLike) -> np.ndarray:
        """Append axes of size 1, to broadcast against the components."""
        return np.expand_dims(x, self._axes)

    def _nan_if_impossible(self, values: Values) -> np.ndarray:
        """Return `values`, with NaN where all weights are 0, as they are after impossible data."""
        return np.where(self.weights.any(self._axes), values, np.nan)

    def _average(self, values: np.ndarray) -> np.ndarray:
        return self._nan_if_impossible(
            (self.weights * np.where(self.weights > 0, values, 0)).sum(self._axes)
        )

    def mean(self) -> np.ndarray:
        """Return the mean, or for angles the direction of the mean vector."""
        if hasattr(self.parts, "mean_vector"):
            return np.angle(self._average(self.parts.mean_vector()))
        return self._average(self.parts.mean())

    def var(self) -> np.ndarray:
        """Return the variance, or for angles 1 minus the length of the mean vector."""
        if hasattr(self.parts, "mean_vector"):
            return 1 - abs(self._average(self.parts.mean_vector()))
        return self._average(
            self.parts.var() + (self.parts.mean() - self._expand(self.mean())) ** 2
        )

    def cdf(self, y: ArrayLike) -> np.ndarray:
        return self._average(self.parts.cdf(self._expand(y)))

    def sf(self, y: ArrayLike) -> np.ndarray:
        return self._average(self.parts.sf(self._expand(y)))

    def log_tail(self, y: ArrayLike, side: int) -> np.ndarray:
        """Return log P(Y > y) for `side` 1, and log P(Y <= y) for `side` -1.

        The result stays finite where the probability itself underflows.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(self.weights) + _log_tail(self.parts, self._expand(y), side)
            return self._nan_if_impossible(
                scipy.special.logsumexp(np.where(self.weights == 0, -np.inf, logs), self._axes)
            )

    def ppf(self, level: ArrayLike) -> np.ndarray:
        """Return the least y whose `cdf` reaches the level.

        It lies between the components' least and greatest quantiles, and is found by bisection.
        """
        quantiles = self.parts.ppf(self._expand(level)) + 0 * self.weights
        low, high = quantiles.min(self._axes), quantiles.max(self._axes)
        high = np.where(self.cdf(low) >= level, low, high)
        for _ in range(_BISECTIONS):
            middle = np.where((low < 0) & (high > 0), 0, (low + high) / 2)
            if not ((middle > low) & (middle < high)).any():
                break
            reached = self.cdf(middle) >= level
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return self._nan_if_impossible(high)


def _log_tail(distribution: Distribution, y: np.ndarray, side: int) -> np.ndarray:
    """Return a component's log tail probability, approximated where SciPy's underflows."""
    if isinstance(distribution, Mixture):
        return distribution.log_tail(y, side)
    logs = np.log(distribution.sf(y) if side > 0 else distribution.cdf(y))
    if not (underflows := logs < -700).any() or not hasattr(distribution, "dist"):
        return logs
    # This far out, the log-density falls almost linearly, so the tail is a geometric series.
    if hasattr(distribution.dist, "pmf"):
        first, second = (distribution.logpmf(np.floor(y) + (side > 0) + side * n) for n in (0, 1))
        approximation = first - np.log(-np.expm1(second - first))
    else:
        step = 1e-4 * np.minimum(distribution.std(), abs(y - distribution.support()[side > 0]))
        first, second = distribution.logpdf(y), distribution.logpdf(y + side * step)
        approximation = first - np.log((first - second) / step)
    return np.where(underflows & np.isfinite(approximation), approximation, logs)
