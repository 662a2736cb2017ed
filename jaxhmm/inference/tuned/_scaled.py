"""The factored recursion without logarithms, for many sequences at once: the fast path.

Every array ends in an axis of *lanes*, one for each sequence (or of size 1 for a table that they
share), so that each operation is a loop over contiguous lanes that the compiler vectorises.

The backward pass carries the normalising constants c_t, rescaled by exact powers of two. The
forward pass carries a_t = posterior of the last h states / c_t.

Rescaling alone is not safe: a history that underflows now can carry the whole posterior later.
So the forward pass also proves its result. Whatever underflow took from c_t is below `tiny`, and
changes the likelihood by at most tiny * a_t. We hold a_t multiplied by GAIN, so that it overflows
long before that product matters, and add to it at each step the most that its own underflow can
have removed, so that it stays an upper bound. A lane that ends finite is therefore right to within
about T k^(2h+2) / GAIN. The caller redoes any other lane in log space.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxhmm.inference._logspace import sum_rows
from jaxhmm.inference._problem import Posterior, Problem
from jaxhmm.inference.tuned._cpu import scan_for
from jaxhmm.inference.tuned._ends import (
    Emissions,
    linear_emissions,
    log_head,
    one_row,
    with_opening,
)
from jaxhmm.inference.tuned._lane_math import (
    exponent,
    exponentiate,
    inverse_power_of_two,
    sum_leading,
    sum_newest,
    sum_oldest,
)
from jaxhmm.inference.tuned._tally import Tally, tally_for


class _Factors(NamedTuple):
    """The problem out of log space, with the largest entry of each factor made 1."""

    head: Float[Array, "*history lanes"]
    """The initial law times the first h emissions."""
    transition: Float[Array, "..."]
    emissions: Emissions
    live: Bool[Array, " steps #lanes"]
    head_shift: Float[Array, " lanes"]
    shifts: Float[Array, "steps lanes"]

    @property
    def order(self) -> int:
        return self.head.ndim - 1

    @property
    def time_varying(self) -> bool:
        return self.transition.ndim == self.order + 3

    @property
    def rows(self) -> tuple:
        """What a scan steps through."""
        return self.transition if self.time_varying else None, self.emissions

    def at(self, row: tuple) -> tuple[Array, Float[Array, "state lanes"]]:
        table, emission = row
        return self.transition if table is None else table, one_row(emission)


def posterior(problem: Problem, on_cpu: bool) -> tuple[Posterior, Bool[Array, " lanes"]]:
    """Smooth every lane of a problem of order 1 or more, and say which lanes are proved right."""
    (rows, states, _), dtype = problem.log_emissions.shape, problem.log_emissions.dtype
    order, observed = problem.order - 1, jnp.arange(rows)[:, None] < problem.length
    scan = scan_for(on_cpu, states, rows - order)
    factors = _factors(problem, observed, on_cpu)

    first, messages, scales = _backward(factors, scan)
    likelihood = sum_leading(factors.head * first, order)
    shifts = jnp.where(factors.live, factors.shifts - exponent(scales) * math.log(2), 0)
    log_likelihood = jnp.log(likelihood) + factors.head_shift + sum_rows(shifts)

    gain, leak = 2.0 ** (3 * jnp.finfo(dtype).maxexp // 4), 32.0 * states ** (order + 1)
    tally = tally_for(factors.transition, factors.time_varying, rows, gain, on_cpu)
    start = factors.head * (gain / likelihood) + leak
    last, marginals, counts = _forward(factors, scan, tally, start, leak, messages, scales)

    residue = 2 * leak * rows * states**order  # What the leak alone can have put there is a zero.
    proved = jnp.isfinite(log_likelihood) & jnp.isfinite(last).all(range(order))
    proved &= residue * rows / gain < jnp.finfo(dtype).eps
    if not factors.time_varying:
        proved &= jnp.isfinite(counts).all(range(order + 1))
    marginals = jnp.where(marginals > residue, marginals * (1 / gain), 0)
    counts = jnp.where(counts > residue * rows, counts * (1 / gain), 0)
    if factors.time_varying:
        counts = jnp.pad(counts, [(order, 0)] + [(0, 0)] * (order + 2))
    initial = factors.head * first / likelihood
    marginals = with_opening(initial, marginals, observed)
    return Posterior(log_likelihood, marginals, initial, counts), proved


def _factors(problem: Problem, observed: Bool[Array, " time #lanes"], on_cpu: bool) -> _Factors:
    _, log_transition, log_emissions, _ = problem
    order = problem.order - 1
    history, live = tuple(range(order)), observed[order:]
    if log_transition.ndim == order + 3:
        mask = jnp.expand_dims(live, range(1, order + 2))
        log_transition = jnp.where(mask, log_transition[order:], 0)
    head, head_shift = exponentiate(log_head(problem, observed), history)
    transition, move_shift = exponentiate(log_transition, tuple(range(-order - 2, -1)))
    emissions, shift = linear_emissions(
        jnp.where(live[:, None], log_emissions[order:], -jnp.inf), on_cpu
    )
    return _Factors(head, transition, emissions, live, head_shift, shift + move_shift)


def _backward(
    factors: _Factors, scan: Callable
) -> tuple[
    Float[Array, "*history lanes"],
    Float[Array, "steps *history lanes"],
    Float[Array, "steps lanes"],
]:
    """c at the start; and for each step, c after it and the power of two that rescaled it."""

    def retreat(c: Array, row: tuple) -> tuple:
        (table, emission), is_live = factors.at(row[0]), row[1]
        scale = inverse_power_of_two(sum_leading(c, factors.order))
        return jnp.where(is_live, sum_newest(table, c * (emission * scale)), 1), (c, scale)

    end = jnp.ones_like(factors.head)
    first, (messages, scales) = scan(retreat, end, (factors.rows, factors.live), reverse=True)
    return first, messages, scales


def _forward(
    factors: _Factors,
    scan: Callable,
    tally: Tally,
    start: Float[Array, "*history lanes"],
    leak: float,
    messages: Float[Array, "steps *history lanes"],
    scales: Float[Array, "steps lanes"],
) -> tuple[Float[Array, "*history lanes"], Float[Array, "steps state lanes"], Array]:
    """a at the end, the marginals and the counts of moves, all times GAIN."""

    def advance(carry: tuple, row: tuple) -> tuple:
        (a, running), (table, emission), (scale, c) = carry, factors.at(row[0]), row[1:]
        before = a * scale
        after = sum_oldest(table, before) * emission + leak
        running, kept = tally.step(running, before, table, emission * c)
        return (after, running), (sum_leading(after * c, factors.order - 1), kept)

    rows = factors.rows, scales, messages
    (last, running), (marginals, kept) = scan(advance, (start, tally.start(start)), rows)
    return last, marginals, tally.counts(running, kept, marginals)
