"""The inputs and outputs that every recursion shares, and the checks on them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxhmm._tracing import vary_together
from jaxhmm.inference._plan import Plan

MAX_TABLE_ENTRIES = 2**25
MAX_ORDER = 24


class Problem(NamedTuple):
    """The checked inputs for one sequence, in one dtype and with at least max(h, 1) rows.

    A `Recursion` with `takes_lanes` receives a `Problem` whose arrays end in an extra axis of
    lanes, which is the only axis that `length` ever has.
    """

    log_initial: Float[Array, "*history"]
    log_transition: Float[Array, "*moves"]
    log_emissions: Float[Array, "..."]
    length: Int[Array, "..."]

    @property
    def order(self) -> int:
        return self.log_initial.ndim - self.length.ndim

    @property
    def time_varying(self) -> bool:
        return self.log_transition.ndim == self.log_initial.ndim + 2


class Posterior(NamedTuple):
    """The result of smoothing. Each array is the log-likelihood's gradient for one input.

    Padding rows are zero. Impossible data give a log-likelihood of -inf and all zeros.
    """

    log_likelihood: Array
    marginals: Array
    """(T, k): the distribution of each state given all the data."""
    initial: Array
    """(k,)*h: the joint distribution of the first h states given all the data."""
    transition_counts: Array
    """The expected number of each transition, in the shape of `log_transition`."""


def check_size(states: int, order: int, recursion: str = "auto") -> None:
    """Refuse a model whose tables would be too large, before anything is allocated."""
    if order > MAX_ORDER:
        raise ValueError(f"order {order} is infeasible: the limit is {MAX_ORDER}")
    power = 2 * order + 1 if recursion in ("bartolucci", "parallel") else order + 1
    if states**power > MAX_TABLE_ENTRIES:
        fits = states ** (order + 1) <= MAX_TABLE_ENTRIES
        raise ValueError(
            f"{states} states at order {order} are infeasible: k^h is {states**order:,} histories, "
            f"and each step needs a table of {states}^{power} = {states**power:,} entries "
            f"(the limit is {MAX_TABLE_ENTRIES:,}). "
            + ('Use recursion="factored".' if fits else "Use fewer states or a lower order.")
        )


def prepare(
    log_initial: ArrayLike,
    log_transition: ArrayLike,
    log_emissions: ArrayLike,
    length: ArrayLike | None,
    plan: Plan,
) -> Problem:
    """Check the arrays of one sequence, cast them to one dtype, and pad them to max(h, 1) rows."""
    initial, transition, emissions = map(jnp.asarray, (log_initial, log_transition, log_emissions))
    _check_shapes(initial.shape, transition.shape, emissions.shape)
    rows, states = emissions.shape[:2]
    check_size(states, initial.ndim, plan.recursion)
    dtype = jnp.promote_types(jnp.result_type(initial, transition, emissions), jnp.float32)

    extra = max(initial.ndim, 1) - rows
    if extra > 0:
        emissions = jnp.pad(emissions, [(0, extra)] + [(0, 0)] * (emissions.ndim - 1))
        if transition.ndim == initial.ndim + 2:
            transition = jnp.pad(transition, [(0, extra)] + [(0, 0)] * (transition.ndim - 1))
    for t in range(emissions.ndim - 2):  # An axis for a state before the start is read at 0.
        emissions = emissions.at[t].set(emissions[t][(0,) * (emissions.ndim - 2 - t)])
    arrays = [x.astype(dtype) for x in (initial, transition, emissions)]
    return vary_together(Problem(*arrays, _checked_length(length, rows)))  # type: ignore[call-arg,arg-type]


def _check_shapes(
    initial: tuple[int, ...], transition: tuple[int, ...], emissions: tuple[int, ...]
) -> None:
    order = len(initial)
    if not 2 <= len(emissions) <= order + 2 or len(set(emissions[1:])) > 1 or emissions[1] == 0:
        raise ValueError(
            f"log_emissions must have shape (T, k), or (T,) + (k,)*m for m up to {order + 1}, "
            f"not {emissions}; use jax.vmap for a batch"
        )
    rows, states = emissions[:2]
    if initial != (states,) * order:
        raise ValueError(
            f"log_initial must have shape (k,)*h = {(states,) * order} for the {states} states "
            f"of log_emissions, not {initial}"
        )
    table = (states,) * (order + 1)
    if transition not in (table, (rows, *table)):
        raise ValueError(
            f"log_transition must have shape {table} or {(rows, *table)} at order {order} "
            f"(the rank of log_initial), not {transition}"
        )


def _checked_length(length: ArrayLike | None, rows: int) -> Array:
    if length is None:
        return jnp.int32(rows)
    value = jnp.asarray(length)
    if value.ndim or not jnp.issubdtype(value.dtype, jnp.integer):
        raise ValueError(f"length must be one integer, not {value.dtype} of shape {value.shape}")
    if not isinstance(value, jax.core.Tracer) and not 0 <= int(value) <= rows:
        raise ValueError(f"length must be between 0 and the {rows} rows, not {int(value)}")
    return jnp.clip(value, 0, rows).astype(jnp.int32)
