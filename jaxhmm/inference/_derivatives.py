"""Chooses the recursion, and gives it derivatives that come from the posterior.

The gradient of the log-likelihood is the posterior itself. The posterior's own derivative needs
only the conditionals q_t. So no recursion is ever taped, and all of them share these rules, which
are linear in the tangents and so serve forward and reverse mode alike.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhmm._tracing import numpy_rules
from jaxhmm.inference import _bartolucci, _factored, _parallel
from jaxhmm.inference._forward import from_conditionals
from jaxhmm.inference._plan import Plan, for_platform
from jaxhmm.inference._problem import Posterior, Problem
from jaxhmm.inference._steps import Steps
from jaxhmm.inference.tuned import _lanes


def _recursion(plan: Plan, problem: Problem) -> str:
    if plan.recursion != "auto":
        return plan.recursion
    rows, states = problem.log_emissions.shape
    # An accelerator pays a kernel launch for each step of a scan.
    launch_bound = not plan.on_cpu and rows >= 4096 and 1 < states**problem.order <= 16
    return "parallel" if launch_bound else "factored"


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def conditionals(plan: Plan, problem: Problem) -> tuple[Array, Array]:
    """The log-likelihood, and q(u_t | previous h states, y) for every t."""
    engines = {
        "bartolucci": _bartolucci.conditionals,
        "factored": _factored.conditionals,
        "parallel": _parallel.conditionals,
    }
    steps = Steps.of(problem)
    if len({_recursion(plan._replace(on_cpu=cpu), problem) for cpu in (True, False)}) == 1:
        return engines[_recursion(plan, problem)](steps)
    return for_platform(plan, lambda plan: engines[_recursion(plan, problem)](steps))


@conditionals.defjvp
@numpy_rules()
def _conditionals_jvp(plan: Plan, primals: tuple, tangents: tuple) -> tuple:
    def log_weights(problem: Problem) -> tuple[Array, Array]:
        steps = Steps.of(problem)
        return jax.vmap(steps.log_weight)(steps.times), steps.offset

    def step(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        """`later` is the expected change in the log weights still to come, given a history."""
        q, change = row
        total = change + later[None]
        expected = (q * total).sum(-1)
        return expected, q * (total - expected[..., None])

    log_likelihood, q = conditionals(plan, *primals)
    _, (changes, offset) = jax.jvp(log_weights, primals, tangents)
    changes = jnp.where(q == 0, 0, changes)
    first, dq = lax.scan(step, jnp.zeros_like(q[0, 0]), (q, changes), reverse=True)
    change = jnp.where(log_likelihood == -jnp.inf, 0, first.ravel()[0] + offset)
    return (log_likelihood, q), (change, dq)


def _through_conditionals(plan: Plan, problem: Problem) -> Posterior:
    return from_conditionals(Steps.of(problem), *conditionals(plan, problem))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def posterior(plan: Plan, problem: Problem) -> Posterior:
    def smooth(plan: Plan) -> Posterior:
        if _recursion(plan, problem) == "factored":
            return _lanes.posterior(plan, problem)
        return _parallel.posterior(Steps.of(problem))

    if plan.recursion == "bartolucci":
        return _through_conditionals(plan, problem)
    return smooth(plan) if plan.recursion == "parallel" else for_platform(plan, smooth)


@posterior.defjvp
@numpy_rules()
def _posterior_jvp(plan: Plan, primals: tuple, tangents: tuple) -> tuple:
    return jax.jvp(partial(_through_conditionals, plan), primals, tangents)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_likelihood(plan: Plan, problem: Problem) -> Array:
    return posterior(plan, problem).log_likelihood


@log_likelihood.defjvp
@numpy_rules()
def _log_likelihood_jvp(plan: Plan, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    result = posterior(plan, *primals)
    gradients = (result.initial, result.transition_counts, result.marginals)
    # Where the posterior is zero the tangent may be NaN (padding) or infinite (log 0).
    terms = [
        (g * jnp.where(g == 0, 0, t)).sum() for g, t in zip(gradients, tangents[0][:3], strict=True)
    ]
    return result.log_likelihood, terms[0] + terms[1] + terms[2]
