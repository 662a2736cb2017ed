"""The factored form of Theorem 1 in log space: exact for any input, at k^(h+1) a step.

q_t(u_t | history) is proportional to p(u_t | history) f(y_t | u_t) c_{t+1}(new history), where
c_{t+1} is the normalising constant of the next step.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhmm.inference._forward import assemble, propagate
from jaxhmm.inference._logspace import logsumexp, peak, softmax, sum_rows
from jaxhmm.inference._problem import Posterior
from jaxhmm.inference._steps import Steps


def backward(steps: Steps, times: Array, last: Array) -> tuple[Array, Array, Array]:
    """Carry log c back through `times`, from its value after the last of them.

    Returns log c at the first time, the log of the scale taken out of it on the way, and
    log c_{t+1} for each time.
    """

    def step(later: Array, t: Array) -> tuple[Array, tuple[Array, Array]]:
        log_c = logsumexp(steps.log_weight(t) + later[None], -1)
        log_c = jnp.where(steps.is_live(t), log_c, later)
        shift = peak(log_c).squeeze()
        return log_c - shift, (shift, later)

    first, rows = lax.scan(step, last, times, reverse=True)
    shifts, messages = rows
    return first, sum_rows(shifts), messages


def conditional(steps: Steps, t: Array, later: Array) -> Array:
    return softmax(steps.log_weight(t) + later[None], -1)


def _messages(steps: Steps) -> tuple[Array, Array]:
    first, log_scale, messages = backward(steps, steps.times, steps.zeros(steps.order))
    return first.ravel()[0] + log_scale + steps.offset, messages


def conditionals(steps: Steps) -> tuple[Array, Array]:
    log_likelihood, messages = _messages(steps)
    return log_likelihood, jax.vmap(conditional, (None, 0, 0))(steps, steps.times, messages)


def posterior(steps: Steps) -> Posterior:
    """Smooth without holding every q_t at once."""
    log_likelihood, messages = _messages(steps)
    sums = propagate(
        steps, steps.times, steps.start(), lambda t: conditional(steps, t, messages[t])
    )
    return assemble(steps, log_likelihood, sums)
