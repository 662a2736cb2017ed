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

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhmm.inference._lane_math import (
    UNROLLED_STATES,
    exponent,
    exponentiate,
    inverse_power_of_two,
    sum_leading,
    sum_newest,
    sum_oldest,
)
from jaxhmm.inference._logspace import normalise
from jaxhmm.inference._problem import Posterior, Problem

_FLOAT32_RUN = 1024
"""The most terms that float32 adds up one after another."""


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
    emissions, emission_shift = exponentiate(log_emissions[order:], (1,))
    emissions = jnp.where(live[:, None], emissions, 0)
    tables = transition if varying else None

    def retreat(c: Array, row: tuple) -> tuple[Array, tuple[Array, Array]]:
        table, emission, is_live = row
        scale = inverse_power_of_two(sum_leading(c, order))
        earlier = sum_newest(table if varying else transition, c * (emission * scale))
        return jnp.where(is_live, earlier, 1), (c, scale)

    first, (cs, scales) = lax.scan(
        retreat, jnp.ones_like(head), (tables, emissions, live), reverse=True
    )
    likelihood = sum_leading(head * first, order)
    log_likelihood = (
        jnp.log(likelihood)
        + head_shift
        + jnp.where(live, emission_shift + move_shift - exponent(scales) * math.log(2), 0).sum(0)
    )

    gain = 2.0 ** (3 * jnp.finfo(dtype).maxexp // 4)
    leak = 32.0 * states ** (order + 1)
    # Summing inside the scan saves a pass over memory. A single lane is faster with a bare loop,
    # which XLA compiles whole.
    inside = lanes > 1 and states <= UNROLLED_STATES and not varying
    inside = inside and not (narrow and rows > _FLOAT32_RUN)

    def advance(carry: tuple, row: tuple) -> tuple[tuple, Array]:
        (a, flows), (table, emission, scale, c) = carry, row
        before = a * scale
        after = sum_oldest(table if varying else transition, before) * emission + leak
        if not inside:
            return (after, None), before
        flows = flows + before[..., None, :] * (emission * c)
        return (after, flows), sum_leading(after * c, order - 1)

    a = head * (gain / likelihood) + leak
    flows = jnp.zeros_like(a, shape=(states, *a.shape)) if inside else None
    (last, flows), stacked = lax.scan(
        advance, (a, flows), (tables, emissions, scales, cs if inside else None)
    )
    if inside:
        marginals, counts = stacked, flows * transition
    else:
        ahead = cs * jnp.expand_dims(emissions, range(1, order))
        marginals, counts = _sum_outside(transition, stacked, ahead, gain)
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


def _sum_outside(
    transition: Array, before: Array, ahead: Array, gain: float
) -> tuple[Array, Array]:
    """The marginals and the counts, from each time's factors on either side of the move."""
    order, varying = before.ndim - 2, transition.ndim > before.ndim
    reach = jax.vmap(sum_oldest, (0 if varying else None, 0))(transition, before)
    marginals = jax.vmap(lambda joint: sum_leading(joint, order - 1))(reach * ahead)
    if not varying and before.dtype == jnp.float64:
        flows = jnp.einsum("to...l,t...nl->o...nl", before, ahead, precision="highest")
        return marginals, flows * transition
    joint = before[..., None, :] * transition * ahead[:, None]
    if before.dtype != jnp.float64:  # Rounding lets the total drift from 1 along a long series.
        total = jnp.expand_dims(marginals.sum(1), range(1, order + 2))
        joint = joint * jnp.where(total > gain / 2, gain / total, 0)
    return marginals, joint if varying else joint.sum(0)
