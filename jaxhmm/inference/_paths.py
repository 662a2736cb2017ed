"""Whole paths of states: the likeliest one, and random ones. -1 marks "no state"."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhmm.inference._logspace import peak
from jaxhmm.inference._steps import Steps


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


def viterbi(steps: Steps, scan: Callable = lax.scan) -> Array:
    def step(later: Array, t: Array) -> tuple[Array, Array]:
        scores = steps.log_weight(t) + later[None]
        best = jnp.where(t < steps.length, scores.max(-1), 0)
        return best - peak(best), scores.argmax(-1).astype(jnp.int32)

    first, choices = scan(step, steps.zeros(steps.order), steps.times, reverse=True)
    return _walk(steps, lambda t, history: choices[t, *history], first.ravel()[0] > -jnp.inf, scan)


def sample(key: Array, steps: Steps, log_table: Callable[[Array], Array], possible: Array) -> Array:
    """Draw each state from `log_table(t)`, given the h states before it."""
    noise = jax.random.gumbel(key, steps.log_emissions.shape, steps.log_emissions.dtype)
    return _walk(steps, lambda t, history: (log_table(t)[history] + noise[t]).argmax(), possible)
