"""The interface that every form of transitions implements."""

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
    """The base class for the distribution of a state given the h states before it."""

    homogeneous: ClassVar[bool] = True
    """Whether one table applies to every row of every unit."""
    timed: ClassVar[bool] = False
    """Whether the transitions are in continuous time, and so depend on the time between rows."""

    @property
    def closed_form(self) -> bool:
        """Whether `maximized` is a closed-form update, which ignores `step`."""
        return True

    @property
    @abc.abstractmethod
    def log_table(self) -> Values: ...

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of one transition table, `(k,)*(h+1)`."""

    @abc.abstractmethod
    def maximized(self, statistics: PyTree, step: ArrayLike) -> Self:
        """Return the transitions after an M-step. `step` scales a numerical update."""

    @abc.abstractmethod
    def resembling(self, table: Float[Values, "*history state"], interval: ArrayLike = 1) -> Self:
        """Return starting values for a fit that are close to `table` for rows `interval` apart."""

    @property
    def occasions(self) -> int | None:
        """The number of occasions that there are tables for, or None if there is no limit."""
        return None

    @property
    def table(self) -> Values:
        return namespace(self).exp(self.log_table)

    def log_tables(self, tile: Tile) -> Float[Array, "*moves #lanes"]:
        """Return the log transition table of each lane, or one table for all lanes.

        Transitions that are not homogeneous add a leading time axis.
        """
        return jnp.asarray(self.log_table)[..., None]

    def first_tables(self, tile: Tile) -> Float[Array, "*moves #lanes"]:
        """Return each lane's table whose stationary distribution gives a stationary start.

        The tables hold probabilities. Only transitions that are not homogeneous need this.
        """
        return jnp.exp(self.log_tables(tile.first_row())[0])

    def statistics(self, tile: Tile, counts: Float[Array, "*moves lanes"]) -> PyTree:
        """Reduce the expected counts of `log_tables` to the statistics that `maximized` needs."""
        return counts.sum(-1)
