"""Arithmetic on logarithms in which -inf is an exact zero with a zero derivative."""

import jax.numpy as jnp
from jax import Array, lax

Axis = int | tuple[int, ...] | None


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
