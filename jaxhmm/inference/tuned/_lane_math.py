"""Sums and scalings over arrays that end in an axis of lanes, in forms that XLA vectorises."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PyTree

from jaxhmm.inference._logspace import neginf_to_zero, sum_rows
from jaxhmm.inference._short_axes import UNROLLED_STATES, add_all, max_leading, sum_leading
from jaxhmm.inference.tuned._cpu import compute_once

_LOGS_AT_ONCE = 8


def contract(a: Array, b: Array, axis: int) -> Array:
    """Sum a * b over one axis, which is kept. The other axes broadcast."""
    if (size := a.shape[axis]) > UNROLLED_STATES:
        return (a * b).sum(axis, keepdims=True)
    terms = (lax.index_in_dim(a, i, axis) * lax.index_in_dim(b, i, axis) for i in range(size))
    return compute_once(lambda: add_all(terms))


def sum_newest(table: Array, later: Array) -> Array:
    """Take a backward step: sum table(u_{t-h} .. u_t) later(u_{t-h+1} .. u_t) over u_t."""
    if len(table) <= UNROLLED_STATES:
        return add_all(table[..., n, :] * later[None, ..., n, :] for n in range(len(table)))
    if table.shape[-1] == 1:
        return jnp.einsum("o...n,...nl->o...l", table[..., 0], later, precision="highest")
    return (table * later[None]).sum(-2)


def sum_oldest(table: Array, earlier: Array, transposed: Array | None) -> Array:
    """Take a forward step: sum earlier(u_{t-h} .. u_{t-1}) table(u_{t-h} .. u_t) over u_{t-h}.

    On a CPU, a matrix product is three times as fast with the table `transposed` before the scan.
    """
    if len(table) <= UNROLLED_STATES:
        return add_all(table[o] * earlier[o, ..., None, :] for o in range(len(table)))
    if transposed is not None:
        return jnp.einsum("...no,o...l->...nl", transposed, earlier, precision="highest")
    if table.shape[-1] == 1:
        return jnp.einsum("o...n,o...l->...nl", table[..., 0], earlier, precision="highest")
    return (table * earlier[..., None, :]).sum(0)


def exponentiate(log_x: Array, axes: int, first: int = 0) -> tuple[Array, Array]:
    """Return exp(log_x - shift) and the shift, which is the largest entry along `axes` axes.

    Those axes begin at `first`, which is 1 if there is an axis of time before them.
    """
    own = tuple(range(first, first + axes))
    shift = compute_once(
        lambda: neginf_to_zero(max_leading(jnp.moveaxis(log_x, own, tuple(range(axes))), axes))
    )
    return jnp.exp(log_x - jnp.expand_dims(shift, own)), shift


def rescaling_factor(total: Array, on_cpu: bool) -> Array:
    """Return a factor that brings a positive total to between 1 and 2.

    On a CPU the factor is a power of two, so that it and its logarithm can be read from the
    exponent bits: a logarithm there costs as much as thirty products. An accelerator just takes 1 /
    total, because arithmetic is not its bottleneck, and a TPU has no 64-bit words to read.
    """
    if not on_cpu:
        return 1 / total
    info = jnp.finfo(total.dtype)
    flipped = 2 * (info.maxexp - 1) - _biased_exponent(total)
    return lax.bitcast_convert_type(flipped << info.nmant, total.dtype)


def log2_of_rescaling(factor: Array, on_cpu: bool) -> Array:
    """Return the base-2 logarithm of a factor that `rescaling_factor` returned."""
    if not on_cpu:
        return jnp.log2(factor)
    return (_biased_exponent(factor) - (jnp.finfo(factor.dtype).maxexp - 1)).astype(factor.dtype)


def _biased_exponent(x: Array) -> Array:
    info = jnp.finfo(x.dtype)
    return lax.bitcast_convert_type(x, jnp.dtype(f"int{info.bits}")) >> info.nmant


def sum_of_logs(x: Float[Array, "rows lanes"], on_cpu: bool) -> Float[Array, " lanes"]:
    """Sum log(x) over the rows, for positive x.

    A CPU takes only one logarithm for every `_LOGS_AT_ONCE` rows: that of the product of their
    mantissas. It adds their exponents separately.
    """
    if not on_cpu:
        return sum_rows(jnp.log(x))
    x = jnp.pad(x, [(0, -len(x) % _LOGS_AT_ONCE), (0, 0)], constant_values=1)
    x = x.reshape(_LOGS_AT_ONCE, len(x) // _LOGS_AT_ONCE, x.shape[1])
    factors = rescaling_factor(x, on_cpu)
    exponents = sum_leading(log2_of_rescaling(factors, on_cpu))
    return sum_rows(jnp.log(math.prod(jnp.unstack(x * factors))) - exponents * math.log(2))


def sum_time_and_lanes(*arrays: Array) -> tuple[Array, ...]:
    """Sum arrays of one shape over time and lanes, in one pass that stores none of them."""
    operands = tuple(jnp.broadcast_arrays(*arrays))
    # The single pass adds one row after another. That is too inaccurate in float32, and slow if
    # the rows lie far apart in memory.
    rows, size = len(operands[0]), operands[0].size
    far_apart = jax.export.is_symbolic_dim(size) or (rows > 64 and size > 256 * rows)
    if operands[0].dtype != jnp.float64 or far_apart:
        return tuple(sum_rows(x).sum(-1) for x in operands)
    sums = lax.reduce(
        operands, (0.0,) * len(operands), lambda a, b: jax.tree.map(jnp.add, a, b), (0,)
    )
    return tuple(x.sum(-1) for x in sums)


def over_lanes(function: Callable[..., PyTree], *trees: PyTree) -> PyTree:
    """Map a function of one sequence over the last axis, which all lanes share if its size is 1."""
    lanes = next((x.shape[-1] for x in jax.tree.leaves(trees) if x.shape[-1] != 1), 1)
    own = jax.tree.map(lambda x: x[..., 0] if x.shape[-1] == 1 else x, trees)
    if lanes == 1:  # A `vmap` would only cost another trace.
        return jax.tree.map(lambda x: x[..., None], function(*own))
    axes = jax.tree.map(lambda x: None if x.shape[-1] == 1 else -1, trees)
    return jax.vmap(function, axes, -1)(*own)
