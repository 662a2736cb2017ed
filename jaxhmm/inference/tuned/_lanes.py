"""Sequences side by side, as the fast forms take them.

Every array ends in an axis of *lanes*, or of size 1 if the lanes share it, so that each operation
is a loop over contiguous lanes that the compiler vectorises. A lane is a sequence or a span of one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from jaxhmm.inference._cost_model import span_length, tile_width
from jaxhmm.inference._logspace import or_zero
from jaxhmm.inference._plan import Plan
from jaxhmm.inference._problem import Problem
from jaxhmm.inference._rowwise import Densities
from jaxhmm.inference._short_axes import max_leading
from jaxhmm.inference._spans import Join, cut, entering_messages, uncut
from jaxhmm.inference.tuned._cpu import once, scan_for

Window = Float[Array, "*history lanes"]
"""A weight for each history of h states."""


class Sequences(NamedTuple):
    """A `Problem` for each lane. Only `length` is sure to have the full axis of lanes."""

    log_initial: Float[Array, "*history #lanes"]
    log_transition: Float[Array, "*time_and_moves #lanes"]
    densities: Densities
    length: Int[Array, " lanes"]

    @classmethod
    def of(cls, plan: Plan, problem: Problem, densities: Densities | None) -> "Sequences":
        """Given `densities`, the problem's own are never read, so they are never computed."""
        densities = densities or Densities.stored(problem.log_emissions)
        length = jnp.broadcast_to(problem.length, (plan.copies,))
        return cls(problem.log_initial, problem.log_transition, densities, length)

    @property
    def order(self) -> int:
        return self.log_initial.ndim - 1

    @property
    def states(self) -> int:
        return self.log_transition.shape[-2]

    @property
    def rows(self) -> int:
        return len(jax.tree.leaves(self.densities.rows)[0])

    @property
    def time_varying(self) -> bool:
        return self.log_transition.ndim == self.order + 3

    @property
    def is_observed(self) -> Bool[Array, "time lanes"]:
        return jnp.arange(self.rows)[:, None] < self.length

    def problem(self) -> Problem:
        emissions = self.densities.of_lanes()
        return Problem(self.log_initial, self.log_transition, emissions, self.length)


def map_tiles(
    function: Callable[..., PyTree], plan: Plan, rank: int, sequences: Sequences, *others: PyTree
) -> PyTree:
    """Call `function(plan, sequences, *others)` on as many lanes at a time as suits the plan."""
    lanes, arguments = plan.copies, (sequences, *others)
    rows, states = sequences.rows, sequences.states
    if lanes == 0 or (width := tile_width(plan, lanes, rows, states, rank)) == lanes:
        return function(plan, *arguments)
    arrays, tree = jax.tree.flatten(arguments)
    tiles = -(-lanes // width)

    def split(x: Array) -> Array | None:
        if x.shape[-1] == 1:
            return None
        x = jnp.moveaxis(x, -1, 0)
        x = jnp.pad(x, [(0, tiles * width - lanes)] + [(0, 0)] * (x.ndim - 1), mode="edge")
        return x.reshape(tiles, width, *x.shape[1:])

    def of_tile(tile: list[Array | None]) -> PyTree:
        own = [
            s if x is None else jnp.moveaxis(x, 0, -1) for x, s in zip(tile, arrays, strict=True)
        ]
        result = function(plan._replace(copies=width), *jax.tree.unflatten(tree, own))
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), result)

    results = lax.map(of_tile, [split(x) for x in arrays])
    return jax.tree.map(lambda x: jnp.moveaxis(uncut(x, lanes), 0, -1), results)


def log_head(sequences: Sequences) -> tuple[Window, Float[Array, " lanes"]]:
    """Give the initial law times the first h emissions, and a shift that was taken out of it."""
    head, history = sequences.log_initial, range(sequences.order)
    emissions = sequences.densities.first(sequences.order).of_lanes()
    shift = jnp.zeros(sequences.length.shape, head.dtype)
    for t in history:
        emission = jnp.where(t < sequences.length, emissions[t], 0)
        largest = or_zero(max_leading(emission))
        head = head + jnp.expand_dims(emission - largest, [a for a in history if a != t])
        shift += largest
    return head, shift


class Spans(NamedTuple):
    """How the *steps* of some sequences, their rows after the first h, are laid out as lanes.

    Span s of sequence i is lane `s * sequences + i`. With a `count` of 1, nothing is rearranged.
    """

    plan: Plan
    states: int
    order: int
    steps: int
    span: int

    @classmethod
    def of(cls, plan: Plan, sequences: Sequences) -> "Spans":
        states, order, steps = sequences.states, sequences.order, sequences.rows - sequences.order
        return cls(plan, states, order, steps, span_length(plan, steps, states, order))

    @property
    def sequences(self) -> int:
        return self.plan.copies

    @property
    def count(self) -> int:
        return -(-self.steps // self.span) if self.steps else 1

    @property
    def times(self) -> Int[Array, " span"]:
        return jnp.arange(self.span, dtype=jnp.int32)

    @property
    def scan(self) -> Callable:
        """The `lax.scan` that suits a pass along the spans."""
        return scan_for(bool(self.plan.on_cpu), self.states, self.span)

    def map_densities(self, function: Callable[[Array], PyTree], sequences: Sequences) -> PyTree:
        """Call a function on the log-densities of each step, which are -inf on padding."""
        densities = sequences.densities.rearranged(self.cut, self.repeat)
        live_steps = self.live_steps(sequences)

        def of_step(t: Array, row: PyTree) -> PyTree:
            return function(
                once(lambda: jnp.where(t < live_steps, densities.of_row(row), -jnp.inf))
            )

        if self.scan is lax.scan:
            return jax.vmap(of_step)(self.times, densities.rows)
        # On a CPU, XLA would fuse a `vmap` with the cutting of the rows, and vectorise neither.
        return self.scan(lambda _, x: (None, of_step(*x)), None, (self.times, densities.rows))[1]

    def cut(self, rows: Float[Array, " time *rest #sequences"]) -> Float[Array, "span *rest lanes"]:
        if self.count == 1:
            return rows[self.order :]
        return self.merge(cut(rows[self.order :], self.span))

    def uncut(self, x: Float[Array, "span *rest lanes"]) -> Float[Array, "steps *rest sequences"]:
        return x if self.count == 1 else uncut(self.split(x), self.steps)

    def repeat(self, x: Float[Array, "*rest #sequences"]) -> Float[Array, "*rest #lanes"]:
        """Give each span its sequence's value."""
        if self.count == 1 or x.shape[-1] == 1:
            return x
        return self.merge(jnp.broadcast_to(x, (self.count, *x.shape)))

    def split(self, x: Array) -> Array:
        """From `(..., lanes)` to `(spans, ..., sequences)`."""
        return jnp.moveaxis(x.reshape(*x.shape[:-1], self.count, self.sequences), -2, 0)

    def merge(self, x: Array) -> Array:
        """Undo `split`."""
        x = jnp.moveaxis(jnp.broadcast_to(x, (*x.shape[:-1], self.sequences)), 0, -2)
        return x.reshape(*x.shape[:-2], self.count * self.sequences)

    def tables(self, sequences: Sequences) -> Float[Array, "*span_and_moves #lanes"]:
        return (self.cut if sequences.time_varying else self.repeat)(sequences.log_transition)

    def live_steps(self, sequences: Sequences) -> Int[Array, " lanes"]:
        """Give the number of steps in each lane that are not padding. It may be out of range."""
        if self.count == 1:
            return sequences.length - self.order
        firsts = self.order + self.span * jnp.arange(self.count, dtype=jnp.int32)
        return self.merge(sequences.length - firsts[:, None])

    def entering(self, join: Join, first: Array, transfers: Array, reverse: bool = False) -> Array:
        """Do `entering_messages`. A CPU has few spans, and is quickest taking them in turn."""
        if not self.plan.on_cpu or self.plan.recursion == "parallel":
            return entering_messages(join, first, transfers, reverse)
        scan = scan_for(True, transfers.shape[1], self.count)
        return scan(lambda m, t: (join.apply(m, t), m), first, transfers, reverse=reverse)[1]
