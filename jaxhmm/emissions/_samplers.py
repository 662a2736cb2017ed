"""Gamma, Poisson and binomial draws that never make an accelerator wait for its host.

JAX's own samplers loop until a proposal is accepted, and the host must read a flag at each turn.
These samplers make a fixed number of proposals, enough that the chance of accepting none is below
1e-16, and an accelerator makes them all at once.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from jaxhmm._tracing import numpy_rules, vary_together

_GAMMA_PROPOSALS = 13
"""Each gamma proposal is accepted with a probability above 0.95."""
_COUNT_PROPOSALS = 31
"""Each proposal of a count is accepted with a probability above 0.7."""
_LEAST_MEAN_FOR_REJECTION = 10
_LARGEST_INVERTED_COUNT = 47
"""With a mean below `_LEAST_MEAN_FOR_REJECTION`, a larger count has probability under 1e-17."""
_TABULATED_FACTORIALS = 16


@numpy_rules()
def log_gamma(key: PRNGKeyArray, shape: Array) -> Array:
    """Draw the logarithms of gamma variates of scale 1, which a small shape cannot underflow.

    A Gamma(a) variate is a Gamma(a + 1) variate times a uniform to the power 1 / a.
    """
    first, second = jax.random.split(key)
    larger = _marsaglia_tsang(first, lax.stop_gradient(shape) + 1)
    boost = jax.random.exponential(second, shape.shape, shape.dtype) / shape
    return jnp.log(_differentiable_gamma(shape + 1, larger)) - boost


@numpy_rules()
def poisson(key: PRNGKeyArray, mean: Array) -> Array:
    """Draw Poisson counts, in the dtype of their means."""
    mean = lax.stop_gradient(mean)
    return _counts(key, mean, jnp.zeros_like(mean), lambda n: _log_poisson(n, mean - n))


@numpy_rules()
def binomial(key: PRNGKeyArray, trials: ArrayLike, probability: Array) -> Array:
    """Draw binomial counts, in the dtype of their probabilities."""
    n, probability = lax.stop_gradient((jnp.asarray(trials, probability.dtype), probability))
    p = jnp.minimum(probability, 1 - probability)
    mean = n * p

    def log_mass(k: Array) -> Array:
        """Successes and failures are two Poisson counts, conditioned on their sum."""
        return _log_poisson(k, mean - k) + _log_poisson(n - k, k - mean)

    rarer = jnp.minimum(_counts(key, mean, p, log_mass), n)
    return jnp.where(probability > 0.5, n - rarer, rarer)


def _first_accepted(
    key: PRNGKeyArray,
    propose: Callable[[PRNGKeyArray], tuple[Array, Array]],
    limit: int,
    otherwise: Array,
) -> Array:
    """Return each draw's first accepted proposal, or `otherwise` if it has none within the limit.

    `propose` gives a proposal for every draw, and whether it is accepted. A CPU stops as soon as
    all are, which changes no result.
    """

    def numbered(i: Array) -> tuple[Array, Array]:
        return propose(jax.random.fold_in(key, i))

    def at_once() -> Array:
        proposals, accepted = jax.vmap(numbered)(jnp.arange(limit, dtype=jnp.int32))
        first = jnp.take_along_axis(proposals, accepted.argmax(0)[None], 0)[0]
        return jnp.where(accepted.any(0), first, otherwise)

    def try_again(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        i, draws, done = state
        proposals, accepted = numbered(i)
        return i + 1, jnp.where(accepted & ~done, proposals, draws), done | accepted

    def in_turn() -> Array:
        start = jnp.int32(0), otherwise, jnp.zeros(otherwise.shape, bool)
        start = vary_together(start, key)
        return lax.while_loop(lambda s: (s[0] < limit) & ~s[2].all(), try_again, start)[1]

    return lax.platform_dependent(cpu=in_turn, default=at_once)


def _marsaglia_tsang(key: PRNGKeyArray, shape: Array) -> Array:
    """Draw gamma variates with a shape of at least 1 (Marsaglia and Tsang 2000)."""
    d = shape - 1 / 3

    def propose(key: PRNGKeyArray) -> tuple[Array, Array]:
        u, v = jax.random.uniform(key, (2, *d.shape), d.dtype)
        w = lax.erf_inv(2 * u - 1) * jnp.sqrt(2 / (9 * d))
        log_acceptance = 3 * d * (jnp.log1p(w) - w + w**2 / 2 - w**3 / 3)
        return d * (1 + w) ** 3, (w > -1) & (v < jnp.exp(log_acceptance))

    return _first_accepted(key, propose, _GAMMA_PROPOSALS, d)


@jax.custom_jvp
def _differentiable_gamma(shape: Array, draw: Array) -> Array:
    """Return a gamma draw, with the derivative in its shape that keeps its quantile fixed."""
    return draw


@_differentiable_gamma.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return primals[1], lax.random_gamma_grad(*primals) * tangents[0]


def _counts(key: PRNGKeyArray, mean: Array, p: Array, log_mass: Callable[[Array], Array]) -> Array:
    """Draw binomial counts with `p` at most 1/2, or where it is 0 their limit, Poisson counts.

    `log_mass` gives the log-probability of a count, up to a constant.
    """
    first, second = jax.random.split(key)
    small, large = _by_inversion(first, mean, p), _by_rejection(second, mean, p, log_mass)
    return jnp.where(mean < _LEAST_MEAN_FOR_REJECTION, small, large)


def _by_inversion(key: PRNGKeyArray, mean: Array, p: Array) -> Array:
    """Draw counts with a small mean, by inverting their cumulative probabilities."""
    counts, p = jnp.arange(_LARGEST_INVERTED_COUNT + 1, dtype=mean.dtype), p[..., None]
    ratios = jnp.maximum(mean[..., None] - (counts - 1) * p, 0) / (counts * (1 - p))
    cumulative = jnp.where(counts > 0, ratios, 1).cumprod(-1).cumsum(-1)
    level = jax.random.uniform(key, mean.shape, mean.dtype) * cumulative[..., -1]
    return (cumulative >= level[..., None]).argmax(-1).astype(mean.dtype)


def _by_rejection(
    key: PRNGKeyArray, mean: Array, p: Array, log_mass: Callable[[Array], Array]
) -> Array:
    """Draw counts by Hörmann's (1993) transformed rejection, BTRS, with its constants."""
    spread, mode = jnp.sqrt(mean * (1 - p)), jnp.floor(mean + p)
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    highest = log_mass(mode)

    def propose(key: PRNGKeyArray) -> tuple[Array, Array]:
        u, v = jax.random.uniform(key, (2, *mean.shape), mean.dtype)
        margin = 0.5 - abs(u - 0.5)
        count = mode + jnp.floor((2 * a / margin + b) * (u - 0.5) + (mean - mode + 0.5))
        envelope = (2.83 + 5.1 / b) * spread / (a / margin**2 + b)
        accepted = v * envelope < jnp.exp(log_mass(count) - highest)
        # A small mean is drawn by inversion, and should not keep the loop going.
        return count, accepted | (mean < _LEAST_MEAN_FOR_REJECTION)

    return _first_accepted(key, propose, _COUNT_PROPOSALS, mode)


def _log_poisson(count: Array, gap: Array) -> Array:
    """Return the log-probability of a count whose Poisson mean is `count + gap`.

    This is Loader's (2000) form, in which no large terms cancel.
    """
    n = jnp.maximum(count, 1)
    table = [math.lgamma(i + 1) - i * math.log(i) + i for i in range(1, _TABULATED_FACTORIALS + 1)]
    series = jnp.log(2 * math.pi * n) / 2 + (1 / 12 - (1 / 360 - 1 / 1260 / n**2) / n**2) / n
    tabulated = jnp.array(table, n.dtype).take(n.astype(jnp.int32) - 1, mode="clip")
    stirling = jnp.where(n <= _TABULATED_FACTORIALS, tabulated, series)
    positive = n * jnp.log1p(gap / n) - gap - stirling
    return jnp.where(count > 0, positive, jnp.where(count == 0, -gap, -jnp.inf))
