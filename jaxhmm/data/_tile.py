"""A few units of data as a model sees them, with units on the last axis for the vector lanes."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxhmm._tracing import Alike


class Tile(NamedTuple):
    y: Float[Array, "time response lanes"]
    """NaN where missing and on padding. Categories are coded from 0."""
    covariates: Mapping[str, Float[Alike, "time lanes"]]
    offsets: Int[Array, " lanes"]
    """The occasion at which each unit begins."""

    @classmethod
    def single(
        cls, y: ArrayLike, covariates: Mapping[str, ArrayLike] | None, time: ArrayLike = 0
    ) -> "Tile":
        terms = {
            name: jnp.reshape(jnp.asarray(x), (1, 1)) for name, x in (covariates or {}).items()
        }
        return cls(jnp.asarray(y).reshape(1, -1, 1), terms, jnp.asarray(time).reshape(1))

    def design(self, terms: Sequence[str]) -> Float[Array, "time term lanes"]:
        """An intercept and the named terms."""
        ones = jnp.ones_like(self.y[:, 0])
        return jnp.stack([ones, *(self.covariates[term] for term in terms)], 1)

    def spread(self) -> "Tile":
        """With every covariate at full size, also those that are the same throughout."""
        shape = self.y[:, 0].shape
        return self._replace(
            covariates={n: jnp.broadcast_to(x, shape) for n, x in self.covariates.items()}
        )

    def first_row(self) -> "Tile":
        return Tile(self.y[:1], {name: x[:1] for name, x in self.covariates.items()}, self.offsets)
