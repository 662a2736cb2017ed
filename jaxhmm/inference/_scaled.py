"""The factored recursion without logarithms, for many sequences at once: the fast path.

Every array ends in an axis of *lanes*, one for each sequence (or of size 1 for a table that they
share), so that each operation is a loop over contiguous lanes that the compiler vectorises.

The backward pass carries the normalising constants c_t, rescaled by exact powers of two. The
forward pass carries a_t = posterior of the last h states / c_t.

Rescaling alone is not safe: a history that underflows now can carry the whole posterior later.
So the forward pass also proves its result. Whatever underflow took from c_t is below `tiny`, and
changes the likelihood by at most tiny * a_t. We hold a_t multiplied by GAIN, so that it overflows
long before that product matters, and add to it at each step the most that its own underflow can
have removed, so that it stays an upper bound. A lane that ends finite is therefore right to within
about T k^(2h+2) / GAIN. The caller redoes any other lane in log space.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhmm.inference._cpu import on_cpu, scan_as_one_kernel
from jaxhmm.inference._lane_math import (
    UNROLLED_STATES,
    exponent,
    exponentiate,
    inverse_power_of_two,
    sum_leading,
    sum_newest,
    sum_oldest,
)
from jaxhmm.inference._logspace import FLOAT32_RUN, normalise, peak, sum_rows
from jaxhmm.inference._problem import Posterior, Problem


@jax.numpy_rank_promotion("allow")
def posterior(problem: Problem) -> tuple[Posterior, Array]:
    """Smooth every lane of a problem of order 1 or more, and say which lanes are proved right."""
    log_initial, log_transition, log_emissions, length = problem
    order, (rows, states, lanes) = log_initial.ndim - 1, log_emissions.shape
    dtype, history = log_emissions.dtype, tuple(range(order))
    varying, narrow = log_transition.ndim == order + 3, dtype != jnp.float64
    observed = jnp.arange(rows)[:, None] < length
    live = observed[order:]

    log_head = log_initial
    for t in history:
        emission = jnp.where(observed[t], log_emissions[t], 0)
        log_head = log_head + jnp.expand_dims(emission, [a for a in history if a != t])
    if varying:
        mask = jnp.expand_dims(live, range(1, order + 2))
        log_transition = jnp.where(mask, log_transition[order:], 0)
    head, head_shift = exponentiate(log_head, history)
    transition, move_shift = exponentiate(log_transition, tuple(range(-order - 2, -1)))
    log_emissions = jnp.where(live[:, None], log_emissions[order:], -jnp.inf)
    one_kernel = states <= UNROLLED_STATES and len(live) >= 8 and on_cpu()
    alone = one_kernel and lanes == 1 and states % 4 != 0
    emissions, emission_shift = (
        _by_column(log_emissions) if alone else exponentiate(log_emissions, (1,))
    )
    factors = transition if varying else None, emissions
    scan = scan_as_one_kernel if one_kernel else lax.scan

    def unpack(table: Array, emission: Any) -> tuple[Array, Array]:
        return table if varying else transition, jnp.stack(emission) if alone else emission

    def retreat(c: Array, row: tuple) -> tuple:
        (table, emission), is_live = unpack(*row[0]), row[1]
        scale = inverse_power_of_two(sum_leading(c, order))
        return jnp.where(is_live, sum_newest(table, c * (emission * scale)), 1), (c, scale)

    first, (cs, scales) = scan(retreat, jnp.ones_like(head), (factors, live), reverse=True)
    likelihood = sum_leading(head * first, order)
    shifts = emission_shift + move_shift - exponent(scales) * math.log(2)
    log_likelihood = jnp.log(likelihood) + head_shift + sum_rows(jnp.where(live, shifts, 0))

    gain = 2.0 ** (3 * jnp.finfo(dtype).maxexp // 4)
    leak = 32.0 * states ** (order + 1)
    # The moves are summed in the scan, or after it: by matrix products, or from a table each step.
    by_products = states > UNROLLED_STATES and not varying
    in_scan = not (by_products or varying or (narrow and rows > FLOAT32_RUN))

    def advance(carry: tuple, row: tuple) -> tuple:
        (a, flows), (table, emission), (scale, c) = carry, unpack(*row[0]), row[1:]
        before, ahead = a * scale, emission * c
        after = sum_oldest(table, before) * emission + leak
        marginal = sum_leading(after * c, order - 1)
        if in_scan:
            return (after, flows + before[..., None, :] * ahead), (marginal, None)
        if by_products:
            return (after, None), (marginal, [jnp.moveaxis(x, -1, 0) for x in (before, ahead)])
        return (after, None), (marginal, before[..., None, :] * table * ahead)

    a = head * (gain / likelihood) + leak
    flows: Any = jnp.zeros_like(a, shape=(states, *a.shape)) if in_scan else None
    (last, flows), (marginals, counts) = scan(advance, (a, flows), (factors, scales, cs))
    if in_scan or by_products:
        counts = transition * (flows if in_scan else _summed_products(*counts))
    else:
        if narrow:  # Rounding lets the total drift from 1 along a long series.
            total = jnp.expand_dims(marginals.sum(1), range(1, order + 2))
            counts = counts * jnp.where(total > gain / 2, gain / total, 0)
        counts = counts if varying else sum_rows(counts)
    proved = jnp.isfinite(log_likelihood) & jnp.isfinite(last).all(history)
    if not varying:
        proved &= jnp.isfinite(counts).all(range(order + 1))

    # What the leak alone can have put there is a zero.
    residue = 2 * leak * rows * states**order
    marginals = jnp.where(marginals > residue, marginals * (1 / gain), 0)
    counts = jnp.where(counts > residue * rows, counts * (1 / gain), 0)
    initial = head * first / likelihood
    opening = jnp.stack([initial.sum([a for a in history if a != t]) for t in history])
    marginals = jnp.concatenate([jnp.where(observed[:order, None], opening, 0), marginals])
    if narrow:
        marginals = normalise(marginals, 1)
    if varying:
        counts = jnp.pad(counts, [(order, 0)] + [(0, 0)] * (order + 2))
    exact_enough = residue * rows / gain < jnp.finfo(dtype).eps
    return Posterior(log_likelihood, marginals, initial, counts), proved & exact_enough


def _by_column(log_emissions: Array) -> tuple[Any, Array]:
    """For a lane whose states do not fill the vector registers: an array for each, so time does."""
    shift = peak(log_emissions, 1)[:, 0]
    return [jnp.exp(column - shift) for column in log_emissions.swapaxes(0, 1)], shift


def _summed_products(before: Array, ahead: Array) -> Array:
    """Both are (T, L) + (k,)*h. On a CPU, a long lane goes alone so that it stays in cache."""
    rows, lanes = before.shape[:2]

    def of_lane(lane: Array) -> Array:
        pair = before[:, lane], ahead[:, lane]
        return jnp.einsum("to...,t...n->o...n", *pair, precision="highest")

    at_once = None if on_cpu() and rows >= 64 else lanes
    return jnp.moveaxis(lax.map(of_lane, jnp.arange(lanes), batch_size=at_once), 0, -1)
