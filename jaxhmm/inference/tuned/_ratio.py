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
"""

import math
from collections.abc import Callable
from functools import reduce
from operator import mul

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxhmm.inference._logspace import FLOAT32_RUN, log, logsumexp, normalise, sum_rows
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
    contract,
    sum_leading,
    sum_of_logs,
)

Table = Float[Array, "*moves #lanes"]
Tables = Float[Array, "steps *moves #lanes"]
Live = Bool[Array, "steps #lanes"]


def posterior(problem: Problem, on_cpu: bool) -> tuple[Posterior, Bool[Array, " lanes"]]:
    """Smooth every lane of a problem of order 1 or more, and say which lanes are proved right."""
    (rows, states, _), order = problem.log_emissions.shape, problem.order - 1
    observed, info = jnp.arange(rows)[:, None] < problem.length, jnp.finfo(problem.log_initial)
    live, p = observed[order:], jnp.exp(problem.log_transition)
    if is_varying := p.ndim == order + 3:
        p = jnp.where(jnp.expand_dims(live, range(1, order + 2)), p[order:], 1 / states)
    f, shifts = linear_emissions(jnp.where(live[:, None], problem.log_emissions[order:], 0), on_cpu)
    scan = scan_for(on_cpu, states, rows - order)
    ones = jnp.ones_like(shifts, shape=(states,) * (order + 1) + shifts.shape[1:])

    inverses, sizes = _backward(p, f, live, ones, scan)
    log_joint, log_rest = _path_identity(order, inverses)
    log_joint += log_head(problem, observed)
    log_opening = logsumexp(log_joint, tuple(range(order)))
    log_likelihood = log_opening + log_rest + sum_rows(shifts)
    initial = normalise(jnp.exp(log_joint - log_opening), tuple(range(order)))
    marginals, counts = _forward(order, p, f, live, inverses, initial, scan)

    slack = math.log(float(info.eps) / float(info.tiny) / (16 * order * states ** (order + 1)))
    proved = jnp.isfinite(log_likelihood) & (sizes < math.exp(slack / (order + 1)))
    # Beyond the end the chain runs on unobserved, which adds nothing only if each row sums to 1.
    proved &= (abs(p.sum(-2) - 1) < 4 * states * info.eps).all(range(p.ndim - 2))
    if is_varying:
        counts = jnp.pad(counts, [(order, 0)] + [(0, 0)] * (order + 2))
    return Posterior(
        log_likelihood, with_opening(initial, marginals, observed), initial, counts
    ), proved


def _backward(
    p: Table | Tables, f: Emissions, live: Live, ones: Table, scan: Callable
) -> tuple[Tables, Float[Array, " lanes"]]:
    """1 / D_0 for each step, and the sum of all its entries."""
    states, order, is_varying = len(ones), ones.ndim - 2, p.ndim > ones.ndim

    def placed(table: Table, lag: int) -> Array:
        """One for time t + lag, among the axes u_{t-h} .. u_{t+h}."""
        return table.reshape(
            (1,) * lag + table.shape[:-1] + (1,) * (order - lag) + table.shape[-1:]
        )

    def product(tables: tuple[Table, ...]) -> Array:
        return reduce(mul, (placed(table, lag) for lag, table in enumerate(tables)))

    def step(carry: tuple, row: tuple) -> tuple[tuple, Table]:
        (later_r, later_p, sizes), (p_t, f_t, is_live) = carry, row
        moves = product((p_t, *later_p)) if fixed is None else fixed
        f_t = one_row(f_t)
        d = contract(moves, placed(jnp.expand_dims(f_t, range(order)), 0), order)
        for j in range(order, 0, -1):
            d = contract(placed(later_r[j - 1], j), d, order + j)
        inverse = jnp.where(is_live, 1 / d.reshape(sizes.shape), 1)
        later_p = () if p_t is None else (p_t, *later_p[:-1])
        return ((f_t * inverse, *later_r[:-1]), later_p, sizes + inverse), inverse

    fixed = None if is_varying else product((p,) * (order + 1))
    flat = (jnp.full_like(p, 1 / states, shape=p.shape[1:]),) * order if is_varying else ()
    rows = p if is_varying else None, f, live
    (_, _, sizes), inverses = scan(step, ((ones,) * order, flat, ones), rows, reverse=True)
    return inverses, sum_leading(sizes, order + 1)


def _path_identity(
    order: int, inverses: Tables
) -> tuple[Float[Array, "*history lanes"], Float[Array, " lanes"]]:
    """The log-likelihood of what follows the first h states, in two terms.

    It is the sum of log D_0 along any path, here one that is in state 0 from then on. Only the
    first h terms depend on the history.
    """
    opening = jnp.zeros_like(inverses, shape=inverses.shape[2:])
    for t in range(min(order, len(inverses))):
        opening -= jnp.expand_dims(log(inverses[t, ..., *[0] * (t + 1), :]), range(t))
    return opening, -sum_of_logs(inverses[order:, *[0] * (order + 1)])


def _forward(
    order: int,
    p: Table | Tables,
    f: Emissions,
    live: Live,
    inverses: Tables,
    initial: Float[Array, "*history lanes"],
    scan: Callable,
) -> tuple[Float[Array, "steps state lanes"], Table | Tables]:
    """The marginals and the counts of moves, from q_t = p_t r_t."""
    is_varying = p.ndim == order + 3
    by_step = is_varying or (p.dtype != jnp.float64 and len(live) > FLOAT32_RUN)

    def step(carry: tuple, row: tuple) -> tuple[tuple, tuple]:
        (window, counts), (p_t, f_t, is_live, inverse) = carry, row
        joint = window[..., None, :] * inverse * ((p if p_t is None else p_t) * one_row(f_t))
        window = sum_leading(joint, 1)
        if window.dtype != jnp.float64:  # Rounding lets the total drift from 1 along a long series.
            window = window / sum_leading(window, order)
        if by_step:
            return (window, None), (window, joint)
        return (window, counts + jnp.where(is_live, joint, 0)), (
            sum_leading(window, order - 1),
            None,
        )

    counts = None if by_step else jnp.zeros_like(inverses, shape=inverses.shape[1:])
    rows = p if is_varying else None, f, live, inverses
    (_, counts), (marginals, joints) = scan(step, (initial, counts), rows)
    if by_step:
        joints = jnp.where(jnp.expand_dims(live, range(1, order + 2)), joints, 0)
        counts = joints if is_varying else sum_rows(joints)
        marginals = marginals.sum(range(1, order))
    return jnp.where(live[:, None], marginals, 0), counts
