"""The factored form of Theorem 1 in log space: exact for any input, at O(k^(h+1)) a step.

q_t(u_t | history) is proportional to p(u_t | history) f(y_t | u_t) c_{t+1}(new history), where
c_{t+1} is the normalising constant of the next step.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxhmm.inference._forward import forward_pass
from jaxhmm.inference._logspace import logsumexp, max_shift, softmax, sum_rows
from jaxhmm.inference._problem import Posterior
from jaxhmm.inference._spans import LOG, Row, TransferRule, scan_in_spans
from jaxhmm.inference._steps import Steps


def _backward(steps: Steps, span: int) -> tuple[Array, Array]:
    """Run the backward pass. Return the log-likelihood, and each log c_{t+1} up to a constant."""

    def step_back(later: Array, row: Row) -> Array:
        log_c = logsumexp(steps.log_weight(row[0]) + later[None], -1)
        return jnp.where(steps.is_live(row[0]), log_c, later)

    def step(later: Array, row: Row) -> tuple[Array, tuple[Array, Array]]:
        log_c = step_back(later, row)
        shift = max_shift(log_c).squeeze()
        return log_c - shift, (shift, later)

    end = steps.zeros(steps.order)
    first, (shifts, messages) = scan_in_spans(
        step, end, (steps.times, None), span, lambda: TransferRule.linear(LOG, step_back, end), True
    )
    return first.ravel()[0] + sum_rows(shifts) + steps.offset, messages


def _conditional(steps: Steps, t: Array, later: Array) -> Array:
    return softmax(steps.log_weight(t) + later[None], -1)


def conditionals(steps: Steps, span: int) -> tuple[Array, Array]:
    """Return the log-likelihood, and q(u_t | previous h states, y) for every t."""
    log_likelihood, messages = _backward(steps, span)
    return log_likelihood, jax.vmap(_conditional, (None, 0, 0))(steps, steps.times, messages)


def posterior(steps: Steps, span: int) -> Posterior:
    """Return the posterior. Each q_t is made from its backward message when needed, not stored."""
    log_likelihood, messages = _backward(steps, span)
    return forward_pass(steps, span, log_likelihood, messages, lambda r: _conditional(steps, *r))
