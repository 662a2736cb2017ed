"""Sums and scalings over arrays that end in an axis of lanes, in forms that XLA vectorises."""

import functools
import math
import operator
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PyTree

from jaxhmm._tracing import Values
from jaxhmm.inference._logspace import peak, sum_rows

UNROLLED_STATES = 10
"""Up to here a sum over states is written out, since XLA does not vectorise a short reduction.
Beyond it, sums are matrix products."""
_RUN = 8


def _add(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def sum_leading(x: Array, axes: int) -> Array:
    for _ in range(axes):
        x = _add(x[i] for i in range(len(x))) if len(x) <= UNROLLED_STATES else x.sum(0)
    return x


def contract(a: Array, b: Array, axis: int) -> Array:
    """The sum of a b over one axis, which is kept. Their other axes broadcast."""
    if (size := a.shape[axis]) > UNROLLED_STATES:
        return (a * b).sum(axis, keepdims=True)
    return _add(lax.index_in_dim(a, i, axis) * lax.index_in_dim(b, i, axis) for i in range(size))


def sum_newest(table: Array, later: Array) -> Array:
    """The sum over u_t of table(u_{t-h} .. u_t) later(u_{t-h+1} .. u_t)."""
    if len(table) <= UNROLLED_STATES:
        return _add(table[..., n, :] * later[None, ..., n, :] for n in range(len(table)))
    if table.shape[-1] == 1:
        return jnp.einsum("o...n,...nl->o...l", table[..., 0], later, precision="highest")
    return (table * later[None]).sum(-2)


def sum_oldest(table: Array, earlier: Array) -> Array:
    """The sum over u_{t-h} of earlier(u_{t-h} .. u_{t-1}) table(u_{t-h} .. u_t)."""
    if len(table) <= UNROLLED_STATES:
        return _add(table[o] * earlier[o, ..., None, :] for o in range(len(table)))
    if table.shape[-1] == 1:
        return jnp.einsum("o...n,o...l->...nl", table[..., 0], earlier, precision="highest")
    return (table * earlier[..., None, :]).sum(0)


def exponentiate(log_x: Array, axes: tuple[int, ...]) -> tuple[Array, Array]:
    """exp(log_x - shift) and the shift, which makes the largest entry along `axes` 1."""
    shift = peak(log_x, axes)
    return jnp.exp(log_x - shift), shift.squeeze(axes)


def _biased_exponent(x: Array) -> Array:
    info = jnp.finfo(x.dtype)
    return lax.bitcast_convert_type(x, jnp.dtype(f"int{info.bits}")) >> info.nmant


def exponent(x: Array) -> Array:
    """floor(log2(x)) for positive x, read from its bits: a logarithm costs thirty products."""
    return (_biased_exponent(x) - (jnp.finfo(x.dtype).maxexp - 1)).astype(x.dtype)


def inverse_power_of_two(x: Array) -> Array:
    """2^-floor(log2(x)). Scaling by it rounds nothing."""
    info = jnp.finfo(x.dtype)
    flipped = 2 * (info.maxexp - 1) - _biased_exponent(x)
    return lax.bitcast_convert_type(flipped << info.nmant, x.dtype)


def sum_of_logs(x: Float[Array, "rows lanes"]) -> Float[Array, " lanes"]:
    """For positive x, with one logarithm for each run of rows: that of their mantissas' product."""
    x = jnp.pad(x, [(0, -len(x) % _RUN), (0, 0)], constant_values=1).reshape(
        _RUN, -(-len(x) // _RUN), x.shape[1]
    )
    mantissas = (x * inverse_power_of_two(x)).prod(0)
    return sum_rows(jnp.log(mantissas) + exponent(x).sum(0) * math.log(2))


def totals(*arrays: Array) -> tuple[Array, ...]:
    """Sum arrays of one shape over time and lanes, in one pass that stores none of them."""
    operands = tuple(jnp.broadcast_arrays(*arrays))
    # It adds one time after another: too coarse for float32, and slow if rows are far apart.
    rows, size = len(operands[0]), operands[0].size
    far_apart = jax.export.is_symbolic_dim(size) or (rows > 64 and size > 256 * rows)
    if operands[0].dtype != jnp.float64 or far_apart:
        return tuple(sum_rows(x).sum(-1) for x in operands)
    sums = lax.reduce(
        operands, (0.0,) * len(operands), lambda a, b: jax.tree.map(jnp.add, a, b), (0,)
    )
    return tuple(x.sum(-1) for x in sums)


def over_lanes(function: Callable[..., PyTree], *arrays: Values) -> PyTree:
    """Map a function of one unit over the last axis. An axis of size 1 is shared."""
    lanes = next((x.shape[-1] for x in arrays if x.shape[-1] != 1), 1)
    if lanes == 1:  # A `vmap` would only cost another trace.
        return jax.tree.map(lambda x: x[..., None], function(*(x[..., 0] for x in arrays)))
    axes = [-1 if x.shape[-1] == lanes else None for x in arrays]
    shared = [x[..., 0] if axis is None else x for x, axis in zip(arrays, axes, strict=True)]
    return jax.vmap(function, axes, -1)(*shared)
