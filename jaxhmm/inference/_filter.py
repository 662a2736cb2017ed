"""The filter (forward algorithm) in log space: each state given the data up to its time."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxhmm.inference._logspace import log, logsumexp, max_shift, neginf_to_zero, softmax, sum_rows
from jaxhmm.inference._spans import LOG, Row, TransferRule, scan_in_spans
from jaxhmm.inference._steps import Steps, clipped_row


class Filtered(NamedTuple):
    """The result of filtering. Rows are zero on padding, and once the data become impossible."""

    log_likelihood: Array
    marginals: Array
    """(T, k): the distribution of each state given the data up to and including its time."""
    predicted: Array
    """(T, k): the distribution of each state given the data before its time."""


def filter_step(log_window: Array, log_move: Array, log_emission: Array) -> tuple[Array, Filtered]:
    """Update the filter with one observation.

    `log_window` is the filtered log distribution of the last h states. The results are its next
    value, and a `Filtered` for this one time.
    """
    prior, joint = _prior_and_joint(log_window, log_move, log_emission)
    log_density = logsumexp(joint)
    now = Filtered(log_density, *_filtered_and_predicted(joint, prior, 1))
    return _without_oldest(joint) - neginf_to_zero(log_density), now


def _prior_and_joint(
    log_window: Array, log_move: Array, log_emission: Array, rank: int = 1
) -> tuple[Array, Array]:
    """Return the log weights of the recent and new states, without and with the emission."""
    prior = log_window[..., None] + log_move
    if max(rank, log_emission.ndim) < prior.ndim:  # Nothing reads the oldest state.
        prior = logsumexp(prior, 0)[None]
    return prior, prior + jnp.expand_dims(log_emission, range(prior.ndim - log_emission.ndim))


def _without_oldest(log_weights: Array) -> Array:
    """Sum out the oldest state. An axis that is already summed to size 1 is just dropped."""
    return log_weights[0] if len(log_weights) == 1 else logsumexp(log_weights, 0)


def _filtered_and_predicted(joint: Array, prior: Array, rank: int) -> Array:
    """Return the filtered and the predicted distribution of the last `rank` states.

    They are stacked in one array, so that fewer kernels are compiled.
    """
    axes = tuple(range(1, joint.ndim + 1))
    return softmax(jnp.stack([joint, prior]), axes).sum(axes[:-rank])


def run(steps: Steps, span: int, rank: int = 1) -> tuple[Filtered, Array]:
    """Return the filtered and predicted joint distributions of the last `rank` states at each time.

    The second result is the log of the filtered distribution of the last h states at the end of the
    sequence.
    """

    def weigh(log_window: Array, t: Array) -> tuple[Array, Array]:
        log_emission = clipped_row(steps.log_emissions, t)
        return _prior_and_joint(log_window, steps.log_prior(t), log_emission, rank)

    def advance(log_window: Array, row: Row) -> Array:
        after = _without_oldest(weigh(log_window, row[0])[1])
        return jnp.where(row[0] < steps.length, after, log_window)

    def step(log_window: Array, row: Row) -> tuple[Array, tuple[Array, ...]]:
        after, (prior, joint) = advance(log_window, row), weigh(log_window, row[0])
        shift = max_shift(after).squeeze()
        return after - shift, (
            shift,
            jnp.where(row[0] < steps.length, _filtered_and_predicted(joint, prior, rank), 0),
        )

    start = log(steps.start())
    transfer_rule = partial(TransferRule.linear, LOG, advance, start)
    last, (shifts, distributions) = scan_in_spans(
        step, start, (steps.times, None), span, transfer_rule
    )
    total = logsumexp(last)
    # With no data, the likelihood is the total weight of the initial distribution.
    unseen = logsumexp(steps.lambdas[(0,) * (steps.order + 1)]) if steps.order else 0
    log_likelihood = jnp.where(steps.length > 0, sum_rows(shifts) + total, unseen) + steps.offset
    return Filtered(
        log_likelihood, distributions[:, 0], distributions[:, 1]
    ), last - neginf_to_zero(total)
