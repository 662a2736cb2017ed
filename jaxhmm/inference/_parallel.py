"""The factored recursion in parallel over time, exact and in log space.

The series is cut into about sqrt(T) blocks that run side by side. A block's transfer matrix,
from the history before it to the history at its end, joins it to its neighbours. That costs
k^h times the arithmetic of the sequential form, for a depth of sqrt(T) in place of T.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhmm.inference._factored import backward, conditional
from jaxhmm.inference._forward import Sums, assemble, propagate
from jaxhmm.inference._logspace import log, logsumexp, peak, softmax
from jaxhmm.inference._problem import Posterior
from jaxhmm.inference._steps import Steps


def _blocks(steps: Steps) -> tuple[Array, Array, Array, Array]:
    """The log-likelihood; and for each block its times, its messages and its entry window."""
    rows, window = len(steps.times), steps.zeros(steps.order)
    width = math.isqrt(rows - 1) + 1
    times = jnp.arange(-(-rows // width) * width, dtype=jnp.int32).reshape(-1, width)

    def transfer(times: Array) -> Array:
        ends = log(jnp.eye(window.size, dtype=window.dtype)) + window.ravel()[None]
        first, scale, _ = jax.vmap(lambda end: backward(steps, times, end.reshape(window.shape)))(
            ends
        )
        return (first.reshape(ends.shape) + scale[:, None]).T

    def join_back(later: Array, matrix: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        paths = matrix + later[None]
        log_c = logsumexp(paths, -1)
        shift = peak(log_c).squeeze()
        return log_c - shift, (shift, later, softmax(paths, -1))

    def join_on(entry: Array, move: Array) -> tuple[Array, Array]:
        return (entry[:, None] * move).sum(0), entry

    matrices = jax.vmap(transfer)(times)
    first, joins = lax.scan(join_back, window.ravel(), matrices, reverse=True)
    shifts, ends, moves = joins
    _, entries = lax.scan(join_on, steps.start().ravel(), moves)
    ends, entries = (x.reshape(len(times), *window.shape) for x in (ends, entries))
    _, _, messages = jax.vmap(backward, (None, 0, 0))(steps, times, ends)
    messages = messages.reshape(times.size, *window.shape)
    return first[0] + shifts.sum() + steps.offset, times, messages, entries


def conditionals(steps: Steps) -> tuple[Array, Array]:
    log_likelihood, _, messages, _ = _blocks(steps)
    return log_likelihood, jax.vmap(lambda t: conditional(steps, t, messages[t]))(steps.times)


def posterior(steps: Steps) -> Posterior:
    log_likelihood, times, messages, entries = _blocks(steps)
    sums = jax.vmap(
        lambda times, entry: propagate(
            steps, times, entry, lambda t: conditional(steps, t, messages[t])
        )
    )(times, entries)

    def in_sequence(x: Array) -> Array:
        return x.reshape(-1, *x.shape[2:])[: len(steps.times)]

    counts = in_sequence(sums.counts) if steps.time_varying else sums.counts.sum(0)
    joined = Sums(in_sequence(sums.marginals), sums.initial.sum(0), counts)
    return assemble(steps, log_likelihood, joined)
