"""Theorem 1 in ratio form: one backward pass with no logarithm and no rescaling.

With p_t the transition into t and f_t the emission, it carries r_t = q_t / p_t:

    D_h     = sum over u_t of  f_t p_t p_{t+1} ... p_{t+h}      the full conditional's normaliser
    D_{j-1} = sum over u_{t+j} of  r_{t+j} D_j                  the theorem, for j = h, ..., 1
    r_t     = f_t / D_0                                         and r = 1 beyond the end

Each D has the axes u_{t-h} .. u_{t+h}, and then an axis of lanes, one for each sequence.

Nothing is subtracted, so only underflow can spoil it. No f or p exceeds 1. If no 1 / D_0 exceeds B,
then nor does any r, and what underflow takes from a D_0 is under B^(h+1) tiny of its value, times a
constant. So a lane is *proved* if its 1 / D_0 stay under the B that makes this a rounding error.
The forward pass only multiplies probabilities, and cannot magnify a loss.

A span that ends before the series does has a message c from the later data. To the theorem that is
one more occasion, with p = c / k and q = 1 / k, so r = 1 / c. The bound on 1 / D_0 also keeps the
entries of every message within B^h of each other. A message is a weighted sum of the columns of a
transfer matrix, and underflow takes at most `tiny` of a column's total. So it takes at most about
B^h tiny of any entry of the message, which is a rounding error too.
"""

import math
from functools import reduce
from operator import mul

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxhmm.inference._logspace import log, sum_rows
from jaxhmm.inference._rowwise import Expectations, Summand
from jaxhmm.inference._short_axes import sum_leading
from jaxhmm.inference.tuned._cpu import compute_once
from jaxhmm.inference.tuned._factors import Factors, Step
from jaxhmm.inference.tuned._lane_math import contract, exponentiate, sum_of_logs
from jaxhmm.inference.tuned._lanes import Window

Table = Float[Array, "*moves #lanes"]
Tables = Float[Array, "steps *moves #lanes"]


def smooth(
    factors: Factors, log_head: Window, log_tail: Window | None, summand: Summand | None
) -> tuple[Expectations, Bool[Array, " lanes"]]:
    """Smooth the steps of every lane. The arguments and results are those of `_scaled.smooth`."""
    order, states, info = factors.order, factors.states, jnp.finfo(log_head.dtype)
    moves = range(factors.time_varying, factors.time_varying + order + 1)
    p = factors.transition * jnp.expand_dims(jnp.exp(factors.table_shift), moves)
    if factors.time_varying:
        p = jnp.where(jnp.expand_dims(factors.is_live, moves), p, 1 / states)
    factors = factors._replace(transition=p)

    inverses, inverse_sums = _backward(factors, log_tail)
    log_opening, log_rest = _log_likelihood_along_path(factors, inverses)
    joint, shift = exponentiate(log_head + log_opening, order)
    total = sum_leading(joint, order)
    log_likelihood = jnp.log(total) + shift + log_rest + sum_rows(factors.emission_shift)
    if log_tail is not None:
        log_likelihood += log_tail[(0,) * order]
    emissions, counts = _forward(factors, inverses, joint / total, summand)

    slack = math.log(float(info.eps) / float(info.tiny) / (16 * order * states ** (order + 1)))
    proved = jnp.isfinite(log_likelihood) & (inverse_sums < math.exp(slack / (order + 1)))
    # Beyond the end the chain runs on unobserved, which adds nothing only if each row sums to 1.
    proved &= (abs(p.sum(-2) - 1) < 4 * states * info.eps).all(range(p.ndim - 2))
    return Expectations(log_likelihood, emissions, joint / total, counts), proved


def _backward(factors: Factors, log_tail: Window | None) -> tuple[Tables, Float[Array, " lanes"]]:
    """Return 1 / D_0 for each step, and each lane's sum of all their entries, which bounds them."""
    order, ones = factors.order, factors.ones(factors.order + 1)

    def aligned(table: Table, lag: int) -> Array:
        """Align a table for time t + lag so that it broadcasts over the axes u_{t-h} .. u_{t+h}."""
        shape = (1,) * lag + table.shape[:-1] + (1,) * (order - lag) + table.shape[-1:]
        return table.reshape(shape)

    def product(tables: tuple[Table, ...], first_lag: int = 0) -> Array:
        return reduce(mul, (aligned(table, lag) for lag, table in enumerate(tables, first_lag)))

    def step(carry: tuple, now: Step, _: None) -> tuple[tuple, Table]:
        later_r, later_p, inverse_sums = carry
        if later_p:
            own, later = compute_once(
                lambda: (aligned(now.table * now.emission, 0), product(later_p, 1))
            )
            d = contract(own, later, order)
            later_p = (jnp.broadcast_to(now.table, later_p[0].shape), *later_p[:-1])
        else:
            d = contract(fixed, aligned(jnp.expand_dims(now.emission, range(order)), 0), order)
        for j in range(order, 0, -1):
            d = contract(aligned(later_r[j - 1], j), d, order + j)
        inverse = compute_once(lambda: jnp.where(now.is_live, 1 / d.reshape(inverse_sums.shape), 1))
        r = jnp.where(now.is_live, now.emission, 1) * inverse
        return ((r, *later_r[:-1]), later_p, inverse_sums + inverse), inverse

    later_r, later_p = [ones] * order, [ones / factors.states] * order
    if log_tail is not None:
        c = jnp.exp(log_tail)[..., None, :]
        later_r[0], later_p[0] = later_r[0] / c, later_p[0] * c
    elif not factors.time_varying:  # Then one product of tables serves every step.
        fixed, later_p = product((factors.transition,) * (order + 1)), []
    end = tuple(later_r), tuple(later_p), later_r[0]
    (_, _, inverse_sums), inverses = factors.scan(step, end, reverse=True)
    return inverses, sum_leading(inverse_sums, order + 1)


def _log_likelihood_along_path(
    factors: Factors, inverses: Tables
) -> tuple[Window, Float[Array, " lanes"]]:
    """Return the log-likelihood of the steps given the h states before them, in two parts.

    It is the sum of log D_0 along any path, and the path used here stays in state 0. Only the first
    h terms depend on the h states before. The first part is their sum, and the second that of the
    rest.
    """
    order, opening = factors.order, jnp.zeros_like(factors.ones(factors.order))
    for t in range(min(order, len(inverses))):
        opening -= jnp.expand_dims(log(inverses[t, ..., *[0] * (t + 1), :]), range(t))
    return opening, -sum_of_logs(inverses[order:, *[0] * (order + 1)], factors.on_cpu)


def _forward(
    factors: Factors, inverses: Tables, initial: Window, summand: Summand | None
) -> tuple[Array, Table | Tables]:
    """Run the forward pass with q_t = p_t r_t.

    The results are the marginals, or the summand's totals, and the expected transition counts.
    """
    order, by_step = factors.order, factors.time_varying or not factors.can_accumulate

    def step(carry: tuple, now: Step, inverse: Table) -> tuple:
        counts = carry[1]
        joint = compute_once(lambda: carry[0][..., None, :] * inverse * (now.table * now.emission))
        window = compute_once(lambda: sum_leading(joint))
        if window.dtype != jnp.float64:  # Rounding lets the total drift from 1 along a long series.
            window = window / jnp.where(now.is_live, sum_leading(window, order), 1)
        marginal = compute_once(lambda: sum_leading(window, order - 1))
        if by_step:
            return (window, None), marginal, joint
        return (window, counts + joint), marginal, None

    counts = None if by_step else jnp.zeros_like(factors.ones(order + 1))
    (_, counts), emissions, joints = factors.scan_forward(
        step, (initial, counts), inverses, summand
    )
    if by_step:
        counts = joints if factors.time_varying else sum_rows(joints)
    return emissions, counts
