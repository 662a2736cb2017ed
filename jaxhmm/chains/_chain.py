"""The hidden Markov chain, made of an initial distribution and transitions."""

from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from jaxhmm._arguments import check_whole
from jaxhmm._tracing import is_traced, namespace
from jaxhmm.chains._base import AnyChain, InnerStates, Tables
from jaxhmm.chains._logit import LogitInitial, LogitTransitions
from jaxhmm.chains._mixture import MixtureTransitions
from jaxhmm.chains._rates import RateTransitions
from jaxhmm.chains._stationary import counts_with_stationary_start, stationary
from jaxhmm.chains._table import TableTransitions, TransitionsByTime
from jaxhmm.chains._transitions import Transitions
from jaxhmm.data import Tile
from jaxhmm.inference import check_size
from jaxhmm.parameters import (
    STATE,
    Simplex,
    Values,
    as_values,
    finite_log,
    parameters,
    replace,
    restore_log_zero,
)

T = TypeVar("T")


class Chain(AnyChain):
    """A Markov chain of order h over k states.

    `initial` is the joint distribution of the first h states, of shape `(k,)*h` with the oldest
    state first (1.0 at order 0). It may also be `"stationary"` or a `LogitInitial`.

    `transition` has shape `(k,)*(h+1)` with the new state last, or `(T,) + (k,)*(h+1)` for a table
    at each occasion. It may also be `MixtureTransitions`, `LogitTransitions` or `RateTransitions`.

    If the transitions vary, a stationary start uses the stationary distribution of the first row's
    table. A probability given as 0 stays 0 in every fit.
    """

    _start: Simplex | LogitInitial | None
    _moves: Transitions

    def __init__(self, initial: Any, transition: Any) -> None:
        shape = None
        if isinstance(initial, str):
            if initial != "stationary":
                raise ValueError(f'initial must be probabilities or "stationary", not {initial!r}')
            self._start = None
        elif isinstance(initial, LogitInitial):
            self._start, shape = initial, initial._logit.raw.shape[:-1]
        else:
            initial = as_values(initial, "initial")
            self._start = Simplex.of(initial, "initial", (STATE,) * initial.ndim, joint=True)
            shape = initial.shape
        if not isinstance(transition, Transitions):
            table = as_values(transition, "transition")
            by_time = shape is not None and table.ndim == len(shape) + 2
            transition = TransitionsByTime(table) if by_time else TableTransitions(table)
        self._moves = transition
        check_size(self.states, self.order)
        if shape is not None and shape != transition.shape[:-1]:
            raise ValueError(
                f"initial must have shape (k,)*h = {transition.shape[:-1]} to go with a "
                f"transition table of shape {transition.shape}, not {shape}"
            )

    @property
    def initial(self) -> Float[Values, "*history"]:
        """The initial distribution, `(k,)*h`, with any covariates set to 0."""
        if isinstance(self._start, LogitInitial):
            return namespace(self).exp(self._start._logit.log_at_zero)
        if self._start is not None:
            return self._start.value
        if isinstance(self._moves, TransitionsByTime):
            return stationary(self.transition[self.order])
        return stationary(self._discrete_table_at(dict.fromkeys(self._covariates, 0.0) or None))

    @property
    def transition(self) -> Float[Values, "*moves"]:
        """The transition table, `(k,)*(h+1)` or one for each occasion, with any covariates at 0.

        In continuous time it is the table over one unit of time.
        """
        return self._moves.table

    @property
    def rates(self) -> Float[Values, "state state"]:
        return _expect(self._moves, RateTransitions)._rates.value

    @property
    def initial_coefficients(self) -> Values:
        return _expect(self._start, LogitInitial)._logit.value

    @property
    def transition_coefficients(self) -> Values:
        if isinstance(self._moves, RateTransitions) and self._moves._slopes is not None:
            return self._moves._slopes.value
        return _expect(self._moves, LogitTransitions)._logit.value

    @property
    def lag_weights(self) -> Values:
        return _expect(self._moves, MixtureTransitions).lag_weights

    @property
    def lag_transition(self) -> Values:
        return _expect(self._moves, MixtureTransitions).lag_transition

    def transition_at(
        self, covariates: dict[str, float] | None = None, interval: float = 1
    ) -> Values:
        """Return the transition table at given values of the covariates, over a time interval."""
        if isinstance(self._moves, RateTransitions):
            if not is_traced(interval) and not 0 <= interval < np.inf:
                raise ValueError(f"interval must be a length of time from 0, not {interval!r}")
            logs = self._moves.log_table_over(self._rates_at(covariates), interval)
            return namespace(logs).exp(logs)
        check_whole("interval", interval, 1)
        table = self._discrete_table_at(covariates)
        if interval > 1 and self.order > 1:
            raise ValueError("beyond order 1, a table over several steps has no meaning")
        if interval == 1 or not self.order:
            return table
        return namespace(table).linalg.matrix_power(table, int(interval))

    def stationary(self, covariates: dict[str, float] | None = None) -> Float[Values, " state"]:
        """Return the long-run share of time in each state, of shape `(k,)`."""
        table = self._discrete_table_at(covariates)
        return (stationary(table)[..., None] * table).sum(tuple(range(self.order)))

    def durations(self, covariates: dict[str, float] | None = None) -> Float[Values, " state"]:
        """Return the long-run mean length of a stay in each state, of shape `(k,)`.

        It is infinite for an absorbing state. Beyond order 1 it is NaN for a state that the chain
        leaves for good.
        """
        xp, share = namespace(self, covariates), np.ones((), np.float32)
        if self._moves.timed:
            pairs = self._rates_at(covariates)
        elif self.order <= 1:
            pairs = xp.broadcast_to(self._discrete_table_at(covariates), (self.states,) * 2)
        else:
            table = self._discrete_table_at(covariates)
            pairs = (table * stationary(table)[..., None]).sum(tuple(range(self.order - 1)))
            share = xp.sum(pairs, 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return share / xp.where(np.eye(self.states, dtype=bool), 0, pairs).sum(1)

    @property
    def _covariates(self) -> tuple[str, ...]:
        if isinstance(self._moves, LogitTransitions):
            return self._moves._logit.covariates
        return getattr(self._moves, "covariates", ())

    def _required_covariates(self, covariates: dict[str, float] | None) -> dict[str, float]:
        """Check that `covariates` determine one transition table, and return those it needs."""
        if isinstance(self._moves, TransitionsByTime) or (self._covariates and covariates is None):
            raise ValueError(
                "the transitions change over time or with covariates: give their values"
            )
        if any(p.raw.ndim > len(p.axes) for p in parameters(self._moves)):
            raise ValueError("this is a stack of chains: take one of them, or use jax.vmap")
        for term in (term for term in self._covariates if term not in (covariates or ())):
            raise ValueError(f"the transitions need a value of covariate {term!r}")
        return {term: (covariates or {})[term] for term in self._covariates}

    def _rates_at(self, covariates: dict[str, float] | None) -> Values:
        return _expect(self._moves, RateTransitions).rates_at(self._required_covariates(covariates))

    def _discrete_table_at(self, covariates: dict[str, float] | None) -> Values:
        """Return the transition table at the given covariates.

        In continuous time, return the uniformised table, which has the same stationary
        distribution.
        """
        if self._moves.timed:
            return RateTransitions.uniformised(self._rates_at(covariates))
        if not (given := self._required_covariates(covariates)):
            return self.transition
        xp, logit = namespace(self, given), _expect(self._moves, LogitTransitions)._logit
        design = xp.asarray([1, *given.values()])
        return xp.exp(logit.log_probabilities(design[None, :, None])[0, ..., 0])

    @property
    def _initial_and_transitions(self) -> tuple[Simplex | LogitInitial | None, Transitions]:
        return self._start, self._moves

    @property
    def _inner(self) -> InnerStates:
        return InnerStates(self.order, np.arange(self.states), np.zeros(self.states, int))

    @property
    def _closed_form(self) -> bool:
        return isinstance(self._start, Simplex) and self._moves.closed_form

    @property
    def _has_joint_m_step(self) -> bool:
        return self._start is None and not self._moves.homogeneous

    def _log_factors(self, tile: Tile) -> Tables:
        start, moves = self._start, self._moves.log_tables(tile)
        if isinstance(start, LogitInitial):
            return start.log_tables(tile), moves
        if self._has_joint_m_step:
            distributions = jax.vmap(stationary, -1, -1)(self._moves.first_tables(tile))
            return jnp.asarray(restore_log_zero(finite_log(distributions))), moves
        log = restore_log_zero(finite_log(self.initial)) if start is None else start.log
        return jnp.asarray(log)[..., None], moves

    def _tables(self, factors: Tables) -> Tables:
        return factors

    def _state_counts(self, counts: Tables) -> Tables:
        return counts

    def _statistics(self, tile: Tile, counts: Tables) -> tuple[PyTree, PyTree]:
        start, (first, moves) = self._start, counts
        return (
            start.statistics(tile, first) if isinstance(start, LogitInitial) else first.sum(-1),
            self._moves.statistics(tile, moves),
        )

    def _maximized(self, statistics: tuple[PyTree, PyTree], step: ArrayLike) -> Self:
        (first, moves), start = statistics, self._start
        if start is None:
            counts = counts_with_stationary_start(jnp.asarray(self.transition), first, moves)
            target = self._moves.maximized(counts, step)
            return replace(
                self, _moves=jax.tree.map(lambda a, b: a + step * (b - a), self._moves, target)
            )
        start = (
            start.maximized(first) if isinstance(start, Simplex) else start.maximized(first, step)
        )
        return replace(self, _start=start, _moves=self._moves.maximized(moves, step))

    def _start_near(self, table: Values, interval: ArrayLike) -> Self:
        start, uniform = self._start, namespace(table).ones_like(table[..., 0])
        if start is not None:
            start = (
                start.maximized(uniform)
                if isinstance(start, Simplex)
                else start.resembling(uniform)
            )
        return replace(self, _start=start, _moves=self._moves.resembling(table, interval))

    def _with_stationary_start(self) -> Self:
        return replace(self, _start=None)


def _expect(part: object, form: type[T]) -> T:
    """Return `part`, or raise AttributeError if it is not an instance of `form`."""
    if not isinstance(part, form):
        raise AttributeError(f"this chain has no {form.__name__}")
    return part
