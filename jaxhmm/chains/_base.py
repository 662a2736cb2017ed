"""What every kind of chain provides: tables for the recursions, and its part in EM."""

import abc
from typing import NamedTuple, Self

import equinox as eqx
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int, PyTree

from jaxhmm.chains._logit import LogitInitial
from jaxhmm.chains._transitions import Transitions
from jaxhmm.data import Tile
from jaxhmm.parameters import Simplex, Values

Tables = tuple[Float[Array, "*history #lanes"], Float[Array, "*moves #lanes"]]
"""For the initial law and for the transitions."""


class Inner(NamedTuple):
    """The states that the recursions run on. There may be several for each of the user's."""

    order: int
    states: Int[np.ndarray, " inner"]
    classes: Int[np.ndarray, " inner"]


class AnyChain(eqx.Module):
    """Its tables are sums of *factors*, which are log-probabilities in its own terms.

    So the expected count of each factor is the gradient of the log-likelihood in it.
    """

    @property
    def states(self) -> int:
        return self._parts[1].shape[-1]

    @property
    def order(self) -> int:
        return len(self._parts[1].shape) - 1

    @property
    @abc.abstractmethod
    def initial(self) -> Values: ...

    @property
    @abc.abstractmethod
    def transition(self) -> Values: ...

    @abc.abstractmethod
    def transition_at(
        self, covariates: dict[str, float] | None = None, interval: float = 1
    ) -> Values: ...

    @abc.abstractmethod
    def stationary(self, covariates: dict[str, float] | None = None) -> Values: ...

    @abc.abstractmethod
    def durations(self, covariates: dict[str, float] | None = None) -> Values: ...

    @property
    @abc.abstractmethod
    def _parts(self) -> tuple[Simplex | LogitInitial | None, Transitions]:
        """The initial law, or None if it is stationary, and the transitions. Of any one class."""

    @property
    @abc.abstractmethod
    def _inner(self) -> Inner: ...

    @abc.abstractmethod
    def _log_factors(self, tile: Tile) -> PyTree: ...

    @abc.abstractmethod
    def _tables(self, factors: PyTree) -> Tables:
        """Over the inner states."""

    @abc.abstractmethod
    def _visits(self, counts: PyTree) -> Tables:
        """The factors' counts as starts and moves among the user's states."""

    @abc.abstractmethod
    def _statistics(self, tile: Tile, counts: PyTree) -> PyTree: ...

    @abc.abstractmethod
    def _maximized(self, statistics: PyTree, step: ArrayLike) -> Self: ...

    @abc.abstractmethod
    def _resembling(self, table: Values, interval: ArrayLike) -> Self:
        """A start for fitting that begins anywhere, and moves by about `table` in an `interval`."""

    @abc.abstractmethod
    def _from_stationary(self) -> Self: ...

    @property
    @abc.abstractmethod
    def _closed_form(self) -> bool: ...

    @property
    def _is_entangled(self) -> bool:
        """Whether its parts have no M-steps of their own, so that it takes one Newton step."""
        return False


def initial_of(chain: AnyChain) -> Simplex | LogitInitial | None:
    """None for a stationary start."""
    return chain._parts[0]


def transitions_of(chain: AnyChain) -> Transitions:
    return chain._parts[1]


def inner_of(chain: AnyChain) -> Inner:
    return chain._inner


def from_stationary(chain: AnyChain) -> AnyChain:
    return chain._from_stationary()
