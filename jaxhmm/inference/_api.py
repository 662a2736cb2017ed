"""The public functions: each checks its inputs, then calls a compiled recursion."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhmm._arguments import check_rows
from jaxhmm._tracing import constant, is_staging, transformable
from jaxhmm.inference import _recursions
from jaxhmm.inference._filter import Filtered
from jaxhmm.inference._memory import fold_emissions
from jaxhmm.inference._plan import Plan
from jaxhmm.inference._problem import Posterior, Problem, prepare
from jaxhmm.inference._rowwise import Densities, Expectations, Summand

T = TypeVar("T")

_log_likelihood = jax.jit(_recursions.log_likelihood, static_argnums=0)
_expectations = jax.jit(_recursions.expectations, static_argnums=0)
_conditionals = jax.jit(_recursions.conditionals, static_argnums=0)
filter_windows = jax.jit(_recursions.filtered, static_argnums=0, static_argnames="rank")
"""Returns the filtered and predicted joint distributions of the last `rank` states at each time.

The second result is the filtered log distribution of the last h states at the sequence's end.
"""
_fold_emissions = jax.jit(fold_emissions)


def _prepared(*arguments: Any) -> Problem:
    """Check the arguments, and fold emissions that depend on earlier states into the chain."""
    problem = prepare(*arguments)
    return problem if problem.log_emissions.ndim == 2 else _fold_emissions(problem)


def _table_and_densities(log_emissions: ArrayLike | Densities) -> tuple[Array, Densities | None]:
    """Return the table of log emissions, and the `Densities` behind it if there are any.

    A model may pass `Densities` in place of a table, if they have at least h rows. The compiled
    program then computes the table only if something reads it.
    """
    if isinstance(log_emissions, Densities):
        return log_emissions.of_sequence(), log_emissions
    return jnp.asarray(log_emissions), None


def with_fallback_if_needed(plan: Plan, run: Callable[[Plan], T]) -> T:
    """Call `run` without the log-space fallback, and again with it if the result is NaN.

    The first result of `run` must be a log-likelihood. Most calls thus never compile the fallback.
    The first attempt is made only where its result can be read at no cost: on a CPU, outside any
    transformation.
    """
    if plan.guarded and plan.on_cpu and not is_staging():
        result = run(plan._replace(guarded=False))
        if not np.isnan(jax.tree.leaves(result)[0]).any():
            return result
    return run(plan)


@partial(jax.jit, static_argnums=0)
def _viterbi(plan: Plan, problem: Problem, densities: Densities | None = None) -> Array:
    return _recursions.viterbi(plan, *constant((problem, densities)))


@transformable
def log_likelihood(
    log_initial: ArrayLike,
    log_transition: ArrayLike,
    log_emissions: ArrayLike,
    *,
    length: ArrayLike | None = None,
    recursion: str | Plan = "auto",
) -> Array:
    """Return the log-likelihood of one sequence. Impossible data give -inf and a zero gradient."""
    plan, (table, densities) = Plan.of(recursion), _table_and_densities(log_emissions)
    problem = _prepared(log_initial, log_transition, table, length, plan)
    return with_fallback_if_needed(plan, lambda plan: _log_likelihood(plan, problem, densities))


@transformable
def smooth(
    log_initial: ArrayLike,
    log_transition: ArrayLike,
    log_emissions: ArrayLike,
    *,
    length: ArrayLike | None = None,
    recursion: str | Plan = "auto",
) -> Posterior:
    """Return the posterior of the states given all the data, as forward-backward does.

    Local decoding is `marginals.argmax(-1)`.
    """
    plan, (table, densities) = Plan.of(recursion), _table_and_densities(log_emissions)
    problem, rows = _prepared(log_initial, log_transition, table, length, plan), len(table)
    found = with_fallback_if_needed(
        plan, lambda plan: _expectations(plan, problem, densities, None)
    )
    result = Posterior(*found)
    counts = result.transition_counts[:rows] if problem.time_varying else result.transition_counts
    if counts.ndim > jnp.asarray(log_transition).ndim:
        counts = counts.sum(0)
    return result._replace(marginals=result.marginals[:rows], transition_counts=counts)


def expectations(
    log_initial: Array,
    log_transition: Array,
    log_emissions: Array | Densities,
    length: Array,
    summand: Summand | None,
    plan: Plan,
) -> Expectations:
    """Run the E-step for one sequence, which must have at least h rows.

    The result is that of `smooth`, except that with a `summand` the emission's sufficient
    statistics take the place of the marginals.
    """
    table, densities = _table_and_densities(log_emissions)
    problem = prepare(log_initial, log_transition, table, length, plan)
    return _expectations(plan, problem, densities, summand)


@transformable
def posterior_transitions(
    log_initial: ArrayLike,
    log_transition: ArrayLike,
    log_emissions: ArrayLike,
    *,
    length: ArrayLike | None = None,
    recursion: str | Plan = "auto",
) -> Array:
    """Return the paper's q(u_t | previous h states, y), with shape `(T,) + (k,)*(h+1)`.

    Before time h the table is constant along the axes of states that do not exist. Padding is zero,
    and so is the row of a history from which the remaining data are impossible.
    """
    plan = Plan.of(recursion)
    problem = _prepared(log_initial, log_transition, log_emissions, length, plan)
    q = _conditionals(plan, problem)[1][: len(jnp.asarray(log_emissions))]
    observed = jnp.arange(len(q)) < problem.length
    return jnp.where(jnp.expand_dims(observed, range(1, q.ndim)), q, 0)


@transformable
def filter(
    log_initial: ArrayLike,
    log_transition: ArrayLike,
    log_emissions: ArrayLike,
    *,
    length: ArrayLike | None = None,
    recursion: str | Plan = "auto",
) -> Filtered:
    """Return each state's distribution given the data up to its time, and given those before."""
    plan = Plan.of(recursion)
    problem = prepare(log_initial, log_transition, log_emissions, length, plan)
    result, _ = filter_windows(plan, problem, rank=1)
    rows = len(jnp.asarray(log_emissions))
    return Filtered(result.log_likelihood, result.marginals[:rows], result.predicted[:rows])


@transformable
def viterbi(
    log_initial: ArrayLike,
    log_transition: ArrayLike,
    log_emissions: ArrayLike,
    *,
    length: ArrayLike | None = None,
    recursion: str | Plan = "auto",
) -> Array:
    """Return the likeliest path, `(T,)`: -1 on padding, and throughout for impossible data."""
    plan, (table, densities) = Plan.of(recursion), _table_and_densities(log_emissions)
    problem = _prepared(log_initial, log_transition, table, length, plan)
    return _viterbi(plan, problem, densities)[: len(table)]


@transformable
def sample_paths(
    key: Array,
    log_initial: ArrayLike,
    log_transition: ArrayLike,
    log_emissions: ArrayLike,
    *,
    draws: int | None = None,
    length: ArrayLike | None = None,
    recursion: str | Plan = "auto",
) -> Array:
    """Draw one path from the posterior, with shape `(T,)`, or several, with shape `(draws, T)`.

    A path is -1 on padding, and throughout for impossible data.
    """
    plan = Plan.of(recursion)
    problem = _prepared(log_initial, log_transition, log_emissions, length, plan)
    check_rows(draws=draws, steps=len(problem.log_emissions))
    return _sample_paths(plan, draws, key, problem)[..., : len(jnp.asarray(log_emissions))]


@partial(jax.jit, static_argnums=(0, 1))
def _sample_paths(plan: Plan, draws: int | None, key: Array, problem: Problem) -> Array:
    total, q = _recursions.conditionals(plan, constant(problem))

    def draw(key: Array) -> Array:
        return jnp.where(total > -jnp.inf, _draw_path(plan, key, problem, q), -1)

    return draw(key) if draws is None else jax.vmap(draw)(jax.random.split(key, draws))


@transformable
def simulate(
    key: Array, log_initial: ArrayLike, log_transition: ArrayLike, steps: int | None = None
) -> Array:
    """Draw a path of `steps` states from the chain alone, with no data.

    If the transitions vary with time, `steps` defaults to their number of rows.
    """
    transition = jnp.asarray(log_transition)
    if steps is None and transition.ndim != jnp.asarray(log_initial).ndim + 2:
        raise ValueError("steps is needed unless log_transition has a row for each time")
    rows = len(transition) if steps is None else steps
    check_rows(steps=rows)
    flat = jnp.zeros((rows, transition.shape[-1]), transition.dtype)
    return _draw_path(Plan(), key, prepare(log_initial, transition, flat, None, Plan()))[:rows]


@partial(jax.jit, static_argnums=0)
def _draw_path(plan: Plan, key: Array, problem: Problem, q: Array | None = None) -> Array:
    gumbel = jax.random.gumbel(key, problem.log_emissions.shape, problem.log_emissions.dtype)
    return _recursions.sample(plan, constant(problem), q, gumbel)


@transformable
def predict(
    log_initial: ArrayLike,
    log_transition: ArrayLike,
    log_emissions: ArrayLike,
    steps: int = 1,
    *,
    plug_in: bool = False,
    length: ArrayLike | None = None,
    recursion: str | Plan = "auto",
) -> Array:
    """Return the distribution of each of the next `steps` states, with shape `(steps, k)`.

    These are the mixture weights of the future observations. By default the forecast averages over
    the posterior of the last h states. `plug_in=True` takes their local decoding as known, as the
    paper does, or their Viterbi decoding if that combination is impossible. Time-varying
    transitions need `T + steps` rows.
    """
    if steps < 1:
        raise ValueError(f"steps must be at least 1, not {steps}")
    check_rows(steps=steps)
    emissions = jnp.asarray(log_emissions)
    if emissions.ndim >= 2:
        length = len(emissions) if length is None else length
        emissions = jnp.pad(emissions, [(0, steps)] + [(0, 0)] * (emissions.ndim - 1))
    plan = Plan.of(recursion)
    problem = prepare(log_initial, log_transition, emissions, length, plan)
    return predict_windows(plan, steps, plug_in, 1, problem)


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def predict_windows(plan: Plan, steps: int, plug_in: bool, rank: int, problem: Problem) -> Array:
    """Return the joint distribution of the last `rank` states at the next `steps` times."""
    (rows, *_, states), length = problem.log_emissions.shape, problem.length
    times = jnp.expand_dims(jnp.arange(rows), range(1, problem.log_emissions.ndim))

    def forecast(log_emissions: Array) -> Array:
        seen = jnp.where(times < length, log_emissions, 0)
        longer = problem._replace(log_emissions=seen, length=length + steps)
        result, _ = filter_windows(plan, longer, rank=rank)
        return jax.lax.dynamic_slice_in_dim(result.marginals, length, steps)

    def forecast_given_path(path: Array) -> Array:
        ruled_out = (times >= length - problem.order) & (
            jnp.arange(states) != path.reshape(times.shape)
        )
        return forecast(jnp.where(ruled_out, -jnp.inf, problem.log_emissions))

    if not plug_in:
        return forecast(problem.log_emissions)
    local = forecast_given_path(
        _expectations(plan, fold_emissions(problem), None, None).emissions.argmax(-1)
    )
    return jnp.where(
        local.any(), local, forecast_given_path(_viterbi(plan, fold_emissions(problem)))
    )
