"""Three ways to count the expected moves: each is before x table x ahead, summed over time."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PyTree

from jaxhmm.inference._logspace import FLOAT32_RUN, sum_rows
from jaxhmm.inference.tuned._lane_math import UNROLLED_STATES

Window = Float[Array, "*history lanes"]


class Tally(NamedTuple):
    step: Callable[[PyTree, Window, Array, Window], tuple[PyTree, PyTree]]
    """From the running value and a step's factors: the next running value, and what to keep."""
    counts: Callable[[PyTree, PyTree, Float[Array, "steps state lanes"]], Array]
    """From the last running value, all that was kept, and the marginals."""
    start: Callable[[Window], PyTree] = lambda window: None


def tally_for(transition: Array, time_varying: bool, rows: int, gain: float, on_cpu: bool) -> Tally:
    if not time_varying and len(transition) > UNROLLED_STATES:
        return _by_products(transition, one_by_one=on_cpu and rows >= 64)
    if time_varying or (transition.dtype != jnp.float64 and rows > FLOAT32_RUN):
        return _table_for_each_step(gain, (lambda tables: tables) if time_varying else sum_rows)
    return _running_sum(transition)


def _running_sum(transition: Array) -> Tally:
    return Tally(
        lambda flows, before, _, ahead: (flows + before[..., None, :] * ahead, None),
        lambda flows, *_: transition * flows,
        lambda window: jnp.zeros_like(window, shape=(len(window), *window.shape)),
    )


def _by_products(transition: Array, one_by_one: bool) -> Tally:
    """Matrix products after the scan. On a CPU a long lane goes alone, to stay in cache."""

    def step(_: None, before: Window, table: Array, ahead: Window) -> tuple[None, list[Array]]:
        return None, [jnp.moveaxis(x, -1, 0) for x in (before, ahead)]

    def counts(_: None, kept: list[Float[Array, "steps lanes *history"]], __: Array) -> Array:
        def of_lane(lane: Array) -> Array:
            pair = (x[:, lane] for x in kept)
            return jnp.einsum("to...,t...n->o...n", *pair, precision="highest")

        lanes = jnp.arange(kept[0].shape[1])
        flows = lax.map(of_lane, lanes) if one_by_one else jax.vmap(of_lane)(lanes)
        return transition * jnp.moveaxis(flows, 0, -1)

    return Tally(step, counts)


def _table_for_each_step(gain: float, combine: Callable[[Array], Array]) -> Tally:
    def counts(_: None, tables: Array, marginals: Array) -> Array:
        if tables.dtype != jnp.float64:  # Rounding lets the total drift from 1 along a long series.
            total = jnp.expand_dims(marginals.sum(1), range(1, tables.ndim - 1))
            tables = tables * jnp.where(total > gain / 2, gain / total, 0)
        return combine(tables)

    return Tally(
        lambda _, before, table, ahead: (None, before[..., None, :] * table * ahead), counts
    )
