"""Sequences side by side, as the fast forms take them.

Every array ends in an axis of *lanes*, or of size 1 if the lanes share it, so that each operation
is a loop over contiguous lanes that the compiler vectorises. A lane is a sequence or a span of one.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from jaxhmm.inference._cost_model import tile_width
from jaxhmm.inference._logspace import neginf_to_zero
from jaxhmm.inference._plan import Plan
from jaxhmm.inference._problem import Problem
from jaxhmm.inference._rowwise import Densities
from jaxhmm.inference._short_axes import max_leading
from jaxhmm.inference._spans import uncut

Window = Float[Array, "*history lanes"]
"""A weight for each history of h states."""


class Sequences(NamedTuple):
    """A `Problem` for each lane, with its emissions held as `Densities`.

    Only `length` is sure to have the full axis of lanes. The other arrays may be shared.
    """

    log_initial: Float[Array, "*history #lanes"]
    log_transition: Float[Array, "*time_and_moves #lanes"]
    densities: Densities
    length: Int[Array, " lanes"]

    @classmethod
    def of(cls, plan: Plan, problem: Problem, densities: Densities | None) -> "Sequences":
        """Convert a `Problem` whose arrays end in an axis of lanes.

        If `densities` are given, `problem.log_emissions` is never read, so it is never computed.
        """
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
        """Return a `Problem` with the table of emissions computed. Its arrays keep their lanes."""
        emissions = self.densities.of_lanes()
        return Problem(self.log_initial, self.log_transition, emissions, self.length)


def map_tiles(
    function: Callable[..., PyTree], plan: Plan, rank: int, sequences: Sequences, *others: PyTree
) -> PyTree:
    """Call `function(plan, sequences, *others)` on each tile, of a width that suits the plan.

    `rank` is the number of axes of states in the table that the function stores for each row.
    """
    lanes, rows, states = plan.copies, sequences.rows, sequences.states
    width = 0 if lanes == 0 else tile_width(plan, lanes, rows, states, rank)
    of_tile = partial(function, plan._replace(copies=width))
    return in_tiles(of_tile, lanes, width, sequences, *others)


def in_tiles(function: Callable[..., PyTree], lanes: int, width: int, *arguments: PyTree) -> PyTree:
    """Call a function on `width` lanes at a time. The last tile is padded with its last lane."""
    if width == lanes:
        return function(*arguments)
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
        result = function(*jax.tree.unflatten(tree, own))
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), result)

    results = lax.map(of_tile, [split(x) for x in arrays])
    return jax.tree.map(lambda x: jnp.moveaxis(uncut(x, lanes), 0, -1), results)


def log_head(sequences: Sequences) -> tuple[Window, Float[Array, " lanes"]]:
    """Return the log weight of the first h states: their probability times their emissions.

    Each row of emissions is shifted to a maximum of 0. The second result is the sum of the shifts.
    """
    head, history = sequences.log_initial, range(sequences.order)
    emissions = sequences.densities.first(sequences.order).of_lanes()
    shift = jnp.zeros(sequences.length.shape, head.dtype)
    for t in history:
        emission = jnp.where(t < sequences.length, emissions[t], 0)
        largest = neginf_to_zero(max_leading(emission))
        head = head + jnp.expand_dims(emission - largest, [a for a in history if a != t])
        shift += largest
    return head, shift
