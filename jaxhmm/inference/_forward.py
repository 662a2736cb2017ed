"""The paper's forward pass: from the conditionals q_t to the joint posteriors."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxhmm.inference._logspace import normalise
from jaxhmm.inference._problem import Posterior
from jaxhmm.inference._steps import Steps


class Sums(NamedTuple):
    marginals: Array
    initial: Array
    counts: Array


def propagate(
    steps: Steps, times: Array, window: Array, conditional_at: Callable[[Array], Array]
) -> Sums:
    """Move `window`, the posterior of the h states before `times`, through them."""
    order = steps.order

    def step(carry: tuple, t: Array) -> tuple[tuple, tuple]:
        window, initial, counts, lost = carry
        # Normalising only removes rounding drift, which float32 would let grow with T.
        joint = normalise(window[..., None] * conditional_at(t))
        window = joint.sum(0)
        initial = jnp.where(t == order - 1, window, initial)
        joint = jnp.where(t < steps.length, joint, 0)
        marginal = joint.sum(tuple(range(order)))
        moves = jnp.where(t >= order, joint, 0)
        if steps.time_varying:
            return (window, initial, counts, lost), (marginal, moves)
        total = counts + (moves + lost)  # Kahan's sum, for the same reason
        return (window, initial, total, (moves + lost) - (total - counts)), (marginal, None)

    table = steps.zeros(order + 1)
    (_, initial, counts, _), (marginals, moves) = lax.scan(
        step, (window, steps.zeros(order), table, table), times
    )
    return Sums(marginals, initial, counts if moves is None else moves)


def assemble(steps: Steps, log_likelihood: Array, sums: Sums) -> Posterior:
    initial = sums.initial if steps.order else jnp.ones_like(sums.initial)
    parts = (sums.marginals, initial, sums.counts)
    return Posterior(log_likelihood, *(jnp.where(log_likelihood == -jnp.inf, 0, x) for x in parts))


def from_conditionals(steps: Steps, log_likelihood: Array, q: Array) -> Posterior:
    sums = propagate(steps, steps.times, steps.start(), lambda t: q[t])
    return assemble(steps, log_likelihood, sums)
