"""Theorem 1 of the paper, exact for any input. `tuned/_ratio.py` is its fast form.

The theorem divides by probabilities, so it needs them positive. Read each zero as an epsilon and
carry every number as its leading term, coefficient x epsilon^power. Nothing is ever subtracted,
so leading terms are exact, and a result whose power is positive is exactly zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhmm.inference._forward import from_conditionals
from jaxhmm.inference._logspace import logsumexp, or_zero, sum_rows
from jaxhmm.inference._problem import Posterior
from jaxhmm.inference._steps import Steps

_ZERO_POWER = 64
"""A true zero is this power of epsilon. A mask such as -1e30, which would swallow the digits of
whatever is added to it, is the first power."""


class Term(NamedTuple):
    """exp(log) x epsilon^power, elementwise."""

    power: Array
    log: Array

    @classmethod
    def weight(cls, steps: Steps, t: Array) -> "Term":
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

    def placed(self, lag: int, order: int) -> "Term":
        """A table for time t + lag, among the axes u_{t-h} .. u_{t+h}."""
        shape = (1,) * lag + self.log.shape + (1,) * (order - lag)
        return Term(self.power.reshape(shape), self.log.reshape(shape))


def conditionals(steps: Steps) -> tuple[Array, Array]:
    """The log-likelihood, and q(u_t | previous h states, y) for every t."""
    order = steps.order

    def step(carry: tuple, t: Array) -> tuple[tuple, Array]:
        later, viable = carry  # q_{t+1} .. q_{t+h}; the histories from which y can be explained
        log_weight = steps.log_weight(t)

        # The full conditional of u_t, given the h states on each side of it. The later emissions
        # cancel; they are here so that every step reads a zero as the same epsilon.
        q = Term.weight(steps, t).placed(0, order)
        for lag in range(1, order + 1):
            q = q.times(Term.weight(steps, t + lag).placed(lag, order))
        q = q.times(q.sum(order).inverse())

        # Theorem 1 removes the later states, the furthest first.
        for lag in range(order, 0, -1):
            ratio = later[lag - 1].placed(lag, order).times(q.inverse())
            q = ratio.sum(order + lag).inverse()

        q = jax.tree.map(lambda x: x.reshape(log_weight.shape), q)
        possible = (log_weight != -jnp.inf) & viable[None]
        log_q = jnp.where(possible & (q.power == 0), q.log, -jnp.inf)
        return ((q, *later)[:order], possible.any(-1)), log_q

    flat = steps.zeros(order + 1)
    uniform = Term(flat.astype(jnp.int32), flat - jnp.log(flat.shape[-1]).astype(flat.dtype))
    end = ((uniform,) * order, steps.zeros(order) == 0)
    _, log_q = lax.scan(step, end, steps.times, reverse=True)
    return _path_identity(steps, log_q), jnp.exp(log_q)


def posterior(steps: Steps) -> Posterior:
    return from_conditionals(steps, *conditionals(steps))


def _path_identity(steps: Steps, log_q: Array) -> Array:
    """log f(u, y) - log q(u | y), along the path that always takes the likeliest next state.

    Each factor of q is then at least 1/k, where a path fixed beforehand may be impossible.
    """

    def step(history: tuple, row: tuple[Array, Array]) -> tuple[tuple, Array]:
        t, table = row
        move = (*history, table[history].argmax().astype(jnp.int32))
        term = steps.log_weight(t)[move] - or_zero(table[move])
        term = jnp.where(table[move] == -jnp.inf, -jnp.inf, term)
        return move[1:], jnp.where(steps.is_live(t), term, 0)

    _, terms = lax.scan(step, (jnp.zeros_like(steps.length),) * steps.order, (steps.times, log_q))
    return sum_rows(terms) + steps.offset
