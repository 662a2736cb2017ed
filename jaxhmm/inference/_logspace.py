"""Arithmetic on logarithms in which -inf is an exact zero with a zero derivative."""

import jax.numpy as jnp
from jax import Array, lax

Axis = int | tuple[int, ...] | None

FLOAT32_RUN = 1024
"""The most terms that float32 adds up one after another."""
_SHORT_RUN = 32


def log(x: Array) -> Array:
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1, x)))


def hold_zeros(log_x: Array) -> Array:
    """The same values, less the infinite tangent that log(0) brings with it."""
    return jnp.where(log_x == -jnp.inf, -jnp.inf, log_x)


def or_zero(log_x: Array) -> Array:
    """A value that is safe to subtract: 0 in place of -inf."""
    return jnp.where(log_x == -jnp.inf, 0, log_x)


def peak(log_x: Array, axis: Axis = None) -> Array:
    """The largest entry, as a constant to shift by. Keeps the reduced axes."""
    return or_zero(lax.stop_gradient(log_x).max(axis, keepdims=True))


def logsumexp(log_x: Array, axis: Axis = None) -> Array:
    shift = peak(log_x, axis)
    return log(jnp.exp(log_x - shift).sum(axis)) + shift.squeeze(axis)


def normalise(x: Array, axis: Axis = None) -> Array:
    """Scale to sum to one. All zeros stay zeros."""
    total = x.sum(axis, keepdims=True)
    return x / jnp.where(total == 0, 1, total)


def softmax(log_x: Array, axis: Axis = None) -> Array:
    return normalise(jnp.exp(log_x - peak(log_x, axis)), axis)


def sum_rows(x: Array) -> Array:
    """The sum over the first axis. XLA may add in sequence, so float32 goes in short runs."""
    while x.dtype != jnp.float64 and len(x) > FLOAT32_RUN:
        x = jnp.pad(x, [(0, -len(x) % _SHORT_RUN)] + [(0, 0)] * (x.ndim - 1))
        x = lax.optimization_barrier(x.reshape(_SHORT_RUN, -1, *x.shape[1:]).sum(0))
    return x.sum(0)
