"""What every form of the law of a state, given the h states before it, provides."""

import abc
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from jaxhmm._tracing import namespace
from jaxhmm.data import Tile
from jaxhmm.parameters import Values


def check_square(shape: tuple[int, ...], name: str, expected: str) -> None:
    if len(set(shape)) != 1 or 0 in shape:
        raise ValueError(f"{name} must have shape {expected}, with one size k for every state axis")


class Transitions(eqx.Module):
    homogeneous: ClassVar[bool] = True
    timed: ClassVar[bool] = False
    """Whether they go by the time between rows."""

    @property
    def closed_form(self) -> bool:
        return True

    @property
    @abc.abstractmethod
    def log_table(self) -> Values: ...

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """(k,)*(h+1)."""

    @abc.abstractmethod
    def maximized(self, statistics: PyTree, step: ArrayLike) -> Self: ...

    @abc.abstractmethod
    def resembling(self, table: Float[Values, "*history state"], interval: ArrayLike = 1) -> Self:
        """A start for fitting that is like a homogeneous table, for rows so far apart in time."""

    @property
    def occasions(self) -> int | None:
        """How many it has tables for, if they end."""
        return None

    @property
    def table(self) -> Values:
        return namespace(self).exp(self.log_table)

    def log_tables(self, tile: Tile) -> Float[Array, "*moves #lanes"]:
        """The `log_transition` of each lane, or one for all."""
        return jnp.asarray(self.log_table)[..., None]

    def first_tables(self, tile: Tile) -> Float[Array, "*moves #lanes"]:
        """Where they vary, probabilities whose long-run law is a stationary start."""
        return jnp.exp(self.log_tables(tile.first_row())[0])

    def statistics(self, tile: Tile, counts: Float[Array, "*moves lanes"]) -> PyTree:
        return counts.sum(-1)
