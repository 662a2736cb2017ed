"""A finite mixture of SciPy distributions, with the part of their interface that forecasts use."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from jaxhmm._tracing import Values
from jaxhmm.emissions._base import Law

_BISECTIONS = 200


@dataclass(frozen=True)
class Mixture:
    """The components run along the last `rank` axes of `weights` and of `parts`."""

    weights: Values
    parts: Law
    rank: int = 1

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(-self.rank, 0))

    def _lift(self, x: ArrayLike) -> np.ndarray:
        return np.expand_dims(x, self._axes)

    def _if_possible(self, values: Values) -> np.ndarray:
        """After impossible data all weights are 0, and there is no law."""
        return np.where(self.weights.any(self._axes), values, np.nan)

    def _average(self, values: np.ndarray) -> np.ndarray:
        return self._if_possible(
            (self.weights * np.where(self.weights > 0, values, 0)).sum(self._axes)
        )

    def mean(self) -> np.ndarray:
        """For angles, the direction of the mean vector."""
        if hasattr(self.parts, "mean_vector"):
            return np.angle(self._average(self.parts.mean_vector()))
        return self._average(self.parts.mean())

    def var(self) -> np.ndarray:
        """For angles, 1 less the length of the mean vector."""
        if hasattr(self.parts, "mean_vector"):
            return 1 - abs(self._average(self.parts.mean_vector()))
        return self._average(self.parts.var() + (self.parts.mean() - self._lift(self.mean())) ** 2)

    def cdf(self, y: ArrayLike) -> np.ndarray:
        return self._average(self.parts.cdf(self._lift(y)))

    def sf(self, y: ArrayLike) -> np.ndarray:
        return self._average(self.parts.sf(self._lift(y)))

    def log_tail(self, y: ArrayLike, side: int) -> np.ndarray:
        """log P(Y > y) for side 1, and log P(Y <= y) for side -1, also where these underflow."""
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(self.weights) + _log_tail(self.parts, self._lift(y), side)
            return self._if_possible(
                scipy.special.logsumexp(np.where(self.weights == 0, -np.inf, logs), self._axes)
            )

    def ppf(self, level: ArrayLike) -> np.ndarray:
        """The least y whose `cdf` reaches the level. It lies among the components' quantiles."""
        quantiles = self.parts.ppf(self._lift(level)) + 0 * self.weights
        low, high = quantiles.min(self._axes), quantiles.max(self._axes)
        high = np.where(self.cdf(low) >= level, low, high)
        for _ in range(_BISECTIONS):
            middle = np.where((low < 0) & (high > 0), 0, (low + high) / 2)
            if not ((middle > low) & (middle < high)).any():
                break
            reached = self.cdf(middle) >= level
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return self._if_possible(high)


def _log_tail(law: Law, y: np.ndarray, side: int) -> np.ndarray:
    if isinstance(law, Mixture):
        return law.log_tail(y, side)
    logs = np.log(law.sf(y) if side > 0 else law.cdf(y))
    if not (lost := logs < -700).any() or not hasattr(law, "dist"):
        return logs
    # So far out, the density falls at a nearly steady rate, and the tail is a geometric series.
    if hasattr(law.dist, "pmf"):
        first, second = (law.logpmf(np.floor(y) + (side > 0) + side * n) for n in (0, 1))
        far = first - np.log(-np.expm1(second - first))
    else:
        step = 1e-4 * np.minimum(law.std(), abs(y - law.support()[side > 0]))
        first, second = law.logpdf(y), law.logpdf(y + side * step)
        far = first - np.log((first - second) / step)
    return np.where(lost & np.isfinite(far), far, logs)
