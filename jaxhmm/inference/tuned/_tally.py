"""Three ways for `_scaled.smooth` to add up the expected transition counts.

Each step contributes before x table x ahead, where `before` is the forward message, `table` holds
the transitions, and `ahead` is the emission times the backward message.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PyTree

from jaxhmm.inference._logspace import sum_rows
from jaxhmm.inference._short_axes import UNROLLED_STATES
from jaxhmm.inference.tuned._factors import Factors
from jaxhmm.inference.tuned._lanes import Window


class Tally(NamedTuple):
    """One way to add up the transition counts: a part inside the forward scan, and one after it."""

    step: Callable[[PyTree, Window, Array, Window], tuple[PyTree, PyTree]]
    """Maps `(running, before, table, ahead)` to the next running value and the step's output."""
    counts: Callable[[PyTree, PyTree, float], Array]
    """Returns the counts from the last running value, the stacked outputs and the gain.

    The gain is what the counts of each step should add up to.
    """
    start: PyTree = None
    """The first running value."""


def choose_tally(factors: Factors) -> Tally:
    """Choose how to count: by matrix products, by a table for each step, or by a running sum."""
    transition = factors.transition
    if not factors.time_varying and factors.states > UNROLLED_STATES:
        return _by_matrix_products(
            transition, one_by_one=factors.on_cpu and factors.spans.span >= 64
        )
    if factors.time_varying or not factors.can_accumulate:
        return _table_for_each_step((lambda tables: tables) if factors.time_varying else sum_rows)
    return Tally(
        lambda flows, before, _, ahead: (flows + before[..., None, :] * ahead, None),
        lambda flows, *_: transition * flows,
        jnp.zeros_like(factors.ones(factors.order + 1)),
    )


def _by_matrix_products(transition: Array, one_by_one: bool) -> Tally:
    """Store both messages at each step, and count by matrix products after the scan.

    With `one_by_one` the lanes are taken in turn, which keeps a long lane in a CPU's cache.
    """

    def step(_: None, before: Window, table: Array, ahead: Window) -> tuple[None, list[Array]]:
        return None, [jnp.moveaxis(x, -1, 0) for x in (before, ahead)]

    def counts(_: None, kept: list[Float[Array, "steps lanes *history"]], __: float) -> Array:
        def of_lane(*pair: Array) -> Array:
            return jnp.einsum("to...,t...n->o...n", *pair, precision="highest")

        if one_by_one:
            lanes = jnp.arange(kept[0].shape[1])
            flows = lax.map(lambda lane: of_lane(*(x[:, lane] for x in kept)), lanes)
        else:
            flows = jax.vmap(of_lane, 1)(*kept)
        return transition * jnp.moveaxis(flows, 0, -1)

    return Tally(step, counts)


def _table_for_each_step(combine: Callable[[Array], Array]) -> Tally:
    """Store the table of counts of each step, and pass the stack to `combine` after the scan."""

    def counts(_: None, tables: Array, expected: float) -> Array:
        if tables.dtype != jnp.float64:  # Rounding lets the total drift along a long series.
            total = tables.sum(range(1, tables.ndim - 1), keepdims=True)
            tables = tables * jnp.where(total > expected / 2, expected / total, 0)
        return combine(tables)

    return Tally(
        lambda _, before, table, ahead: (None, before[..., None, :] * table * ahead), counts
    )
