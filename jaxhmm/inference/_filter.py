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


def filter_step(
    log_window: Array, log_move: Array, log_emission: Array, rank: int = 1
) -> tuple[Array, Filtered]:
    """Take in one observation. `log_window` is the filtered law of the last h states.

    The laws that it gives are of the last `rank` states.
    """
    prior = log_window[..., None] + log_move
    joint = prior + jnp.expand_dims(log_emission, range(prior.ndim - log_emission.ndim))
    log_density, older = logsumexp(joint), tuple(range(prior.ndim - rank))
    laws = (softmax(logsumexp(x, older).ravel()).reshape(x.shape[-rank:]) for x in (joint, prior))
    return logsumexp(joint, 0) - or_zero(log_density), Filtered(log_density, *laws)


def run(steps: Steps, rank: int = 1) -> tuple[Filtered, Array]:
    """Also the log of the filtered law of the last h states."""

    def step(log_window: Array, t: Array) -> tuple[Array, Filtered]:
        after, now = filter_step(
            log_window, steps.log_prior(t), clipped_row(steps.log_emissions, t), rank
        )
        observed = t < steps.length
        return jnp.where(observed, after, log_window), Filtered(
            jnp.where(observed | (t == 0) & (steps.order > 0), now.log_likelihood, 0),
            jnp.where(observed, now.marginals, 0),
            jnp.where(observed, now.predicted, 0),
        )

    last, rows = lax.scan(
        step, jnp.where(steps.start() == 1, steps.start() - 1, -jnp.inf), steps.times
    )
    return rows._replace(log_likelihood=sum_rows(rows.log_likelihood) + steps.offset), last
