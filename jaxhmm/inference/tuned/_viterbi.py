"""Viterbi's algorithm on lanes: a backward pass that keeps each best move, then a walk forward.

Of paths that tie, the first in lexical order wins. Floating-point sums depend on the order of
their terms, so spans would break ties in another way than one long scan. Every log weight is
therefore first rounded to a grid, on which sums of moderate size are exact in any order.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxhmm.inference._logspace import logsumexp, neginf_to_zero
from jaxhmm.inference._plan import Plan
from jaxhmm.inference._problem import Problem
from jaxhmm.inference._rowwise import Densities
from jaxhmm.inference._short_axes import UNROLLED_STATES, max_leading
from jaxhmm.inference._spans import LOOKUP, MAX
from jaxhmm.inference.tuned._cpu import compute_once
from jaxhmm.inference.tuned._lanes import Sequences, Window, log_head, map_tiles
from jaxhmm.inference.tuned._span_lanes import Spans

_GRID_BITS = {"float64": 42, "float32": 17}
"""The binary digits that the grid keeps after the point.

Its spacing is 2e-13 in float64 and 8e-6 in float32. Sums on it are exact down to 2,048 and 128
below the best score.
"""

_MOST_ENTRIES_IN_STEP = 2**12
"""XLA uses threads for an operation on 512 KiB, and one here may read ten arrays of this size."""

Path = Int[Array, "time lanes"]
Choices = Int[Array, "span histories lanes"]
"""The best next state at each step, for each history: Viterbi's pointers, pointing forward."""


def viterbi(plan: Plan, problem: Problem, densities: Densities | None) -> Path:
    """Return each lane's likeliest path: -1 on padding, and throughout for impossible data."""
    sequences = Sequences.of(plan, problem, densities)
    return map_tiles(_best_paths, plan, max(sequences.order, 1), sequences)


def _best_paths(plan: Plan, sequences: Sequences) -> Path:
    observed = sequences.is_observed
    if sequences.order:
        path, possible = _decode(_few_enough(Spans.of(plan, sequences)), sequences)
    else:
        emissions = jax.vmap(_emission_scores)(sequences.densities.of_lanes())
        scores = _round_to_grid(sequences.log_transition) + emissions
        path, possible = scores.argmax(1), ((scores.max(1) > -jnp.inf) | ~observed).all(0)
    return jnp.where(observed & possible, path, -1).astype(jnp.int32)


def _few_enough(spans: Spans) -> Spans:
    """Lengthen a CPU's spans until all fit in one kernel, since here they do not run in tiles."""
    if spans.tiles == 1:
        return spans
    in_tile = spans.count // spans.tiles
    entries = in_tile * spans.sequences * spans.states ** (2 * spans.order)
    count = in_tile * min(spans.tiles, max(_MOST_ENTRIES_IN_STEP // entries, 1))
    return spans._replace(span=-(-spans.steps // count), count=count, tiles=1)


def _round_to_grid(log_x: Array) -> Array:
    bits = _GRID_BITS[log_x.dtype.name]
    rounded = jax.lax.round(log_x * 2.0**bits, jax.lax.RoundingMethod.TO_NEAREST_EVEN) * 2.0**-bits
    return jnp.where(abs(log_x) < 2.0**bits, rounded, log_x)


def _emission_scores(log_densities: Float[Array, "state lanes"]) -> Float[Array, "state lanes"]:
    return _subtract_largest(compute_once(lambda: _round_to_grid(log_densities)), 1)


def _subtract_largest(scores: Array, axes: int) -> Array:
    largest = compute_once(lambda: neginf_to_zero(max_leading(scores, axes)))
    return compute_once(lambda: scores - largest)


def _decode(spans: Spans, sequences: Sequences) -> tuple[Path, Bool[Array, " lanes"]]:
    """Return each sequence's best path at order 1 or more, and whether its data are possible."""
    order, states = spans.order, spans.states
    histories, scan = states**order, spans.scan
    later, choices = _backward(spans, sequences)
    head = _opening_scores(sequences) + later[..., : spans.sequences]
    head = head.reshape(histories, spans.sequences)
    first = head.argmax(0).astype(jnp.int32)

    def step(history: Array, choice: Int[Array, "histories lanes"]) -> tuple[Array, Array]:
        state = compute_once(lambda: _look_up(choice, history).astype(jnp.int32))
        return jax.lax.rem(history * states + state, jnp.int32(histories)), state

    def step_each(ends: Array, choice: Array) -> tuple[Array, None]:
        return jax.vmap(step, (0, None))(ends, choice)[0], None

    entering = first
    if spans.count > 1:
        each = jnp.broadcast_to(jnp.arange(histories, dtype=jnp.int32)[:, None], choices.shape[1:])
        transfers = spans.split(scan(step_each, each, choices)[0])
        entering = spans.merge(spans.entering(LOOKUP, first, transfers))
    opening = jnp.stack([first // states**lag % states for lag in reversed(range(order))])
    path = spans.uncut(opening, scan(step, entering, choices)[1])
    return path, head.max(0) > -jnp.inf


def _opening_scores(sequences: Sequences) -> Window:
    """Score the first h states. Those beyond the end of a shorter sequence are summed out."""
    emissions = _round_to_grid(sequences.densities.first(sequences.order).of_lanes())
    initial, densities = _round_to_grid(sequences.log_initial), Densities.stored(emissions)
    head, _ = log_head(sequences._replace(log_initial=initial, densities=densities))
    for t in reversed(range(1, sequences.order)):
        head = jnp.where(t < sequences.length, head, jnp.expand_dims(logsumexp(head, t), t))
    return head


def _backward(spans: Spans, sequences: Sequences) -> tuple[Window, Choices]:
    """Return the best score of each lane's steps from each history, and each step's best states."""
    steps, order, states, scan = spans.lane_steps(sequences), spans.order, spans.states, spans.scan
    tables, histories, (lanes,) = (
        _round_to_grid(steps.log_transition),
        states**order,
        steps.live_steps.shape,
    )
    shape = (states,) * order + (lanes,)
    rows = spans.times, tables if sequences.time_varying else None, steps.densities.rows

    def step_back(later: Window, row: tuple) -> tuple[Window, Array]:
        """`later` is the best score still to come given the last h states, less a constant."""
        t, table, observation = row
        emission = _emission_scores(steps.log_emission(t, observation))
        ahead = compute_once(lambda: later + emission)
        best, choice = _best_newest(tables if table is None else table, ahead)
        return jnp.where(t < steps.live_steps, best, later), choice.reshape(histories, lanes)

    def step(later: Window, row: tuple) -> tuple[Window, Array]:
        return step_back(_subtract_largest(later, order), row)

    def step_each(matrix: Array, row: tuple) -> tuple[Array, None]:
        return jax.vmap(step_back, (0, None))(_subtract_largest(matrix, order + 1), row)[0], None

    end = jnp.zeros((histories, spans.sequences), tables.dtype)
    if spans.count > 1:
        identity = MAX.identity(jnp.zeros((histories, lanes), tables.dtype))
        transfers, _ = scan(step_each, identity.reshape(histories, *shape), rows, reverse=True)
        transfers = transfers.reshape(identity.shape)
        end = spans.merge(spans.entering(MAX.join, end, spans.split(transfers), reverse=True))
    return scan(step, end.reshape(shape), rows, reverse=True)


def _best_newest(table: Array, ahead: Window) -> tuple[Window, Int[Array, "*history lanes"]]:
    """Return the max and argmax over u_t of table(u_{t-h} .. u_t) + ahead(u_{t-h+1} .. u_t)."""
    if len(table) > UNROLLED_STATES:
        moves = table + ahead[None]
        return moves.max(-2), moves.argmax(-2).astype(jnp.int32)
    scores = [table[..., n, :] + ahead[None, ..., n, :] for n in range(len(table))]
    best = compute_once(lambda: functools.reduce(jnp.maximum, scores))
    choice = jnp.full(best.shape, len(scores) - 1, jnp.int32)
    for n in reversed(range(len(scores) - 1)):
        choice = jnp.where(scores[n] == best, n, choice)
    return best, choice.astype(jnp.int8)


def _look_up(table: Int[Array, "histories lanes"], history: Int[Array, " lanes"]) -> Array:
    """Return `table[history]` for each lane.

    A short table is read by a chain of `where`, which XLA vectorises, as it does not a gather.
    """
    if len(table) > UNROLLED_STATES:
        return LOOKUP.apply(history, table)
    entry = table[0]
    for i in range(1, len(table)):
        entry = jnp.where(history == i, table[i], entry)
    return entry
