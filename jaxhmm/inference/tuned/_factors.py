"""Exponentiates each lane's transitions and emissions, for the fast forms to multiply."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from jaxhmm.inference._logspace import MAX_FLOAT32_TERMS, normalise
from jaxhmm.inference._rowwise import Summand
from jaxhmm.inference.tuned._cpu import compute_once
from jaxhmm.inference.tuned._lane_math import exponentiate
from jaxhmm.inference.tuned._span_lanes import LaneSteps, Spans


class Step(NamedTuple):
    """The factors at one time: the transition table, the emissions, and which lanes have data."""

    table: Float[Array, "*moves #lanes"]
    emission: Float[Array, "state lanes"]
    is_live: Bool[Array, " #lanes"]


class Factors(NamedTuple):
    """The transitions and emissions of each lane as plain weights, rather than logarithms.

    Each table and each row of emissions is scaled so that its largest entry is 1. The emissions of
    padding are 0.
    """

    spans: Spans
    transition: Float[Array, "*span_and_moves #lanes"]
    emissions: Float[Array, "span state lanes"]
    live_steps: Int[Array, " #lanes"]
    table_shift: Float[Array, "*span #lanes"]
    """The log of the factor that each transition table was divided by."""
    emission_shift: Float[Array, "span lanes"]
    """The log of the factor that each row of emissions was divided by."""

    @classmethod
    def of(cls, spans: Spans, steps: LaneSteps) -> "Factors":
        (tables, densities, live_steps), order = steps, spans.order
        if is_varying := tables.ndim == order + 3:
            is_live = jnp.expand_dims(spans.times[:, None] < live_steps, range(1, order + 2))
            tables = jnp.where(is_live, tables, 0)
        transition, table_shift = exponentiate(tables, order + 1, is_varying)

        def emission(t: Array, row: PyTree) -> tuple[Array, Array]:
            return exponentiate(compute_once(lambda: steps.log_emission(t, row)), 1)

        emissions, shift = spans.map_steps(emission, densities.rows)
        return cls(spans, transition, emissions, live_steps, table_shift, shift)

    @property
    def order(self) -> int:
        return self.spans.order

    @property
    def states(self) -> int:
        return self.spans.states

    @property
    def on_cpu(self) -> bool:
        return bool(self.spans.plan.on_cpu)

    @property
    def time_varying(self) -> bool:
        return self.transition.ndim == self.order + 3

    @property
    def transposed(self) -> Array | None:
        """The table with its oldest state last, or None if it varies with time or between lanes."""
        if self.time_varying or self.transition.shape[-1] != 1:
            return None
        return jnp.moveaxis(self.transition[..., 0], 0, -1)

    @property
    def is_live(self) -> Bool[Array, " span #lanes"]:
        return self.spans.times[:, None] < self.live_steps

    @property
    def can_accumulate(self) -> bool:
        """Whether a running sum over the steps is accurate enough."""
        return self.emissions.dtype == jnp.float64 or self.spans.span <= MAX_FLOAT32_TERMS

    def ones(self, rank: int) -> Float[Array, "*states lanes"]:
        shape = (self.states,) * rank + self.emissions.shape[-1:]
        return jnp.ones(shape, self.emissions.dtype)

    def scan(
        self,
        step: Callable[[PyTree, Step, PyTree], tuple[PyTree, PyTree]],
        carry: PyTree,
        rows: PyTree = None,
        reverse: bool = False,
    ) -> tuple[PyTree, PyTree]:
        """Scan `step(carry, factors at one time, row)` over time, in all lanes at once."""

        def one_step(carry: PyTree, row: tuple) -> tuple[PyTree, PyTree]:
            t, table, emission, own = row
            table = self.transition if table is None else table
            return step(carry, Step(table, emission, t < self.live_steps), own)

        rows = (
            self.spans.times,
            self.transition if self.time_varying else None,
            self.emissions,
            rows,
        )
        return self.spans.scan(one_step, carry, rows, reverse=reverse)

    def scan_forward(
        self,
        step: Callable[[PyTree, Step, PyTree], tuple[PyTree, Array, PyTree]],
        carry: PyTree,
        rows: PyTree,
        summand: Summand | None,
    ) -> tuple[PyTree, PyTree, PyTree]:
        """Scan a step that returns its carry, the state's marginal and any other outputs.

        The results are the last carry, the marginals and the stacked other outputs. With a summand,
        its totals for each lane take the place of the marginals.
        """
        if summand is None or not self.can_accumulate:

            def keep(carry: PyTree, now: Step, row: PyTree) -> tuple[PyTree, tuple]:
                carry, *outputs = step(carry, now, row)
                return carry, tuple(outputs)

            carry, (marginals, kept) = self.scan(keep, carry, rows)
            if marginals.dtype != jnp.float64:  # Rounding lets the total drift along a series.
                marginals = normalise(marginals, 1)
            return carry, marginals if summand is None else summand.of_lanes(marginals), kept

        def add(both: tuple, now: Step, row: tuple) -> tuple[tuple, PyTree]:
            carry, marginal, kept = step(both[0], now, row[0])
            terms = summand.of_row(row[1], marginal)
            return (carry, jax.tree.map(jnp.add, both[1], terms)), kept

        sums = jax.eval_shape(Summand.of_lanes, summand, self.emissions)
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), sums)
        (carry, sums), kept = self.scan(add, (carry, zeros), (rows, summand.rows))
        return carry, sums, kept
