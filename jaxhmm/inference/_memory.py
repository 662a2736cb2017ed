"""Rewrites a problem whose emissions depend on earlier states, or a chain at a higher order."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxhmm.inference._logspace import max_shift
from jaxhmm.inference._plan import Plan
from jaxhmm.inference._problem import Problem, prepare


def fold_emissions(problem: Problem) -> Problem:
    """Move emissions that depend on earlier states into the initial and transition tables.

    Every path keeps its likelihood. Each row's largest entry stays behind as the emission of every
    state, so that a huge density does not round away the digits of the transitions. A problem whose
    emissions are already `(T, k)` is returned unchanged.
    """
    initial, moves, emissions, length = problem
    if emissions.ndim == 2:
        return problem
    order, (rows, *_, states), axes = (
        problem.order,
        emissions.shape,
        tuple(range(1, emissions.ndim)),
    )
    emissions = jnp.where(jnp.expand_dims(jnp.arange(rows) < length, axes), emissions, 0)
    shift = max_shift(emissions, axes)
    emissions = jnp.expand_dims(emissions - shift, range(1, order + 3 - emissions.ndim))
    for t in range(order):
        initial = initial + jnp.expand_dims(emissions[t][(0,) * (order - t)], range(t + 1, order))
    moves = (moves if problem.time_varying else moves[None]) + emissions
    return Problem(initial, moves, jnp.broadcast_to(shift.reshape(rows, 1), (rows, states)), length)


def raise_order(
    initial: Float[Array, "*history #lanes"], moves: Float[Array, "..."], order: int
) -> tuple[Array, Array]:
    """Rewrite a chain's log initial and transition tables as the same chain of higher `order`.

    Both arrays end in an axis of lanes. A chain that already has at least that order is unchanged.
    """
    own, states = initial.ndim - 1, moves.shape[-2]
    if order <= own:
        return initial, moves
    is_varying = moves.ndim == own + 3
    for t in range(own, order):
        table = moves[min(t, len(moves) - 1)] if is_varying else moves
        initial = initial[..., None, :] + jnp.where(jnp.isnan(table), -jnp.log(states), table)
    shape = (*moves.shape[:is_varying], *[states] * (order + 1), moves.shape[-1])
    return initial, jnp.broadcast_to(
        jnp.expand_dims(moves, range(is_varying, is_varying + order - own)), shape
    )


def fold_emission_arrays(
    initial: Array, moves: Array, emissions: Array, length: Array
) -> tuple[Array, ...]:
    """Apply `fold_emissions` to plain arrays. The results keep the original number of rows."""
    problem, rows = (
        fold_emissions(prepare(initial, moves, emissions, length, Plan())),
        len(emissions),
    )
    return problem.log_initial, problem.log_transition[:rows], problem.log_emissions[:rows]
