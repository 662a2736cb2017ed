"""The paper's forward pass: from the conditionals q_t to the joint posteriors."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhmm.inference._logspace import normalise, sum_rows
from jaxhmm.inference._problem import Posterior
from jaxhmm.inference._spans import PROBABILITY, Row, TransferRule, cut_rows, uncut
from jaxhmm.inference._steps import Steps


def forward_pass(
    steps: Steps,
    span: int,
    log_likelihood: Array,
    by_time: Array,
    conditional: Callable[[Row], Array] = itemgetter(1),
) -> Posterior:
    """Return the posterior, from the conditionals q_t = q(u_t | previous h states, y).

    `by_time` holds each q_t, or something from which `conditional` computes it, given the pair
    `(t, by_time[t])`. A sequence of more than `span` rows is cut into spans that run side by side.
    """
    rows, length = (steps.times, by_time), len(by_time)
    propagate = partial(_propagate, steps, conditional)

    def advance(window: Array, row: Row) -> Array:
        return (window[..., None] * conditional(row)).sum(0)

    if span >= length:
        marginals, initial, counts = propagate(steps.start(), rows)
    else:
        spans = cut_rows(rows, span)
        transfer_rule = TransferRule.linear(PROBABILITY, advance, steps.start())
        sums = jax.vmap(propagate)(transfer_rule.entering(steps.start(), spans), spans)
        marginals, initial = uncut(sums[0], length), sums[1].sum(0)
        counts = uncut(sums[2], length) if steps.time_varying else sum_rows(sums[2])
    parts = marginals, initial if steps.order else jnp.ones_like(initial), counts
    return Posterior(log_likelihood, *(jnp.where(log_likelihood == -jnp.inf, 0, x) for x in parts))


def _propagate(
    steps: Steps, conditional: Callable[[Row], Array], window: Array, rows: Row
) -> tuple[Array, Array, Array]:
    """Move `window`, the posterior of the h states before the rows, through them.

    The results are the marginals, the posterior of the first h states and the transition counts.
    """
    order = steps.order

    def step(carry: tuple, row: Row) -> tuple[tuple, tuple]:
        (window, initial, counts, lost), t = carry, row[0]
        # Normalising only removes rounding drift, which float32 would let grow with T.
        joint = normalise(window[..., None] * conditional(row))
        window = joint.sum(0)
        initial = jnp.where(t == order - 1, window, initial)
        joint = jnp.where(t < steps.length, joint, 0)
        marginal = joint.sum(tuple(range(order)))
        moves = jnp.where(t >= order, joint, 0)
        if steps.time_varying:
            return (window, initial, counts, lost), (marginal, moves)
        total = counts + (moves + lost)  # Kahan summation, also against rounding drift.
        return (window, initial, total, (moves + lost) - (total - counts)), (marginal, None)

    table = steps.zeros(order + 1)
    (_, initial, counts, _), (marginals, moves) = lax.scan(
        step, (window, steps.zeros(order), table, table), rows
    )
    return marginals, initial, counts if moves is None else moves
