"""The hidden semi-Markov chain, in which the length of a stay has a distribution of its own.

An inner state is the history of the last h stays' states, with the age of the current stay.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from jaxhmm._tracing import is_traced, namespace
from jaxhmm.chains._base import AnyChain, InnerStates, Tables
from jaxhmm.chains._chain import Chain
from jaxhmm.chains._dwell import Dwell
from jaxhmm.chains._logit import LogitInitial
from jaxhmm.chains._table import TableTransitions
from jaxhmm.chains._transitions import Transitions
from jaxhmm.data import Tile
from jaxhmm.parameters import Simplex, Values, log_softmax, newton_statistics, newton_step, replace

MAX_SEMI_MARKOV_STATES = 2048
"""The most inner states, k^h times `Dwell.longest`, that a semi-Markov chain may have."""


class _Factors(NamedTuple):
    """The log-probabilities that a semi-Markov chain's tables are built from, or their counts."""

    jumps: Tables
    """The tables of the chain of successive stays."""
    age: Float[Array, "state age #lanes"]
    """The distribution of the first stay's age at the first row."""
    leave: Float[Array, "state age #lanes"]
    stay: Float[Array, "state age #lanes"]


class SemiMarkovChain(AnyChain):
    """The chain of a hidden semi-Markov model, which models the length of each *stay* in a state.

    `initial` and `transition` are as in `Chain`, but describe the states of successive stays, so a
    state cannot follow itself. `dwell` is the distribution of the stays' lengths.

    A stay begins at the first row, and the last stay is right-censored by the end of the data.
    Beyond order 1, the last axis of `initial` is for the first stay and the others for those before
    it. With `initial="stationary"` the first row is a random time in the long run, so it may fall
    in the middle of a stay.
    """

    _jumps: Chain
    dwell: Dwell

    def __init__(self, initial: Any, transition: Any, dwell: Dwell) -> None:
        self._jumps, self.dwell = Chain(initial, transition), dwell
        if type(self._jumps._moves) is not TableTransitions or not self.order or self.states < 2:
            raise ValueError(
                "stays with a distribution of their own need at least two states, and one table of "
                "transitions, of order 1 or more, for where each stay leads"
            )
        if not isinstance(dwell, Dwell) or dwell.mean.shape != (self.states,):
            raise ValueError(f"dwell must be a Dwell for {self.states} states")
        if not is_traced(self) and np.diagonal(self.transition, 0, -2, -1).any():
            raise ValueError(
                "a stay ends in another state, so the diagonal of transition must be 0"
            )
        if (size := self.states**self.order * dwell.longest) > MAX_SEMI_MARKOV_STATES:
            raise ValueError(
                f"stays of up to {dwell.longest:,} rows need {size:,} states inside, but the limit "
                f"is {MAX_SEMI_MARKOV_STATES:,}; give Dwell a smaller longest"
            )

    @property
    def initial(self) -> Float[Values, "*history"]:
        if self._jumps._start is not None:
            return self._jumps.initial
        time = self._jumps.initial * self.durations()
        return time / time.sum()

    @property
    def transition(self) -> Float[Values, "*history state"]:
        return self._jumps.transition

    @property
    def initial_coefficients(self) -> Values:
        return self._jumps.initial_coefficients

    def transition_at(
        self, covariates: dict[str, float] | None = None, interval: float = 1
    ) -> Values:
        """Return the distribution of the next stay's state. `interval` must be 1."""
        if interval != 1:
            raise ValueError(
                "with stays of their own, a move over an interval depends on their age"
            )
        return self.transition

    def stationary(self, covariates: dict[str, float] | None = None) -> Float[Values, " state"]:
        """Return the long-run share of time in each state, of shape `(k,)`."""
        time = self._jumps.stationary() * self.durations()
        return time / time.sum()

    def durations(self, covariates: dict[str, float] | None = None) -> Float[Values, " state"]:
        """Return the mean length of a stay in each state, of shape `(k,)`."""
        return 1 + self.dwell.mean

    @property
    def _initial_and_transitions(self) -> tuple[Simplex | LogitInitial | None, Transitions]:
        return self._jumps._initial_and_transitions

    @property
    def _inner(self) -> InnerStates:
        states = (np.arange(self.states**self.order) % self.states).repeat(self.dwell.longest)
        return InnerStates(1, states, 0 * states)

    @property
    def _closed_form(self) -> bool:
        return False

    @property
    def _has_joint_m_step(self) -> bool:
        return self._jumps._start is None

    def _log_factors(self, tile: Tile) -> _Factors:
        (initial, jumps), (leave, stay) = self._jumps._log_factors(tile), self.dwell._log_hazards()
        age = jnp.full_like(stay, -jnp.inf).at[:, 0].set(0)
        # A stationary start weights each age by the expected time that a stay spends at it, and
        # each history by the mean length of its stay.
        if self._has_joint_m_step:
            time = (
                jnp.pad(jnp.cumsum(stay[:, :-1], 1), [(0, 0), (1, 0)]).at[:, -1].add(-leave[:, -1])
            )
            age = jnp.asarray(log_softmax(time, 1))
            initial = jnp.asarray(log_softmax(initial - age[:, :1], tuple(range(self.order))))
        return _Factors((initial, jumps), age[..., None], leave[..., None], stay[..., None])

    def _tables(self, factors: _Factors) -> Tables:
        (initial, jumps), ages, k = factors.jumps, self.dwell.longest, self.states
        histories = k**self.order
        age, leave, stay = (jnp.tile(x, (histories // k, 1, 1)) for x in factors[1:])
        initial = initial.reshape(histories, 1, -1) + age
        old, new = np.ogrid[:histories, :histories]
        history_moves = jnp.tile(jumps.reshape(histories, k, -1), (1, histories // k, 1))
        history_moves = jnp.where(
            (old % (histories // k) == new // k)[..., None], history_moves, -jnp.inf
        )
        # The axes are the old history and age, the new history and age, and the lanes.
        old_age, new_age = jnp.arange(ages)[:, None, None, None], jnp.arange(ages)[:, None]
        continues = (old == new)[:, None, :, None, None] & (
            new_age == jnp.minimum(old_age + 1, ages - 1)
        )
        leaves = leave[:, :, None, None] + history_moves[:, None, :, None]
        moves = jnp.where(
            continues, stay[:, :, None, None], jnp.where(new_age == 0, leaves, -jnp.inf)
        )
        return initial.reshape(histories * ages, -1), moves.reshape(
            histories * ages, histories * ages, -1
        )

    def _state_counts(self, counts: _Factors) -> Tables:
        initial, jumps = counts.jumps
        return initial, jumps.at[(np.arange(self.states),) * (self.order + 1)].add(
            counts.stay.sum(1)
        )

    def _statistics(self, tile: Tile, counts: _Factors) -> PyTree:
        stays = newton_statistics(
            self.dwell, Dwell._log_hazards, (counts.leave.sum(-1), counts.stay.sum(-1))
        )
        return self._jumps._statistics(tile, counts.jumps), stays

    def _maximized(self, statistics: PyTree, step: ArrayLike) -> Self:
        jumps = self._jumps._maximized(statistics[0], step)
        return replace(self, _jumps=jumps, dwell=newton_step(self.dwell, statistics[1], step))

    def _start_near(self, table: Values, interval: ArrayLike) -> Self:
        stay = namespace(table).clip(table[(np.arange(self.states),) * table.ndim], 0.1, 0.9)
        dwell = self.dwell._start_near(stay / (1 - stay))
        return replace(self, _jumps=self._jumps._start_near(table, interval), dwell=dwell)

    def _with_stationary_start(self) -> Self:
        return replace(self, _jumps=self._jumps._with_stationary_start())
