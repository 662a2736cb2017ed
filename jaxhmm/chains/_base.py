"""The interface of every chain: it builds the recursions' tables and does its part of EM."""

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
"""The log initial distribution and the log transition table, or expected counts in their shapes.

Both end in an axis of lanes, which has size 1 if all lanes share the table. Transitions that vary
over time also have a leading time axis.
"""


class InnerStates(NamedTuple):
    """The inner states of a chain, which are the states that the recursions run on.

    There may be several for each of the user's states: one for each latent class, or for each age
    of a stay in a semi-Markov chain.
    """

    order: int
    """The order of the Markov chain over the inner states."""
    states: Int[np.ndarray, " inner"]
    """The user's state that each inner state belongs to."""
    classes: Int[np.ndarray, " inner"]
    """The latent class that each inner state belongs to."""


class AnyChain(eqx.Module):
    """The base class of all hidden chains.

    A chain computes *factors*, which are log-probabilities in whatever layout suits it, and builds
    the tables of the recursions as sums of them. The gradient of the log-likelihood with respect to
    a factor is then that factor's expected count, which is what the M-step needs.
    """

    @property
    def states(self) -> int:
        return self._initial_and_transitions[1].shape[-1]

    @property
    def order(self) -> int:
        return len(self._initial_and_transitions[1].shape) - 1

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
    def _initial_and_transitions(self) -> tuple[Simplex | LogitInitial | None, Transitions]:
        """The initial distribution (None for a stationary start) and the transitions.

        With latent classes, these are the first class's.
        """

    @property
    @abc.abstractmethod
    def _inner(self) -> InnerStates: ...

    @abc.abstractmethod
    def _log_factors(self, tile: Tile) -> PyTree:
        """Return the chain's factors for the units of a tile."""

    @abc.abstractmethod
    def _tables(self, factors: PyTree) -> Tables:
        """Add up the factors into log initial and transition tables over the inner states."""

    @abc.abstractmethod
    def _state_counts(self, counts: PyTree) -> Tables:
        """Convert the factors' counts to counts of starts and moves among the user's states."""

    @abc.abstractmethod
    def _statistics(self, tile: Tile, counts: PyTree) -> PyTree:
        """Reduce the factors' expected counts to the statistics that `_maximized` needs."""

    @abc.abstractmethod
    def _maximized(self, statistics: PyTree, step: ArrayLike) -> Self:
        """Return the chain after an M-step. `step` scales any update that is not in closed form."""

    @abc.abstractmethod
    def _start_near(self, table: Values, interval: ArrayLike) -> Self:
        """Return a chain of the same form to start a fit from.

        Its initial distribution is uniform, and its transitions over a time `interval` are close to
        `table`.
        """

    @abc.abstractmethod
    def _with_stationary_start(self) -> Self:
        """Return the same chain, started from its stationary distribution."""

    @property
    @abc.abstractmethod
    def _closed_form(self) -> bool:
        """Whether `_maximized` finds the exact maximum."""

    @property
    def _has_joint_m_step(self) -> bool:
        """Whether the parts have no separate M-steps, so that they take one joint Newton step."""
        return False


def initial_of(chain: AnyChain) -> Simplex | LogitInitial | None:
    """Return the chain's initial distribution, or None for a stationary start."""
    return chain._initial_and_transitions[0]


def transitions_of(chain: AnyChain) -> Transitions:
    return chain._initial_and_transitions[1]


def inner_states_of(chain: AnyChain) -> InnerStates:
    return chain._inner


def with_stationary_start(chain: AnyChain) -> AnyChain:
    """Return the same chain, started from its stationary distribution."""
    return chain._with_stationary_start()
