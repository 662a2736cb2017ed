"""Chooses the recursion, and gives it derivatives that come from the posterior.

The gradient of the log-likelihood is the posterior itself. The posterior's own derivative needs
only the conditionals q_t. So no recursion is ever taped, and all of them share these rules, which
are linear in the tangents and so serve forward and reverse mode alike.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhmm.inference import _bartolucci, _factored, _lanes, _parallel
from jaxhmm.inference._cpu import on_cpu
from jaxhmm.inference._forward import from_conditionals
from jaxhmm.inference._problem import UNGUARDED, Posterior, Problem
from jaxhmm.inference._steps import Steps


def _resolve(recursion: str, problem: Problem) -> str:
    if recursion != "auto":
        return recursion
    rows, states = problem.log_emissions.shape
    # An accelerator pays a kernel launch for each step of a scan.
    launch_bound = not on_cpu() and rows >= 4096 and 1 < states**problem.order <= 16
    return "parallel" if launch_bound else "factored"


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def conditionals(recursion: str, problem: Problem) -> tuple[Array, Array]:
    """The log-likelihood, and q(u_t | previous h states, y) for every t."""
    engines = {
        "bartolucci": _bartolucci.conditionals,
        "factored": _factored.conditionals,
        "parallel": _parallel.conditionals,
    }
    return engines[_resolve(recursion, problem)](Steps.of(problem))


@conditionals.defjvp
def _conditionals_jvp(recursion: str, primals: tuple, tangents: tuple) -> tuple:
    def log_weights(problem: Problem) -> tuple[Array, Array]:
        steps = Steps.of(problem)
        return jax.vmap(steps.log_weight)(steps.times), steps.offset

    def step(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        """`later` is the expected change in the log weights still to come, given a history."""
        q, change = row
        total = change + later[None]
        expected = (q * total).sum(-1)
        return expected, q * (total - expected[..., None])

    log_likelihood, q = conditionals(recursion, *primals)
    _, (changes, offset) = jax.jvp(log_weights, primals, tangents)
    changes = jnp.where(q == 0, 0, changes)
    first, dq = lax.scan(step, jnp.zeros_like(q[0, 0]), (q, changes), reverse=True)
    change = jnp.where(log_likelihood == -jnp.inf, 0, first.ravel()[0] + offset)
    return (log_likelihood, q), (change, dq)


def _through_conditionals(recursion: str, problem: Problem) -> Posterior:
    return from_conditionals(Steps.of(problem), *conditionals(recursion, problem))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def posterior(recursion: str, problem: Problem) -> Posterior:
    recursion = _resolve(recursion, problem)
    if recursion in ("factored", UNGUARDED):
        return _lanes.posterior(problem, guarded=recursion != UNGUARDED)
    if recursion == "parallel":
        return _parallel.posterior(Steps.of(problem))
    return _through_conditionals(recursion, problem)


@posterior.defjvp
def _posterior_jvp(recursion: str, primals: tuple, tangents: tuple) -> tuple:
    return jax.jvp(partial(_through_conditionals, recursion), primals, tangents)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_likelihood(recursion: str, problem: Problem) -> Array:
    return posterior(recursion, problem).log_likelihood


@log_likelihood.defjvp
def _log_likelihood_jvp(recursion: str, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    result = posterior(recursion, *primals)
    gradients = (result.initial, result.transition_counts, result.marginals)
    # Where the posterior is zero the tangent may be NaN (padding) or infinite (log 0).
    terms = [
        (g * jnp.where(g == 0, 0, t)).sum() for g, t in zip(gradients, tangents[0][:3], strict=True)
    ]
    return result.log_likelihood, terms[0] + terms[1] + terms[2]
