"""The `Tile` class, which is the form in which a model sees the data."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxhmm._tracing import Alike


class Tile(NamedTuple):
    """The data of a few units that are worked on together, as lanes on the last axis."""

    y: Float[Array, "time response lanes"]
    """The responses, with NaN for missing values and padding. Categories are coded from 0."""
    covariates: Mapping[str, Float[Alike, "time lanes"]]
    offsets: Int[Array, " lanes"]
    """The occasion at which each unit begins."""

    @classmethod
    def single(
        cls, y: ArrayLike, covariates: Mapping[str, ArrayLike] | None, time: ArrayLike = 0
    ) -> "Tile":
        """Build a tile with one lane and one row, which is at the occasion `time`."""
        terms = {
            name: jnp.reshape(jnp.asarray(x), (1, 1)) for name, x in (covariates or {}).items()
        }
        return cls(jnp.asarray(y).reshape(1, -1, 1), terms, jnp.asarray(time).reshape(1))

    def design(self, terms: Sequence[str]) -> Float[Array, "time term lanes"]:
        """Return the design matrix, which holds an intercept and then the named terms."""
        ones = jnp.ones_like(self.y[:, 0])
        return jnp.stack([ones, *(self.covariates[term] for term in terms)], 1)

    def broadcast_covariates(self) -> "Tile":
        """Return the tile with every covariate, even a constant one, broadcast to (time, lanes)."""
        shape = self.y[:, 0].shape
        return self._replace(
            covariates={n: jnp.broadcast_to(x, shape) for n, x in self.covariates.items()}
        )

    def first_row(self) -> "Tile":
        return Tile(self.y[:1], {name: x[:1] for name, x in self.covariates.items()}, self.offsets)
