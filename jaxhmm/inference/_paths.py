"""Whole paths of states: the likeliest one, and random ones. -1 marks "no state"."""

from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhmm.inference._logspace import or_zero
from jaxhmm.inference._steps import Steps
from jaxhmm.inference.tuned._lane_math import UNROLLED_STATES


def _walk(
    steps: Steps,
    choose: Callable[[Array, tuple], Array],
    possible: Array,
    scan: Callable = lax.scan,
) -> Array:
    def step(history: tuple, t: Array) -> tuple[tuple, Array]:
        state = choose(t, history).astype(jnp.int32)
        return (*history, state)[1:], state

    _, path = scan(step, (jnp.zeros_like(steps.length),) * steps.order, steps.times)
    return jnp.where(possible & (steps.times < steps.length), path, -1)


def _largest(x: Array) -> Array:
    """Over the last axis. A short one goes term by term: that is faster, and fits in one kernel."""
    return (
        x.max(-1) if x.shape[-1] > UNROLLED_STATES else reduce(jnp.maximum, jnp.unstack(x, axis=-1))
    )


def _first_largest(x: Array) -> Array:
    if x.shape[-1] > UNROLLED_STATES:
        return x.argmax(-1)
    best, place = _largest(x), jnp.int32(x.shape[-1] - 1)
    for i in reversed(range(x.shape[-1] - 1)):
        place = jnp.where(x[..., i] == best, i, place)
    return jnp.broadcast_to(place, best.shape)


def viterbi(steps: Steps, scan: Callable = lax.scan) -> Array:
    order, observed = steps.order, steps.times < steps.length

    def step(later: Array, row: tuple) -> tuple[Array, Array]:
        """`later` is the best score still to come given the last h states, less a constant."""
        table, emission, is_observed = row
        ahead = later + jnp.expand_dims(emission, range(order - 1))
        best = _largest((steps.log_transition if table is None else table) + ahead)
        shift = later
        while shift.ndim:
            shift = _largest(shift)
        return jnp.where(is_observed, best - or_zero(shift), 0), ahead

    rows = steps.log_transition if steps.time_varying else None, steps.log_emissions, observed
    later, aheads = scan(step, steps.zeros(order), rows, reverse=True, unroll=2)
    # The first h occasions have tables of their own.
    for t in reversed(range(order - 1)):
        later, _ = step(aheads[t + 1], (steps.lambdas[t + 1], steps.zeros(1), observed[t + 1]))
        aheads = aheads.at[t].set(later + jnp.expand_dims(steps.log_emissions[t], range(order - 1)))

    choices = jax.vmap(lambda t, ahead: _first_largest(steps.log_move(t) + ahead))(
        steps.times, aheads
    )
    if order:
        possible = (steps.lambdas[0] + aheads[0])[(0,) * order].max() > -jnp.inf
    else:
        possible = (((steps.log_transition + aheads).max(-1) > -jnp.inf) | ~observed).all()
    return _walk(steps, lambda t, history: choices[t, *history], possible, scan)


def sample(key: Array, steps: Steps, log_table: Callable[[Array], Array], possible: Array) -> Array:
    """Draw each state from `log_table(t)`, given the h states before it."""
    noise = jax.random.gumbel(key, steps.log_emissions.shape, steps.log_emissions.dtype)
    return _walk(steps, lambda t, history: (log_table(t)[history] + noise[t]).argmax(), possible)
