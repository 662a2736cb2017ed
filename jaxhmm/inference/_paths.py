"""Builds a path forward in time, choosing each state given the h before it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxhmm.inference._cost_model import span_length
from jaxhmm.inference._logspace import log
from jaxhmm.inference._plan import Plan
from jaxhmm.inference._problem import Problem
from jaxhmm.inference._spans import LOOKUP, Row, TransferRule, scan_in_spans
from jaxhmm.inference._steps import Steps, clipped_row


def walk(steps: Steps, span: int, scores: Callable[[Array, Array], Array]) -> Array:
    """Build the path that takes, at each time, the state with the highest `scores(t, history)`.

    A history is passed as its flat index among the k^h histories. The result holds the flat index
    of each transition, which is history x k + state.
    """
    states = steps.log_emissions.shape[1]
    histories = states**steps.order

    def step(history: Array, row: Row) -> tuple[Array, Array]:
        move = history * states + scores(row[0], history).argmax().astype(jnp.int32)
        return move % histories, move

    def transfer_rule() -> TransferRule:
        extend = jax.vmap(lambda history, row: step(history, row)[0], (0, None))
        return TransferRule(jnp.arange(histories, dtype=jnp.int32), extend, LOOKUP)

    first = jnp.zeros_like(steps.length)
    return scan_in_spans(step, first, (steps.times, None), span, transfer_rule)[1]


def sample(plan: Plan, problem: Problem, conditionals: Array | None, gumbel: Array) -> Array:
    """Draw a path from the posterior's `conditionals`, or from the chain alone if they are None.

    Each state is drawn by the Gumbel-max trick, with the `(T, k)` noise in `gumbel`.
    """
    steps, (rows, states) = Steps.of(problem), gumbel.shape

    def scores(t: Array, history: Array) -> Array:
        if conditionals is None:
            return steps.log_move(t).reshape(-1, states)[history] + clipped_row(gumbel, t)
        distribution = conditionals.reshape(rows, -1, states).at[t, history].get(mode="clip")
        return log(distribution) + clipped_row(gumbel, t)

    path = walk(steps, span_length(plan, rows, states, steps.order), scores) % states
    return jnp.where(steps.times < steps.length, path, -1)
