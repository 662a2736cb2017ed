"""Redoes in log space the lanes that a fast form could not prove right."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, PyTree

from jaxhmm.inference.tuned._lane_math import over_lanes
from jaxhmm.inference.tuned._lanes import Sequences

T = TypeVar("T")


def lanes_redone(lanes: int) -> int:
    """The fallback takes an eighth of the lanes at a time."""
    return -(-lanes // 8)


def with_fallback(
    fast: T,
    proved: Bool[Array, " lanes"],
    exact: Callable[..., T],
    sequences: Sequences,
    *others: PyTree,
) -> T:
    """Replace each lane that is not proved by `exact(problem, *others)` for that sequence."""

    def redo(carry: tuple[T, Array]) -> tuple[T, Array]:
        """Redo some lanes that are not proved. The first of them fills any spare place."""
        result, proved = carry
        (lanes,) = jnp.nonzero(~proved, size=lanes_redone(proved.size), fill_value=proved.argmin())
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
