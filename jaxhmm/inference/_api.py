"""The public functions: each checks its inputs, then calls a compiled recursion."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxhmm._arguments import check_rows
from jaxhmm._tracing import constant, transformable
from jaxhmm.inference import _derivatives, _filter, _paths
from jaxhmm.inference._filter import Filtered
from jaxhmm.inference._logspace import log
from jaxhmm.inference._memory import folded
from jaxhmm.inference._plan import Plan, for_platform
from jaxhmm.inference._problem import Posterior, Problem, prepare
from jaxhmm.inference._steps import Steps
from jaxhmm.inference.tuned._cpu import scan_for

_log_likelihood = jax.jit(_derivatives.log_likelihood, static_argnums=0)
_posterior = jax.jit(_derivatives.posterior, static_argnums=0)
_conditionals = jax.jit(_derivatives.conditionals, static_argnums=0)
_folded = jax.jit(folded)


@partial(jax.jit, static_argnums=1)
def _filtered(problem: Problem, rank: int = 1) -> tuple[Filtered, Array]:
    return _filter.run(Steps.of(problem), rank)


def _prepared(*arguments: Any) -> Problem:
    problem = prepare(*arguments)
    return problem if problem.log_emissions.ndim == 2 else _folded(problem)


@partial(jax.jit, static_argnums=0)
def _viterbi(plan: Plan, problem: Problem) -> Array:
    steps, (rows, states) = Steps.of(constant(problem)), problem.log_emissions.shape
    return for_platform(
        plan, lambda p: _paths.viterbi(steps, scan_for(bool(p.on_cpu), states, rows))
    )


@transformable
def log_likelihood(
    log_initial: ArrayLike,
    log_transition: ArrayLike,
    log_emissions: ArrayLike,
    *,
    length: ArrayLike | None = None,
    recursion: str | Plan = "auto",
) -> Array:
    """The log-likelihood of one sequence: -inf, with a zero gradient, for impossible data."""
    plan = Plan.of(recursion)
    problem = _prepared(log_initial, log_transition, log_emissions, length, plan)
    return _log_likelihood(plan, problem)


@transformable
def smooth(
    log_initial: ArrayLike,
    log_transition: ArrayLike,
    log_emissions: ArrayLike,
    *,
    length: ArrayLike | None = None,
    recursion: str | Plan = "auto",
) -> Posterior:
    """The posterior given all the data. Local decoding is `marginals.argmax(-1)`."""
    plan = Plan.of(recursion)
    problem = _prepared(log_initial, log_transition, log_emissions, length, plan)
    result, rows = _posterior(plan, problem), len(jnp.asarray(log_emissions))
    counts = result.transition_counts[:rows] if problem.time_varying else result.transition_counts
    if counts.ndim > jnp.asarray(log_transition).ndim:
        counts = counts.sum(0)
    return result._replace(marginals=result.marginals[:rows], transition_counts=counts)


@transformable
def posterior_transitions(
    log_initial: ArrayLike,
    log_transition: ArrayLike,
    log_emissions: ArrayLike,
    *,
    length: ArrayLike | None = None,
    recursion: str | Plan = "auto",
) -> Array:
    """The paper's q(u_t | previous h states, y), with shape `(T,) + (k,)*(h+1)`.

    Before time h the table is constant along the axes of states that do not exist. Padding is
    zero, and so is the row of a history from which the remaining data are impossible.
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
    """The law of each state given no later data."""
    result, _ = _filtered(
        prepare(log_initial, log_transition, log_emissions, length, Plan.of(recursion))
    )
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
    """The likeliest path, `(T,)`: -1 on padding, and throughout for impossible data."""
    plan = Plan.of(recursion)
    problem = _prepared(log_initial, log_transition, log_emissions, length, plan)
    return _viterbi(plan, problem)[: len(jnp.asarray(log_emissions))]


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
    """A path from the posterior, `(T,)`, or `(draws, T)` of them. -1 is as in `viterbi`."""
    plan = Plan.of(recursion)
    problem = _prepared(log_initial, log_transition, log_emissions, length, plan)
    check_rows(draws=draws, steps=len(problem.log_emissions))
    return _sample_paths(plan, draws, key, problem)[..., : len(jnp.asarray(log_emissions))]


@partial(jax.jit, static_argnums=(0, 1))
def _sample_paths(plan: Plan, draws: int | None, key: Array, problem: Problem) -> Array:
    total, q = _derivatives.conditionals(plan, problem)

    def draw(key: Array) -> Array:
        return _paths.sample(key, Steps.of(problem), lambda t: log(q[t]), total > -jnp.inf)

    return draw(key) if draws is None else jax.vmap(draw)(jax.random.split(key, draws))


@transformable
def simulate(
    key: Array, log_initial: ArrayLike, log_transition: ArrayLike, steps: int | None = None
) -> Array:
    """A path of `steps` states from the chain alone. Time-varying transitions give the default."""
    transition = jnp.asarray(log_transition)
    if steps is None and transition.ndim != jnp.asarray(log_initial).ndim + 2:
        raise ValueError("steps is needed unless log_transition has a row for each time")
    rows = len(transition) if steps is None else steps
    check_rows(steps=rows)
    flat = jnp.zeros((rows, transition.shape[-1]), transition.dtype)
    return _simulate(key, prepare(log_initial, transition, flat, None, Plan()))[:rows]


@jax.jit
def _simulate(key: Array, problem: Problem) -> Array:
    steps = Steps.of(problem)
    return _paths.sample(key, steps, steps.log_move, jnp.bool_(True))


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
    """The law of each of the next states, `(steps, k)`: the weights of the observation's mixture.

    By default this averages over the posterior of the last h states. `plug_in=True` takes their
    local decoding as known, as the paper does, or their Viterbi decoding if that combination is
    impossible. Time-varying transitions need `T + steps` rows.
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


def filter_windows(problem: Problem, rank: int) -> tuple[Filtered, Array]:
    """Laws of the last `rank` states at each time, and the log of that of the last h at the end."""
    return _filtered(problem, rank)


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def predict_windows(plan: Plan, steps: int, plug_in: bool, rank: int, problem: Problem) -> Array:
    """The law of the last `rank` states, at each of the steps after `length`."""
    (rows, *_, states), length = problem.log_emissions.shape, problem.length
    times = jnp.expand_dims(jnp.arange(rows), range(1, problem.log_emissions.ndim))

    def ahead(log_emissions: Array) -> Array:
        seen = jnp.where(times < length, log_emissions, 0)
        result, _ = _filtered(problem._replace(log_emissions=seen, length=length + steps), rank)
        return jax.lax.dynamic_slice_in_dim(result.marginals, length, steps)

    def given(path: Array) -> Array:
        ruled_out = (times >= length - problem.order) & (
            jnp.arange(states) != path.reshape(times.shape)
        )
        return ahead(jnp.where(ruled_out, -jnp.inf, problem.log_emissions))

    if not plug_in:
        return ahead(problem.log_emissions)
    local = given(_posterior(plan, folded(problem)).marginals.argmax(-1))
    return jnp.where(local.any(), local, given(_viterbi(plan, folded(problem))))
