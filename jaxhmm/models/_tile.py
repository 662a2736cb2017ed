"""A few units of data as a model sees them, with units on the last axis for the vector lanes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhmm.inference._logspace import sum_rows


class Tile(NamedTuple):
    y: Any
    """(T, d, L), NaN where missing and on padding. Categories are coded from 0."""
    covariates: Mapping[str, Any]
    """(T, L) for each regression term."""
    offsets: Any
    """(L,): the occasion at which each unit begins."""

    @classmethod
    def single(cls, y: Any, covariates: Mapping[str, Any] | None, time: Any = 0) -> "Tile":
        terms = {
            name: jnp.reshape(jnp.asarray(x), (1, 1)) for name, x in (covariates or {}).items()
        }
        return cls(jnp.asarray(y).reshape(1, -1, 1), terms, jnp.asarray(time).reshape(1))

    def design(self, terms: Sequence[str]) -> Array:
        """(T, 1 + p, L): an intercept and the named terms."""
        ones = jnp.ones_like(self.y[:, 0])
        return jnp.stack([ones, *(self.covariates[term] for term in terms)], 1)

    def first_row(self) -> "Tile":
        return Tile(self.y[:1], {name: x[:1] for name, x in self.covariates.items()}, self.offsets)


def totals(*arrays: Array) -> tuple[Array, ...]:
    """Sum arrays of one shape over time and lanes, in one pass that stores none of them."""
    operands = tuple(jnp.broadcast_arrays(*arrays))
    # It adds one time after another: too coarse for float32, and slow if rows are far apart.
    rows, size = len(operands[0]), operands[0].size
    if operands[0].dtype != jnp.float64 or (rows > 64 and size > 256 * rows):
        return tuple(sum_rows(x).sum(-1) for x in operands)
    sums = lax.reduce(
        operands, (0.0,) * len(operands), lambda a, b: jax.tree.map(jnp.add, a, b), (0,)
    )
    return tuple(x.sum(-1) for x in sums)


def over_lanes(function: Callable, *arrays: Array) -> Any:
    """Map a function of one unit over the last axis. An axis of size 1 is shared."""
    lanes = max(x.shape[-1] for x in arrays)
    axes = [-1 if x.shape[-1] == lanes else None for x in arrays]
    shared = [x[..., 0] if axis is None else x for x, axis in zip(arrays, axes, strict=True)]
    return jax.vmap(function, axes, -1)(*shared)
