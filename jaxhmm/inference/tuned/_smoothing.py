"""Smooths lanes by a fast form, in spans where that is faster, with a fallback in log space."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from jaxhmm.inference import _bartolucci, _factored
from jaxhmm.inference._cost_model import log_space_span
from jaxhmm.inference._logspace import log, normalise, sum_rows
from jaxhmm.inference._plan import Plan
from jaxhmm.inference._problem import Problem
from jaxhmm.inference._rowwise import Densities, Expectations, Summand
from jaxhmm.inference._short_axes import sum_leading
from jaxhmm.inference._spans import LOG
from jaxhmm.inference._steps import Steps
from jaxhmm.inference.tuned import _ratio, _scaled
from jaxhmm.inference.tuned._factors import Factors
from jaxhmm.inference.tuned._fallback import fallback_width, with_fallback
from jaxhmm.inference.tuned._lane_math import exponentiate
from jaxhmm.inference.tuned._lanes import Sequences, Window, log_head, map_tiles
from jaxhmm.inference.tuned._span_lanes import LaneSteps, Spans


def expectations(
    plan: Plan, problem: Problem, densities: Densities | None, summand: Summand | None
) -> Expectations:
    """Run the E-step in every lane, a tile at a time. All arrays end in an axis of lanes."""
    sequences = Sequences.of(plan, problem, densities)
    return map_tiles(_smooth_tile, plan, plan.message_rank(sequences.order), sequences, summand)


def _smooth_tile(plan: Plan, sequences: Sequences, summand: Summand | None) -> Expectations:
    """Smooth one tile, and redo in log space the lanes that fail the underflow check.

    If the plan is not `guarded`, those lanes get a log-likelihood of NaN instead.
    """
    if not sequences.order:
        return _smooth_order_zero(sequences, summand)
    fast, proved = _smooth_by_fast_form(plan, sequences, summand)
    if not plan.guarded:
        return fast._replace(log_likelihood=jnp.where(proved, fast.log_likelihood, jnp.nan))
    redone = plan._replace(copies=fallback_width(proved.size))

    def exact(problem: Problem, summand: Summand | None) -> Expectations:
        span = log_space_span(redone, sequences.rows, sequences.states, sequences.order)
        form = _bartolucci if plan.recursion == "bartolucci" else _factored
        return Expectations.of(form.posterior(Steps.of(problem), span), summand)

    return with_fallback(fast, proved, exact, sequences, summand)


def _smooth_by_fast_form(
    plan: Plan, sequences: Sequences, summand: Summand | None
) -> tuple[Expectations, Bool[Array, " lanes"]]:
    """Smooth by a fast form, and say which sequences pass its underflow check in every span."""
    spans, (head, shift) = Spans.of(plan, sequences), log_head(sequences)
    steps, tail = spans.lane_steps(sequences), None
    form = _ratio if plan.recursion == "bartolucci" else _scaled
    # Several tiles would not stay in cache, so each computes its factors again for the second pass.
    kept = Factors.of(spans, steps) if spans.tiles == 1 else None

    def transfers(steps: LaneSteps) -> Array:
        return _scaled.log_transfers(kept or Factors.of(spans, steps), leaks=form is _scaled)

    def smooth(steps: LaneSteps, *ends_and_summand: Any) -> tuple[Expectations, Array]:
        return form.smooth(kept or Factors.of(spans, steps), *ends_and_summand)

    if spans.count > 1:
        head, tail = _boundary_messages(spans, head, spans.in_tiles(transfers, steps))
    own = summand and summand.map_arrays(spans.cut, spans.repeat)
    found, proved = spans.in_tiles(smooth, steps, head, tail, own)
    log_likelihood, emissions, initial, counts = found

    def total(x: Array) -> Array:
        return sum_rows(spans.split(x)) if spans.count > 1 else x

    initial, history = initial[..., : spans.sequences], range(spans.order)
    # The spans begin after the first h rows, whose marginals come from the initial posterior.
    opening = jnp.stack([_marginal(initial, t) for t in history])
    opening = jnp.where(sequences.is_observed[: spans.order, None], opening, 0)
    if summand is None:
        emissions = spans.uncut(opening, emissions)
    else:
        emissions = jax.tree.map(lambda a, b: a + total(b), summand.of_lanes(opening), emissions)
    counts = spans.uncut(None, counts) if sequences.time_varying else total(counts)
    result = Expectations(total(log_likelihood) + shift, emissions, initial, counts)
    return result, spans.split(proved).all(0)


def _marginal(window: Window, t: int) -> Array:
    """Return the distribution of state t of a window, by summing out the other states."""
    return sum_leading(jnp.moveaxis(window, t, -2), window.ndim - 2)


def _boundary_messages(
    spans: Spans, log_head: Window, log_transfers: Array
) -> tuple[Window, Window]:
    """Return the log forward message at the start of each span, and the backward one at its end.

    They are scaled to have an inner product of 1 at each boundary, so that the log-likelihoods of
    the spans add up to that of the sequence.
    """
    backward, sequences = spans.split(log_transfers), spans.sequences
    head = log_head.reshape(len(log_transfers), sequences)
    # The two directions run side by side, as twice the lanes.
    transfers = jnp.concatenate([backward.swapaxes(1, 2), backward[::-1]], -1)
    first = jnp.concatenate([head, jnp.zeros_like(head)], -1)
    messages = spans.entering(LOG.join, first, transfers)
    heads, tails = messages[..., :sequences], messages[::-1, :, sequences:]
    overlap, shift = exponentiate(heads[1:] + tails[:-1], 1, 1)
    log_overlap = jnp.log(sum_leading(overlap.swapaxes(0, 1))) + shift
    heads = jnp.concatenate([heads[:1], heads[1:] - log_overlap[:, None]])
    shape = (*log_head.shape[:-1], spans.count * sequences)
    return spans.merge(heads).reshape(shape), spans.merge(tails).reshape(shape)


def _smooth_order_zero(sequences: Sequences, summand: Summand | None) -> Expectations:
    """Smooth at order 0, where the states are independent and the model is a mixture."""
    log_initial, log_weights, log_emissions, _ = sequences.problem()
    observed = sequences.is_observed
    # Shift the emissions first, so that a huge density does not round away the mixture weights.
    _, offset = exponentiate(log_emissions, 1, 1)
    joint, shift = exponentiate(log_emissions - offset[:, None] + log_weights, 1, 1)
    terms = jnp.where(observed, log(joint.sum(1)) + shift + offset, 0)
    log_likelihood = sum_rows(terms) + log_initial
    possible = log_likelihood != -jnp.inf
    marginals = jnp.where(observed[:, None] & possible, normalise(joint, 1), 0)
    counts = marginals if log_weights.ndim == 3 else sum_rows(marginals)
    emissions = marginals if summand is None else summand.of_lanes(marginals)
    return Expectations(log_likelihood, emissions, possible.astype(joint.dtype), counts)
