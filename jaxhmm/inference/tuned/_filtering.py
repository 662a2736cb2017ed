"""The filter without logarithms, for much data on a CPU.

Each step normalises the distribution of the last h states. If no history is ever predicted with a
weight under sqrt(tiny / eps), then what underflow takes from any later prediction is a rounding
error. The same holds for the spans' transfer matrices. The very last distribution is returned in
logarithms, so it must keep above that bound too. A sequence that fails these checks, as one whose
chain has unreachable histories does, is redone in log space.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxhmm.inference import _filter
from jaxhmm.inference._filter import Filtered
from jaxhmm.inference._logspace import sum_rows
from jaxhmm.inference._plan import Plan
from jaxhmm.inference._problem import Problem
from jaxhmm.inference._short_axes import sum_leading
from jaxhmm.inference._spans import LOG
from jaxhmm.inference._steps import Steps
from jaxhmm.inference.tuned._cpu import compute_once
from jaxhmm.inference.tuned._factors import Factors, Step
from jaxhmm.inference.tuned._fallback import with_fallback
from jaxhmm.inference.tuned._lane_math import exponentiate, over_lanes, sum_of_logs, sum_oldest
from jaxhmm.inference.tuned._lanes import Sequences, Window, map_tiles
from jaxhmm.inference.tuned._scaled import log_transfers
from jaxhmm.inference.tuned._span_lanes import LaneSteps, Spans


def filtered(plan: Plan, problem: Problem) -> tuple[Filtered, Window]:
    """Return what `_filter.run` would for every lane. The order must be at least 1."""
    sequences = Sequences.of(plan, problem, None)
    return map_tiles(_filter_tile, plan, sequences.order, sequences)


def _in_log_space(problem: Problem) -> tuple[Filtered, Array]:
    return _filter.run(Steps.of(problem), span=len(problem.log_emissions))


def _filter_tile(plan: Plan, sequences: Sequences) -> tuple[Filtered, Window]:
    """Filter one tile by the fast form, and redo in log space the lanes that fail its checks.

    The first h rows are always filtered in log space.
    """
    spans, order = Spans.of(plan, sequences), sequences.order
    initial, tables, emissions, length = sequences.problem()
    tables = tables[:order] if sequences.time_varying else tables
    first_rows = Problem(initial, tables, emissions[:order], jnp.minimum(length, order))
    opening, log_head = over_lanes(_in_log_space, first_rows)

    steps, heads = spans.lane_steps(sequences), log_head
    if spans.count > 1:
        transfers = spans.in_tiles(lambda s: log_transfers(Factors.of(spans, s), False), steps)
        first = heads.reshape(len(transfers), spans.sequences)
        entering = spans.entering(LOG.join, first, spans.split(transfers).swapaxes(1, 2))
        heads = spans.merge(entering).reshape(*heads.shape[:-1], -1)
    found, ends, least = spans.in_tiles(lambda *lanes: _forward(spans, *lanes), steps, heads)

    total = opening.log_likelihood + sum_rows(spans.split(found.log_likelihood))
    distributions = map(spans.uncut, opening[1:], found[1:])
    last, info = spans.split(ends)[-1], jnp.finfo(total.dtype)
    least = jnp.minimum(spans.split(least).min(0), last).min(range(order))
    safe = math.sqrt(spans.states ** (order + 1) * float(info.tiny) / float(info.eps))
    has_steps = length > order
    proved = ((least > safe) & jnp.isfinite(total)) | ~has_steps
    fast = Filtered(total, *distributions), jnp.where(has_steps, jnp.log(last), log_head)
    return with_fallback(fast, proved, _in_log_space, sequences)


def _forward(spans: Spans, steps: LaneSteps, log_head: Window) -> tuple[Filtered, Window, Window]:
    """Filter the steps of each lane, from the log distribution `log_head` of the h states before.

    The other results are the last filtered distribution of h states, and the smallest weight with
    which each history was ever predicted, for the underflow check.
    """
    factors, order = Factors.of(spans, steps), spans.order
    transposed = factors.transposed

    def normalised(weights: Window, is_live: Array) -> tuple[Window, Array]:
        total = compute_once(lambda: jnp.where(is_live, sum_leading(weights, order), 1))
        return compute_once(lambda: jnp.where(is_live, weights * (1 / total), 0)), total

    def step(carry: tuple[Window, Window], now: Step, row: None) -> tuple[tuple, tuple]:
        window, least = carry
        prior = compute_once(lambda: sum_oldest(now.table, window, transposed))
        predicted, _ = normalised(prior, now.is_live)
        after, total = normalised(prior * now.emission, now.is_live)
        least = jnp.minimum(least, jnp.where(now.is_live, prior, 1))
        distributions = compute_once(
            lambda: (sum_leading(after, order - 1), sum_leading(predicted, order - 1))
        )
        return (jnp.where(now.is_live, after, window), least), (total, *distributions)

    head, _ = normalised(exponentiate(log_head, order)[0], jnp.bool_(True))
    (last, least), (totals, *distributions) = factors.scan(step, (head, factors.ones(order)))
    shifts = jnp.where(factors.is_live, factors.emission_shift + factors.table_shift, 0)
    log_likelihood = sum_of_logs(totals, factors.on_cpu) + sum_rows(shifts)
    return Filtered(log_likelihood, *distributions), last, least
