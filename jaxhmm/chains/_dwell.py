"""The law of the length of a stay in a state."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jaxtyping import Float

from jaxhmm._arguments import check_whole
from jaxhmm._tracing import is_traced
from jaxhmm.inference import logsumexp
from jaxhmm.parameters import STATE, PositiveParameter, Values, as_values, replace

Ages = Float[Array, "state age"]
_BEYOND = 1e-10
"""By default, so few stays outlast `longest`."""


class Dwell(eqx.Module):
    """A stay lasts 1 + a count, whose `mean` is `(k,)`. It is Poisson, or negative binomial with
    variance mean + mean^2 / `size`.

    The law is exact for stays of up to `longest` rows. From then on the chance of leaving stays as
    it is. `fit` raises `longest` until the log-likelihood no longer depends on it.
    """

    _mean: PositiveParameter
    _size: PositiveParameter | None
    longest: int = eqx.field(static=True)

    def __init__(self, mean: Any, size: Any = None, longest: int | None = None) -> None:
        if (mean := as_values(mean, "dwell.mean")).ndim != 1:
            raise ValueError(f"dwell.mean must have shape (k,), not {mean.shape}")
        self._mean = PositiveParameter.of(mean, "dwell.mean", (STATE,), may_vanish=True)
        self._size = None
        if size is not None:
            if (value := as_values(size, "dwell.size")).shape not in ((), mean.shape):
                raise ValueError(f"dwell.size must have shape {mean.shape}, not {value.shape}")
            self._size = PositiveParameter.of(
                value + 0 * mean, "dwell.size", (STATE,), limit=1e8, floor=1e-3
            )
        if longest is None and is_traced(self._mean, self._size):
            raise ValueError("with traced values, Dwell needs longest")
        self.longest = self.reach(_BEYOND) if longest is None else longest
        check_whole("longest", self.longest, 2)

    @property
    def mean(self) -> Values:
        return self._mean.value

    @property
    def size(self) -> Values | None:
        return None if self._size is None else self._size.value

    def reach(self, share: float) -> int:
        """The length that only this share of the stays in any state exceed."""
        mean, size = np.asarray(self.mean, float), self.size
        law = (
            scipy.stats.poisson(mean)
            if size is None
            else scipy.stats.nbinom(size, size / (size + mean))
        )
        return int(np.nanmax(law.isf(share), initial=0)) + 2

    def _log_hazards(self) -> tuple[Ages, Ages]:
        """Of leaving, and of staying, after 1, 2, ... rows."""
        log_mean = jnp.asarray(self._mean.unconstrained)[:, None]
        counts = np.arange(4 * self.longest + 64, dtype=log_mean.dtype)
        first, ratios = -jnp.exp(log_mean), log_mean - np.log1p(counts)
        if self._size is not None:
            size = jnp.asarray(self._size.value)[:, None]
            spread = jnp.log1p(jnp.exp(log_mean) / size)
            first, ratios = -size * spread, ratios + jnp.log1p(counts / size) - spread
        masses = first + jnp.pad(jnp.cumsum(ratios[:, :-1], 1), [(0, 0), (1, 0)])
        # P(count >= n) is 1 less the head while that keeps its digits, and then the tail's sum.
        heads = jnp.pad(jnp.cumsum(jnp.exp(masses[:, : self.longest]), 1), [(0, 0), (1, 0)])
        is_early = heads < 1 - jnp.finfo(heads.dtype).eps ** 0.25
        last = ratios[:, -1:]
        series = masses.at[:, -1:].add(-jnp.log(-jnp.expm1(jnp.where(last < 0, last, -1))))
        ages = jnp.arange(self.longest + 1)
        near = jnp.where(ages >= ages[:, None], series[:, None, : len(ages)], -jnp.inf)
        tails = jnp.logaddexp(logsumexp(near, 2), logsumexp(series[:, len(ages) :], 1)[:, None])
        lasting = jnp.where(is_early, jnp.log1p(-jnp.where(is_early, heads, 0)), tails)
        return masses[:, : self.longest] - lasting[:, :-1], jnp.diff(lasting)

    def _resembling(self, mean: Values) -> Self:
        size = self._size and self._size.set(2 + 0 * mean)
        return replace(self, _mean=self._mean.set(mean), _size=size)
