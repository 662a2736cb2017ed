"""Filtering: what the data up to each time say about the state then. In log space."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxhmm.inference._logspace import logsumexp, or_zero, softmax, sum_rows
from jaxhmm.inference._steps import Steps, clipped_row


class Filtered(NamedTuple):
    """The result of filtering. Rows are zero on padding, and once the data become impossible."""

    log_likelihood: Array
    marginals: Array
    """(T, k): the law of each state given the data up to and including its time."""
    predicted: Array
    """(T, k): the law of each state given the data before its time."""


def filter_step(log_window: Array, log_move: Array, log_emission: Array) -> tuple[Array, Filtered]:
    """Take in one observation. `log_window` is the filtered law of the last h states."""
    history = tuple(range(log_window.ndim))
    prior = log_window[..., None] + log_move
    joint = prior + jnp.expand_dims(log_emission, history)
    log_density = logsumexp(joint)
    laws = (softmax(logsumexp(x, history)) for x in (joint, prior))
    return logsumexp(joint, 0) - or_zero(log_density), Filtered(log_density, *laws)


def run(steps: Steps) -> Filtered:
    def step(log_window: Array, t: Array) -> tuple[Array, Filtered]:
        log_window, now = filter_step(
            log_window, steps.log_prior(t), clipped_row(steps.log_emissions, t)
        )
        observed = t < steps.length
        return log_window, Filtered(
            jnp.where(steps.is_live(t), now.log_likelihood, 0),
            jnp.where(observed, now.marginals, 0),
            jnp.where(observed, now.predicted, 0),
        )

    _, rows = lax.scan(
        step, jnp.where(steps.start() == 1, steps.start() - 1, -jnp.inf), steps.times
    )
    return rows._replace(log_likelihood=sum_rows(rows.log_likelihood) + steps.offset)
