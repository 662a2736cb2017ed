"""Theorem 1 of the paper, exact for any input. `tuned/_ratio.py` is its fast form.

The theorem divides by probabilities, so it needs them positive. Read each zero as an epsilon and
carry every number as its leading term, coefficient x epsilon^power. Nothing is ever subtracted,
so leading terms are exact, and a result whose power is positive is exactly zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhmm.inference._forward import forward_pass
from jaxhmm.inference._logspace import logsumexp, neginf_to_zero, sum_rows
from jaxhmm.inference._paths import walk
from jaxhmm.inference._problem import Posterior
from jaxhmm.inference._spans import Row, Semiring, TransferRule, cut_rows, uncut
from jaxhmm.inference._steps import Steps, clipped_row

_ZERO_POWER = 64
"""The power of epsilon that stands for a true zero.

A mask such as -1e30 stands for the first power. As a plain logarithm it would swallow the digits of
whatever is added to it.
"""
_ABSENT_POWER = 2**28
"""The power of a term that is not there at all, as off the diagonal of an identity matrix."""


class Term(NamedTuple):
    """An array of leading terms, each of which stands for exp(log) x epsilon^power."""

    power: Array
    log: Array

    @classmethod
    def weight(cls, steps: Steps, t: Array) -> "Term":
        """Return the weights at time t, with zeros and masks read as powers of epsilon."""
        log_x = steps.log_weight(t)
        # A density far out in its tail is no mask, so emissions must be far lower to count as one.
        masked = (steps.log_prior(t) < -1 / (64 * jnp.finfo(log_x.dtype).eps)) | (log_x < -1e20)
        power = jnp.where(log_x == -jnp.inf, _ZERO_POWER, masked).astype(jnp.int32)
        return cls(power, jnp.where(masked, 0, log_x))

    def times(self, other: "Term") -> "Term":
        return Term(self.power + other.power, self.log + other.log)

    def inverse(self) -> "Term":
        return Term(-self.power, -self.log)

    def sum(self, axis: int) -> "Term":
        """Sum over one axis, which is kept."""
        power = self.power.min(axis, keepdims=True)
        leading = jnp.where(self.power == power, self.log, -jnp.inf)
        return Term(power, jnp.expand_dims(logsumexp(leading, axis), axis))

    def reshape(self, *shape: int) -> "Term":
        return Term(self.power.reshape(shape), self.log.reshape(shape))

    def aligned(self, lag: int, order: int) -> "Term":
        """Align a table for time t + lag so that it broadcasts over the axes u_{t-h} .. u_{t+h}."""
        return self.reshape(*(1,) * lag, *self.log.shape, *(1,) * (order - lag))


def conditionals(steps: Steps, span: int) -> tuple[Array, Array]:
    """Return the log-likelihood, and q(u_t | previous h states, y) for every t."""
    order = steps.order

    def step(carry: tuple, t: Array) -> tuple[tuple, Array]:
        # `later` is q_{t+1} .. q_{t+h}. `viable` marks histories that can explain the later data.
        later, viable = carry
        log_weight = steps.log_weight(t)

        # The full conditional of u_t, given the h states on each side of it. The later emissions
        # cancel; they are here so that every step reads a zero as the same epsilon.
        q = Term.weight(steps, t).aligned(0, order)
        for lag in range(1, order + 1):
            q = q.times(Term.weight(steps, t + lag).aligned(lag, order))
        q = q.times(q.sum(order).inverse())

        # Theorem 1 removes the later states, the furthest first.
        for lag in range(order, 0, -1):
            ratio = later[lag - 1].aligned(lag, order).times(q.inverse())
            q = ratio.sum(order + lag).inverse()

        q = q.reshape(*log_weight.shape)
        possible = (log_weight != -jnp.inf) & viable[None]
        log_q = jnp.where(possible & (q.power == 0), q.log, -jnp.inf)
        return ((q, *later)[:order], possible.any(-1)), log_q

    def backward(carry: tuple, times: Array) -> Array:
        return lax.scan(step, carry, times, reverse=True)[1]

    if span >= len(steps.times):
        flat = steps.zeros(order + 1)
        uniform = Term(flat.astype(jnp.int32), flat - jnp.log(flat.shape[-1]).astype(flat.dtype))
        log_q = backward(((uniform,) * order, steps.zeros(order) == 0), steps.times)
    else:
        times, _ = cut_rows((steps.times, None), span)
        log_q = uncut(
            jax.vmap(backward)(_carry_at_span_ends(steps, times), times), len(steps.times)
        )
    return _log_likelihood_along_path(steps, span, log_q), jnp.exp(log_q)


def posterior(steps: Steps, span: int) -> Posterior:
    return forward_pass(steps, span, *conditionals(steps, span))


def _identity(message: Term) -> Term:
    diagonal = jnp.eye(len(message.log), dtype=bool)
    power = jnp.where(diagonal, 0, _ABSENT_POWER).astype(jnp.int32)
    return Term(power, jnp.zeros_like(diagonal, message.log.dtype))


_LEADING_TERMS = Semiring(
    _identity,
    lambda message, matrix: message.reshape(-1, 1).times(matrix).sum(0).reshape(-1),
    lambda x, axes: x._replace(log=x.log - x.reshape(-1).sum(0).log[0]),
)


def _carry_at_span_ends(steps: Steps, times: Array) -> tuple[tuple[Term, ...], Array]:
    """Return the backward scan's carry at the end of each span: h later q's, and viable histories.

    Both come from the backward message c of the factored form. That message is joined across spans
    that are shifted h rows later, and then taken back through those h rows.
    """
    window = steps.zeros(steps.order)

    def weigh(c: Term, t: Array) -> Term:
        return Term.weight(steps, t).times(c.reshape(1, *window.shape))

    def retreat(c: Term, row: Row) -> Term:
        return weigh(c, row[0]).sum(-1).reshape(*window.shape)

    def next_conditionals(c: Term, last: Array) -> tuple[tuple[Term, ...], Array]:
        later: tuple[Term, ...] = ()
        for lag in range(steps.order, 0, -1):
            weights = weigh(c, last + lag)
            later = (weights.times(weights.sum(-1).inverse()), *later)
            c = retreat(c, (last + lag, None))
        return later, c.power < _ZERO_POWER

    end = Term(window.astype(jnp.int32), window)
    transfer_rule = TransferRule.linear(_LEADING_TERMS, retreat, end)
    messages = transfer_rule.entering(end, (times + steps.order, None), reverse=True)
    return jax.vmap(next_conditionals)(messages, times[:, -1])


def _log_likelihood_along_path(steps: Steps, span: int, log_q: Array) -> Array:
    """Return the log-likelihood as log f(u, y) - log q(u | y), which holds for any possible u.

    The path used always takes the likeliest next state, so each factor of q is at least 1/k. A path
    fixed beforehand might be impossible.
    """

    def term(t: Array, table: Array, move: Array) -> Array:
        log_weight, taken = steps.log_weight(t).ravel()[move], table.ravel()[move]
        ratio = jnp.where(taken == -jnp.inf, -jnp.inf, log_weight - neginf_to_zero(taken))
        return jnp.where(steps.is_live(t), ratio, 0)

    by_history = log_q.reshape(len(log_q), -1, log_q.shape[-1])
    moves = walk(steps, span, lambda t, history: clipped_row(by_history, t)[history])
    return sum_rows(jax.vmap(term)(steps.times, log_q, moves)) + steps.offset
