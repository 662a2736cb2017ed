"""Arithmetic on logarithms in which -inf is an exact zero with a zero derivative."""

import jax.numpy as jnp
from jax import Array, lax

Axis = int | tuple[int, ...] | None

MAX_FLOAT32_TERMS = 1024
"""The most float32 terms that may be added one after another, before rounding errors matter."""
_TERMS_PER_PARTIAL_SUM = 32


def log(x: Array) -> Array:
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1, x)))


def detach_zeros(log_x: Array) -> Array:
    """Return the same values, but with a zero tangent at -inf, where log(0) has an infinite one."""
    return jnp.where(log_x == -jnp.inf, -jnp.inf, log_x)


def neginf_to_zero(log_x: Array) -> Array:
    """Replace -inf by 0, so that the result is safe to subtract."""
    return jnp.where(log_x == -jnp.inf, 0, log_x)


def max_shift(log_x: Array, axis: Axis = None) -> Array:
    """Return the largest entry as a shift: it has no derivative, and is 0 in place of -inf.

    The reduced axes are kept.
    """
    return neginf_to_zero(lax.stop_gradient(log_x).max(axis, keepdims=True))


def logsumexp(log_x: Array, axis: Axis = None) -> Array:
    shift = max_shift(log_x, axis)
    return log(jnp.exp(log_x - shift).sum(axis)) + shift.squeeze(axis)


def normalise(x: Array, axis: Axis = None) -> Array:
    """Scale to sum to one. All zeros stay zeros."""
    total = x.sum(axis, keepdims=True)
    return x / jnp.where(total == 0, 1, total)


def softmax(log_x: Array, axis: Axis = None) -> Array:
    return normalise(jnp.exp(log_x - max_shift(log_x, axis)), axis)


def sum_rows(x: Array) -> Array:
    """Sum over the first axis, accurately in float32 too.

    XLA may add the terms one after another, so a long float32 sum is built from short partial sums.
    """
    while x.dtype != jnp.float64 and len(x) > MAX_FLOAT32_TERMS:
        x = jnp.pad(x, [(0, -len(x) % _TERMS_PER_PARTIAL_SUM)] + [(0, 0)] * (x.ndim - 1))
        x = lax.optimization_barrier(x.reshape(_TERMS_PER_PARTIAL_SUM, -1, *x.shape[1:]).sum(0))
    return x.sum(0)
