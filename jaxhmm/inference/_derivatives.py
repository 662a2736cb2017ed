"""Chooses the recursion, and gives it derivatives that come from the posterior.

The gradient of the log-likelihood is the posterior itself. The posterior's own derivative needs
only the conditionals q_t. So no recursion is ever taped, and all of them share these rules, which
are linear in the tangents and so serve forward and reverse mode alike.
"""

from collections.abc import Callable
from functools import partial, wraps
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxhmm._tracing import numpy_rules
from jaxhmm.inference import _bartolucci, _factored, _parallel
from jaxhmm.inference._forward import from_conditionals
from jaxhmm.inference._plan import Plan, for_platform
from jaxhmm.inference._problem import Posterior, Problem
from jaxhmm.inference._steps import Steps
from jaxhmm.inference.tuned import _lanes

T = TypeVar("T")
Recursion = Callable[[Plan, Problem], T]
Rule = Callable[[Plan, Problem, Problem], tuple[T, T]]
"""From a problem and its tangent, to a result and its tangent."""
Conditionals = tuple[Float[Array, ""], Float[Array, " time *moves"]]


def _differentiated_by(rule: Rule[T]) -> Callable[[Recursion[T]], Recursion[T]]:
    """`jax.custom_jvp`, with a rule that also holds for higher derivatives inside a loop.

    To hoist what is constant out of a `scan` or `map`, JAX inlines a `custom_jvp` and forgets its
    rule. It leaves one inside a `checkpoint` whole, so a second copy of the rule waits there.
    """

    def with_rule(function: Recursion[T]) -> Recursion[T]:
        custom = jax.custom_jvp(function, nondiff_argnums=(0,))
        custom.defjvp(numpy_rules()(lambda plan, x, dx: rule(plan, *x, *dx)))
        return custom

    def decorate(function: Recursion[T]) -> Recursion[T]:
        inner = with_rule(function)

        @wraps(function)
        def sheltered(plan: Plan, problem: Problem) -> T:
            return jax.checkpoint(partial(inner, plan), prevent_cse=False)(problem)

        return with_rule(sheltered)

    return decorate


def _recursion(plan: Plan, problem: Problem) -> str:
    if plan.recursion != "auto":
        return plan.recursion
    rows, states = problem.log_emissions.shape
    # An accelerator pays a kernel launch for each step of a scan.
    launch_bound = not plan.on_cpu and rows >= 4096 and 1 < states**problem.order <= 16
    return "parallel" if launch_bound else "factored"


def _conditionals_jvp(
    plan: Plan, problem: Problem, tangent: Problem
) -> tuple[Conditionals, Conditionals]:
    def log_weights(problem: Problem) -> tuple[Array, Array]:
        steps = Steps.of(problem)
        return jax.vmap(steps.log_weight)(steps.times), steps.offset

    def step(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        """`later` is the expected change in the log weights still to come, given a history."""
        q, change = row
        total = change + later[None]
        expected = (q * total).sum(-1)
        return expected, q * (total - expected[..., None])

    log_likelihood, q = conditionals(plan, problem)
    _, (changes, offset) = jax.jvp(log_weights, (problem,), (tangent,))
    changes = jnp.where(q == 0, 0, changes)
    first, dq = lax.scan(step, jnp.zeros_like(q[0, 0]), (q, changes), reverse=True)
    change = jnp.where(log_likelihood == -jnp.inf, 0, first.ravel()[0] + offset)
    return (log_likelihood, q), (change, dq)


@_differentiated_by(_conditionals_jvp)
def conditionals(plan: Plan, problem: Problem) -> Conditionals:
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


def _through_conditionals(plan: Plan, problem: Problem) -> Posterior:
    return from_conditionals(Steps.of(problem), *conditionals(plan, problem))


def _posterior_jvp(plan: Plan, problem: Problem, tangent: Problem) -> tuple[Posterior, Posterior]:
    return jax.jvp(partial(_through_conditionals, plan), (problem,), (tangent,))


@_differentiated_by(_posterior_jvp)
def posterior(plan: Plan, problem: Problem) -> Posterior:
    def smooth(plan: Plan) -> Posterior:
        if _recursion(plan, problem) != "parallel":
            return _lanes.posterior(plan, problem)
        return _parallel.posterior(Steps.of(problem))

    return smooth(plan) if plan.recursion == "parallel" else for_platform(plan, smooth)


def _log_likelihood_jvp(plan: Plan, problem: Problem, tangent: Problem) -> tuple[Array, Array]:
    result = posterior(plan, problem)
    gradients = (result.initial, result.transition_counts, result.marginals)
    # Where the posterior is zero the tangent may be NaN (padding) or infinite (log 0).
    terms = [
        (g * jnp.where(g == 0, 0, t)).sum() for g, t in zip(gradients, tangent[:3], strict=True)
    ]
    return result.log_likelihood, terms[0] + terms[1] + terms[2]


@_differentiated_by(_log_likelihood_jvp)
def log_likelihood(plan: Plan, problem: Problem) -> Float[Array, ""]:
    return posterior(plan, problem).log_likelihood
