"""Redoes in log space the lanes whose fast result underflow may have spoilt.

Each fast form checks a bound on its own error. A lane that passes the check is called *proved*.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, PyTree

from jaxhmm.inference.tuned._lane_math import over_lanes
from jaxhmm.inference.tuned._lanes import Sequences

T = TypeVar("T")


def fallback_width(lanes: int) -> int:
    """Return how many lanes the fallback redoes at a time: an eighth of them, rounded up."""
    return -(-lanes // 8)


def with_fallback(
    fast: T,
    proved: Bool[Array, " lanes"],
    exact: Callable[..., T],
    sequences: Sequences,
    *others: PyTree,
) -> T:
    """Return `fast`, with each unproved lane replaced by its own `exact(problem, *others)`."""

    def redo(carry: tuple[T, Array]) -> tuple[T, Array]:
        """Redo a fixed number of unproved lanes. If fewer remain, the first is repeated."""
        result, proved = carry
        (lanes,) = jnp.nonzero(
            ~proved, size=fallback_width(proved.size), fill_value=proved.argmin()
        )
        chosen, *their_others = jax.tree.map(
            lambda x: x if x.shape[-1] == 1 else x[..., lanes], (sequences, *others)
        )
        found = over_lanes(exact, chosen.problem(), *their_others)
        result = jax.tree.map(lambda x, new: x.at[..., lanes].set(new), result, found)
        return result, proved.at[lanes].set(True)

    def repaired() -> T:
        if proved.size == 1:
            return over_lanes(exact, sequences.problem(), *others)
        return lax.while_loop(lambda carry: ~carry[1].all(), redo, (fast, proved))[0]

    # Without the `cond`, XLA would lift work on shared arrays out of the loop, and always do it.
    return lax.cond(proved.all(), lambda: fast, repaired) if proved.size else fast
