"""The dwell-time distribution, which gives the length of a stay in a state."""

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
_DEFAULT_TAIL_SHARE = 1e-10
"""By default, `longest` is chosen so that at most this share of stays outlast it."""


class Dwell(eqx.Module):
    """The distribution of the length of a stay in each state of a hidden semi-Markov model.

    A stay lasts 1 + a count, whose `mean` is `(k,)`. The count is Poisson or, if `size` is given,
    negative binomial with variance mean + mean^2 / `size`.

    The distribution is exact for stays of up to `longest` rows. From then on the probability of
    leaving is constant. `fit` raises `longest` until the log-likelihood no longer depends on it.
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
        self.longest = self.reach(_DEFAULT_TAIL_SHARE) if longest is None else longest
        check_whole("longest", self.longest, 2)

    @property
    def mean(self) -> Values:
        return self._mean.value

    @property
    def size(self) -> Values | None:
        return None if self._size is None else self._size.value

    def reach(self, share: float) -> int:
        """Return a length that at most this share of the stays in any state exceed."""
        mean, size = np.asarray(self.mean, float), self.size
        distribution = (
            scipy.stats.poisson(mean)
            if size is None
            else scipy.stats.nbinom(size, size / (size + mean))
        )
        return int(np.nanmax(distribution.isf(share), initial=0)) + 2

    def _log_hazards(self) -> tuple[Ages, Ages]:
        """Return the log-probabilities of leaving and of staying after 1, 2, ... rows of a stay."""
        log_mean = jnp.asarray(self._mean.unconstrained)[:, None]
        counts = np.arange(4 * self.longest + 64, dtype=log_mean.dtype)
        # The log masses are built from log P(count = 0) and the log ratios of successive masses.
        first, ratios = -jnp.exp(log_mean), log_mean - np.log1p(counts)
        if self._size is not None:
            size = jnp.asarray(self._size.value)[:, None]
            spread = jnp.log1p(jnp.exp(log_mean) / size)
            first, ratios = -size * spread, ratios + jnp.log1p(counts / size) - spread
        masses = first + jnp.pad(jnp.cumsum(ratios[:, :-1], 1), [(0, 0), (1, 0)])
        # The survival function P(count >= n) is 1 minus the sum of the head while that difference
        # is accurate. After that it is the sum of the tail, which ends in a geometric series.
        heads = jnp.pad(jnp.cumsum(jnp.exp(masses[:, : self.longest]), 1), [(0, 0), (1, 0)])
        is_early = heads < 1 - jnp.finfo(heads.dtype).eps ** 0.25
        last = ratios[:, -1:]
        series = masses.at[:, -1:].add(-jnp.log(-jnp.expm1(jnp.where(last < 0, last, -1))))
        ages = jnp.arange(self.longest + 1)
        near = jnp.where(ages >= ages[:, None], series[:, None, : len(ages)], -jnp.inf)
        tails = jnp.logaddexp(logsumexp(near, 2), logsumexp(series[:, len(ages) :], 1)[:, None])
        log_survival = jnp.where(is_early, jnp.log1p(-jnp.where(is_early, heads, 0)), tails)
        return masses[:, : self.longest] - log_survival[:, :-1], jnp.diff(log_survival)

    def _start_near(self, mean: Values) -> Self:
        """Return starting values for a fit: the given mean, and a size of 2 if there is a size."""
        size = self._size and self._size.set(2 + 0 * mean)
        return replace(self, _mean=self._mean.set(mean), _size=size)
