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
from jaxhmm.inference._short_axes import max_leading
from jaxhmm.inference._spans import Join, cut, entering_messages, uncut
from jaxhmm.inference.tuned._cpu import scan_for

Window = Float[Array, "*history lanes"]
"""A weight for each history of h states."""


def order_of(problem: Problem) -> int:
    """Give the order of a problem whose arrays end in an axis of lanes."""
    return problem.log_initial.ndim - 1


def map_tiles(
    function: Callable[..., PyTree], plan: Plan, rank: int, problem: Problem, *others: PyTree
) -> PyTree:
    """Call `function(plan, problem, *others)` on as many of the plan's lanes at a time as suits."""
    (rows, states, _), lanes = problem.log_emissions.shape, plan.copies
    emissions = jnp.broadcast_to(problem.log_emissions, (rows, states, lanes))
    arguments = problem._replace(log_emissions=emissions), *others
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


def log_head(problem: Problem) -> tuple[Window, Float[Array, " lanes"]]:
    """Give the initial law times the first h emissions, and a shift that was taken out of it."""
    head, history = problem.log_initial, range(order_of(problem))
    shift = jnp.zeros_like(problem.log_emissions[0, 0])
    for t in history:
        emission = jnp.where(t < problem.length, problem.log_emissions[t], 0)
        largest = or_zero(max_leading(emission))
        head = head + jnp.expand_dims(emission - largest, [a for a in history if a != t])
        shift += largest
    return head, shift


class Spans(NamedTuple):
    """How the *steps* of some sequences, their rows after the first h, are laid out as lanes.

    Span s of sequence i is lane `s * sequences + i`. With a `count` of 1, nothing is rearranged.
    """

    plan: Plan
    order: int
    steps: int
    span: int
    sequences: int

    @classmethod
    def of(cls, plan: Plan, problem: Problem) -> "Spans":
        (rows, states, sequences), order = problem.log_emissions.shape, order_of(problem)
        span = span_length(plan, rows - order, states, order)
        return cls(plan, order, rows - order, span, sequences)

    @property
    def count(self) -> int:
        return -(-self.steps // self.span) if self.steps else 1

    def scan(self, states: int) -> Callable:
        """Give the `lax.scan` that suits a pass along the spans."""
        return scan_for(bool(self.plan.on_cpu), states, self.span)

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

    def tables(self, problem: Problem) -> Float[Array, "*span_and_moves #lanes"]:
        is_varying = problem.log_transition.ndim == self.order + 3
        return (self.cut if is_varying else self.repeat)(problem.log_transition)

    def live_steps(self, problem: Problem) -> Int[Array, " #lanes"]:
        """Give the number of steps in each lane that are not padding. It may be out of range."""
        if self.count == 1:
            return problem.length - self.order
        firsts = self.order + self.span * jnp.arange(self.count, dtype=jnp.int32)
        return self.merge(problem.length - firsts[:, None])

    def is_live(self, problem: Problem) -> Bool[Array, " span #lanes"]:
        return jnp.arange(self.span, dtype=jnp.int32)[:, None] < self.live_steps(problem)

    def entering(self, join: Join, first: Array, transfers: Array, reverse: bool = False) -> Array:
        """Do `entering_messages`. A CPU has few spans, and is quickest taking them in turn."""
        if not self.plan.on_cpu or self.plan.recursion == "parallel":
            return entering_messages(join, first, transfers, reverse)
        scan = scan_for(True, transfers.shape[1], self.count)
        return scan(lambda m, t: (join.apply(m, t), m), first, transfers, reverse=reverse)[1]
