"""Lays the spans of some sequences side by side, so that each span is a lane.

The *steps* of a sequence are its rows after the first h.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, PyTree

from jaxhmm.inference._cost_model import span_length, spans_in_tile
from jaxhmm.inference._plan import Plan
from jaxhmm.inference._rowwise import Densities
from jaxhmm.inference._spans import Join, entering_messages, uncut
from jaxhmm.inference.tuned._cpu import choose_scan
from jaxhmm.inference.tuned._lanes import Sequences, in_tiles


class LaneSteps(NamedTuple):
    """The log transitions and the densities of each lane's steps."""

    log_transition: Float[Array, "*span_and_moves #lanes"]
    densities: Densities
    live_steps: Int[Array, " lanes"]
    """How many of the lane's steps are not padding. It may be negative, or exceed the span."""

    def log_emission(self, t: Array, row: PyTree) -> Float[Array, "state lanes"]:
        """Return the log-densities at step t from that row of `densities`, or -inf on padding."""
        return jnp.where(t < self.live_steps, self.densities.of_row(row), -jnp.inf)


class Spans(NamedTuple):
    """How the steps of some sequences are cut into spans, and the spans laid out as lanes.

    Span s of sequence i is lane `s * sequences + i`. With a `count` of 1, no data are rearranged.
    """

    plan: Plan
    states: int
    order: int
    steps: int
    span: int
    """The number of steps in a span."""
    count: int  # type: ignore[assignment]
    """The number of spans in each sequence, rounded up to fill a whole number of tiles."""
    tiles: int

    @classmethod
    def of(cls, plan: Plan, sequences: Sequences) -> "Spans":
        states, order, steps = sequences.states, sequences.order, sequences.rows - sequences.order
        span = span_length(plan, steps, states, order)
        count = -(-steps // span) if steps else 1
        tiles = -(-count // (in_tile := spans_in_tile(plan, count)))
        return cls(plan, states, order, steps, span, tiles * in_tile, tiles)

    @property
    def sequences(self) -> int:
        return self.plan.copies

    @property
    def times(self) -> Int[Array, " span"]:
        return jnp.arange(self.span, dtype=jnp.int32)

    @property
    def scan(self) -> Callable:
        """The scan to use over the steps of a span: `lax.scan` or its one-kernel form."""
        # Spans that are forced on a CPU all run at once, which is too much for one kernel.
        is_small = self.count == 1 or self.plan.uses_cpu_layout
        return choose_scan(bool(self.plan.on_cpu and is_small), self.states, self.span)

    def map_steps(self, function: Callable[[Array, PyTree], PyTree], rows: PyTree) -> PyTree:
        """Call `function(t, row)` for each step, and stack the results."""
        if self.scan is lax.scan:
            return jax.vmap(function)(self.times, rows)
        # On a CPU, XLA would fuse a `vmap` with the cutting of the rows, and vectorise neither.
        return self.scan(lambda _, x: (None, function(*x)), None, (self.times, rows))[1]

    def in_tiles(self, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        lanes = self.count * self.sequences
        return in_tiles(function, lanes, lanes // self.tiles, *arguments)

    def lane_steps(self, sequences: Sequences) -> LaneSteps:
        tables = (self.cut if sequences.time_varying else self.repeat)(sequences.log_transition)
        firsts = self.order + self.span * jnp.arange(self.count, dtype=jnp.int32)
        live_steps = self.merge(sequences.length - firsts[:, None])
        return LaneSteps(tables, sequences.densities.map_arrays(self.cut, self.repeat), live_steps)

    def cut(self, rows: Float[Array, " time *rest #sequences"]) -> Float[Array, "span *rest lanes"]:
        """Drop the first h rows, and lay out the rest with each span as a lane."""
        if self.count == 1:
            return rows[self.order :]
        ends = [(-self.order, self.count * self.span - self.steps, 0)]
        steps = lax.pad(rows, jnp.zeros((), rows.dtype), ends + [(0, 0, 0)] * (rows.ndim - 1))
        return self.merge(steps.reshape(self.count, self.span, *rows.shape[1:]))

    def uncut(self, opening: Array | None, x: Float[Array, "span *rest lanes"]) -> Array:
        """Undo `cut`. The first h rows are `opening`, or else zero."""
        steps = x if self.count == 1 else uncut(self.split(x), self.steps)
        rows = jnp.pad(steps, [(self.order, 0)] + [(0, 0)] * (steps.ndim - 1))
        return rows if opening is None else lax.dynamic_update_slice_in_dim(rows, opening, 0, 0)

    def repeat(self, x: Float[Array, "*rest #sequences"]) -> Float[Array, "*rest #lanes"]:
        """Repeat each sequence's value for all its spans, unless all sequences share it."""
        if self.count == 1 or x.shape[-1] == 1:
            return x
        return self.merge(jnp.broadcast_to(x, (self.count, *x.shape)))

    def split(self, x: Array) -> Array:
        """Rearrange `(..., lanes)` as `(spans, ..., sequences)`."""
        return jnp.moveaxis(x.reshape(*x.shape[:-1], self.count, self.sequences), -2, 0)

    def merge(self, x: Array) -> Array:
        """Undo `split`."""
        x = jnp.moveaxis(jnp.broadcast_to(x, (*x.shape[:-1], self.sequences)), 0, -2)
        return x.reshape(*x.shape[:-2], self.count * self.sequences)

    def entering(self, join: Join, first: Array, transfers: Array, reverse: bool = False) -> Array:
        """Return the message that enters each span, as `entering_messages` does.

        A CPU has few spans, and is quickest when it applies their transfers one after another.
        """
        if not self.plan.uses_cpu_layout:
            return entering_messages(join, first, transfers, reverse)
        scan = choose_scan(True, transfers.shape[1], self.count)
        return scan(lambda m, t: (join.apply(m, t), m), first, transfers, reverse=reverse)[1]
