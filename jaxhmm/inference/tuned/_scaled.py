"""The factored recursion without logarithms: the fast path.

The backward pass carries the normalising constants c_t, rescaled at each step. The forward pass
carries a_t = posterior of the last h states / c_t.

Rescaling alone is not safe: a history that underflows now can carry the whole posterior later.
So the forward pass also bounds its own error. Whatever underflow took from c_t is below `tiny`, the
smallest normal float, and changes the likelihood by at most tiny * a_t. We hold a_t multiplied by a
huge constant, the *gain*, so that it overflows long before that product matters. At each step we
add to it a *leak*: the most that its own underflow can have removed, so that it stays an upper
bound. A lane that ends finite is therefore right to within about T k^(2h+2) / gain. The caller
redoes any other lane in log space.

The same check covers a series that is cut into spans. Each step of a transfer matrix adds 8 k tiny,
so the messages between spans are upper bounds. The forward leak is larger than the effect of that
addition, so the same overflow shows when it matters. Each leak is proportional to the number of
products in one step, and its numerical factor is a safety margin.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxhmm.inference._logspace import sum_rows
from jaxhmm.inference._rowwise import Expectations, Summand
from jaxhmm.inference._short_axes import max_leading, sum_leading
from jaxhmm.inference.tuned._cpu import compute_once
from jaxhmm.inference.tuned._factors import Factors, Step
from jaxhmm.inference.tuned._lane_math import (
    exponentiate,
    log2_of_rescaling,
    rescaling_factor,
    sum_newest,
    sum_oldest,
)
from jaxhmm.inference.tuned._lanes import Window
from jaxhmm.inference.tuned._tally import choose_tally


def smooth(
    factors: Factors, log_head: Window, log_tail: Window | None, summand: Summand | None
) -> tuple[Expectations, Bool[Array, " lanes"]]:
    """Smooth the steps of every lane, and say which lanes pass the underflow check.

    `log_head` holds the log weights of the h states before the steps. `log_tail` holds those of the
    last h states, with a largest entry of 0, or is None if no data follow.
    """
    order, states, info = factors.order, factors.states, jnp.finfo(log_head.dtype)
    head, head_shift = exponentiate(log_head, order)

    def step_back(c: Window, now: Step, _: None) -> tuple[Window, tuple[Window, Array]]:
        scale = compute_once(lambda: rescaling_factor(sum_leading(c, order), factors.on_cpu))
        earlier = sum_newest(now.table, compute_once(lambda: c * (now.emission * scale)))
        return jnp.where(now.is_live, earlier, 1), (c, scale)

    end = factors.ones(order) if log_tail is None else jnp.exp(log_tail)
    first, (messages, scales) = factors.scan(step_back, end, reverse=True)
    likelihood = sum_leading(head * first, order)
    shifts = factors.emission_shift + factors.table_shift
    shifts -= log2_of_rescaling(scales, factors.on_cpu) * math.log(2)
    shift = head_shift + sum_rows(jnp.where(factors.is_live, shifts, 0))
    log_likelihood = jnp.log(likelihood) + shift

    gain, leak = 2.0 ** (3 * info.maxexp // 4), 64.0 * states ** (order + 1)
    rows = factors.spans.steps + order
    # The leaks alone can add up to this much, so any smaller value is read as zero.
    residue = 4 * leak * rows * states**order
    tally, transposed = choose_tally(factors), factors.transposed

    def without_gain(x: Array, least: float = residue) -> Array:
        return jnp.where(x > least, x * (1 / gain), 0)

    def advance(carry: tuple, now: Step, row: tuple[Window, Array]) -> tuple:
        (a, running), (c, scale) = carry, row
        before, ahead = compute_once(lambda: (a * scale, now.emission * c))
        after = compute_once(
            lambda: sum_oldest(now.table, before, transposed) * now.emission + leak
        )
        running, kept = tally.step(running, before, now.table, ahead)
        return (
            (after, running),
            compute_once(lambda: without_gain(sum_leading(after * c, order - 1))),
            kept,
        )

    start = head * (gain / likelihood) + leak, tally.start
    (last, running), emissions, kept = factors.scan_forward(
        advance, start, (messages, scales), summand
    )
    counts = tally.counts(running, kept, gain)

    proved = jnp.isfinite(log_likelihood) & jnp.isfinite(max_leading(last, order))
    proved &= residue * rows / gain < info.eps
    if not factors.time_varying:
        proved &= jnp.isfinite(max_leading(counts, order + 1))
    initial = head * first / likelihood
    if log_tail is not None:
        initial = jnp.where(initial > residue / gain, initial, 0)
    counts = without_gain(counts, residue * rows)
    return Expectations(log_likelihood, emissions, initial, counts), proved


def log_transfers(factors: Factors, leaks: bool) -> Float[Array, "end start lanes"]:
    """Return each lane's log transfer matrix: the weight of going between any two histories.

    The weights are right up to a common factor. They take one backward pass for each last history.
    With `leaks`, every weight is an upper bound.
    """
    order, ones = factors.order, factors.ones(factors.order)
    histories, lanes = factors.states**order, ones.shape[-1]
    leak = leaks * 8.0 * factors.states * float(jnp.finfo(ones.dtype).tiny)

    def step_back(c: Window, log2_scale: Array, now: Step) -> tuple[Window, Array]:
        total = sum_leading(c, order)  # It is 0 for a last history that the data rule out.
        scale = compute_once(
            lambda: rescaling_factor(jnp.where(total == 0, 1, total), factors.on_cpu)
        )
        earlier = sum_newest(now.table, compute_once(lambda: c * scale * now.emission)) + leak
        taken = log2_of_rescaling(scale, factors.on_cpu)
        return jnp.where(now.is_live, earlier, c), log2_scale - jnp.where(now.is_live, taken, 0)

    def step(carry: tuple, now: Step, _: None) -> tuple[tuple, None]:
        matrix, log2_scale = carry
        return jax.vmap(step_back, (0, 0, None))(matrix, log2_scale, now), None

    ends = jnp.eye(histories, dtype=ones.dtype).reshape(histories, *ones.shape[:-1], 1) * ones
    start = ends, jnp.zeros((histories, lanes), ones.dtype)
    (matrix, log2_scale), _ = factors.scan(step, start, reverse=True)
    log_scale = (log2_scale - max_leading(log2_scale)) * math.log(2)
    return jnp.log(matrix).reshape(histories, histories, lanes) + log_scale[:, None]
