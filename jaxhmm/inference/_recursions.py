"""The recursions as primitives, with derivatives that come from the posterior.

The gradient of the log-likelihood is the posterior itself. The posterior's own derivative needs
only the conditionals q_t. So JAX never differentiates through a smoothing recursion, and all of
them share these rules, which are linear in the tangents and so serve forward and reverse mode
alike.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct
from jaxtyping import Float

from jaxhmm.inference import _bartolucci, _factored, _filter, _paths
from jaxhmm.inference._cost_model import is_worth_compiling, log_space_span
from jaxhmm.inference._filter import Filtered
from jaxhmm.inference._forward import forward_pass
from jaxhmm.inference._plan import Plan, for_platform
from jaxhmm.inference._primitive import Recursion
from jaxhmm.inference._problem import Problem
from jaxhmm.inference._rowwise import Densities, Expectations, Summand
from jaxhmm.inference._short_axes import add_all, sum_leading
from jaxhmm.inference._spans import Join, Row, TransferRule, scan_in_spans
from jaxhmm.inference._steps import Steps
from jaxhmm.inference.tuned import _filtering, _smoothing, _viterbi
from jaxhmm.inference.tuned._lane_math import over_lanes

T = TypeVar("T")
Conditionals = tuple[Float[Array, ""], Float[Array, " time *moves"]]


def _with_span(plan: Plan, problem: Problem, function: Callable[[Steps, int], T]) -> T:
    """Call a log-space recursion with the span that suits the platform, once that is known."""
    steps, (rows, states, *_) = Steps.of(problem), problem.log_emissions.shape

    def span(plan: Plan) -> int:
        return log_space_span(plan, rows, states, problem.order)

    if span(plan._replace(on_cpu=True)) == span(plan._replace(on_cpu=False)):
        return function(steps, span(plan))
    return for_platform(plan, lambda plan: function(steps, span(plan)))


def _result_like(problem: Problem, rank: int, timed: bool = False) -> Any:
    """Return the shape and dtype of a result with `rank` axes of states, after time if `timed`."""
    rows, states, *_ = problem.log_emissions.shape
    return ShapeDtypeStruct((rows,) * timed + (states,) * rank, problem.log_emissions.dtype)


def _path_like(problem: Problem, *others: object) -> ShapeDtypeStruct:
    return ShapeDtypeStruct(problem.log_emissions.shape[:1], jnp.int32)


def _conditionals(plan: Plan, problem: Problem) -> Conditionals:
    form = _bartolucci if plan.recursion == "bartolucci" else _factored
    return _with_span(plan, problem, form.conditionals)


def _conditionals_jvp(
    plan: Plan, copies: int, primals: tuple[Problem], tangents: tuple[Problem]
) -> tuple[Conditionals, Conditionals]:
    def log_weights(problem: Problem) -> tuple[Array, Array]:
        steps = Steps.of(problem)
        return jax.vmap(steps.log_weight)(steps.times), steps.offset

    log_likelihood, q = conditionals(plan, *primals)
    _, (changes, offset) = jax.jvp(log_weights, primals, tangents)
    changes = jnp.where(q == 0, 0, changes)
    first, dq = _with_span(
        plan._replace(copies=copies),
        *primals,
        lambda s, span: _tangent_of_conditionals(s, span, q, changes),
    )
    change = jnp.where(log_likelihood == -jnp.inf, 0, first.ravel()[0] + offset)
    return (log_likelihood, q), (change, dq)


def _tangent_of_conditionals(
    steps: Steps, span: int, q: Array, changes: Array
) -> tuple[Array, Array]:
    """Return the tangents of the log-likelihood and of each q_t, given those of the log weights.

    The first is the posterior expectation of the sum of `changes`, with an entry for each history
    before the first row.
    """
    end = jnp.zeros_like(q[0, 0])

    def step(later: Array, row: Row) -> tuple[Array, Array]:
        """`later` is the expected change in the log weights still to come, given a history."""
        q, change = row[1]
        total = change + later[None]
        expected = (q * total).sum(-1)
        return expected, q * (total - expected[..., None])

    # A span's transfer is affine: a matrix, and an offset that alone depends on the changes.
    def extend(transfer: tuple[Array, Array], row: Row) -> tuple[Array, Array]:
        matrix, offset = transfer
        return jax.vmap(lambda m: (row[1][0] * m[None]).sum(-1))(matrix), step(offset, row)[0]

    def times(message: Array, matrix: Array) -> Array:
        return sum_leading(jnp.expand_dims(message.ravel(), range(1, matrix.ndim)) * matrix)

    def apply(message: Array, transfer: tuple[Array, Array]) -> Array:
        return times(message, transfer[0]) + transfer[1]

    def compose(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
        return jax.vmap(times, (0, None))(first[0], second[0]), apply(first[1], second)

    def transfer_rule() -> TransferRule:
        identity = jnp.eye(end.size, dtype=end.dtype).reshape(end.size, *end.shape)
        return TransferRule((identity, end), extend, Join(apply, compose))

    return scan_in_spans(step, end, (steps.times, (q, changes)), span, transfer_rule, reverse=True)


def _expectations_like(problem: Problem, _: object, summand: Summand | None) -> Expectations:
    marginals = _result_like(problem, 1, timed=True)
    return Expectations(
        _result_like(problem, 0),
        marginals if summand is None else jax.eval_shape(Summand.of_sequence, summand, marginals),
        _result_like(problem, problem.order),
        _result_like(problem, problem.order + 1, problem.time_varying),
    )


def _expectations_jvp(plan: Plan, copies: int, primals: tuple, tangents: tuple) -> tuple:
    def through_conditionals(problem: Problem, _: object, summand: Summand | None) -> Expectations:
        total, q = conditionals(plan, problem)
        forward = partial(forward_pass, log_likelihood=total, by_time=q)
        return Expectations.of(_with_span(plan._replace(copies=copies), problem, forward), summand)

    return jax.jvp(through_conditionals, primals, tangents)


def _log_likelihood(plan: Plan, problem: Problem, densities: Densities | None) -> Array:
    return _smoothing.expectations(plan, problem, densities, Summand.nothing()).log_likelihood


def _log_likelihood_jvp(plan: Plan, _: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Differentiate the log-likelihood, whose gradient is the posterior.

    With `densities`, only their constants may have a tangent, and not their rows.
    """
    (problem, densities), (change, change_in_densities) = primals, tangents
    result = expectations(plan, problem, densities, densities and densities.score)
    emissions = change_in_densities.constants if densities else change.log_emissions
    gradients = jax.tree.leaves((result.initial, result.transition_counts, result.emissions))
    changes = jax.tree.leaves((change.log_initial, change.log_transition, emissions))
    # Where the posterior is zero the tangent may be NaN (padding) or infinite (log 0).
    pairs = zip(gradients, changes, strict=True)
    return result.log_likelihood, add_all((g * jnp.where(g == 0, 0, t)).sum() for g, t in pairs)


def _filtered(plan: Plan, lanes: Problem, rank: int) -> tuple[Filtered, Array]:
    """Filter every lane: by the fast form for much data on a CPU, and otherwise in log space."""
    (rows, states, *_), order = lanes.log_emissions.shape, lanes.order
    is_plain = 0 < order < rows and rank == 1 and lanes.log_emissions.ndim == 3
    if is_plain and plan.uses_cpu_layout and is_worth_compiling(plan, rows, states**order):
        return _filtering.filtered(plan, lanes)
    return over_lanes(partial(_filtered_in_log_space, plan, rank=rank), lanes)


def _filtered_in_log_space(plan: Plan, problem: Problem, rank: int) -> tuple[Filtered, Array]:
    return _with_span(plan, problem, lambda steps, span: _filter.run(steps, span, rank))


def _filtered_like(problem: Problem, rank: int) -> tuple[Filtered, ShapeDtypeStruct]:
    distributions = _result_like(problem, rank, timed=True)
    return Filtered(_result_like(problem, 0), distributions, distributions), _result_like(
        problem, problem.order
    )


def _filtered_jvp(plan: Plan, copies: int, primals: tuple, tangents: tuple, rank: int) -> tuple:
    run = partial(_filtered_in_log_space, plan._replace(copies=copies), rank=rank)
    return jax.jvp(run, primals, tangents)


conditionals = Recursion(
    _conditionals,
    lambda p: (_result_like(p, 0), _result_like(p, p.order + 1, timed=True)),
    _conditionals_jvp,
)
"""Returns the log-likelihood, and q(u_t | previous h states, y) for every t."""
expectations = Recursion(
    _smoothing.expectations, _expectations_like, _expectations_jvp, takes_lanes=True
)
"""`expectations(plan, problem, densities, summand)` runs the E-step.

`densities`, if given, replace `problem.log_emissions`, here and in `log_likelihood` and `viterbi`.
With a `summand`, the result holds the emission's sufficient statistics in place of the marginals.
"""
log_likelihood = Recursion(
    _log_likelihood, lambda p, _: _result_like(p, 0), _log_likelihood_jvp, takes_lanes=True
)
filtered = Recursion(_filtered, _filtered_like, _filtered_jvp, takes_lanes=True)
viterbi = Recursion(_viterbi.viterbi, _path_like, takes_lanes=True)
sample = Recursion(_paths.sample, _path_like)
