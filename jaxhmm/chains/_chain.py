"""The hidden Markov chain: an initial law and transitions."""

from typing import Any, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxhmm._tracing import namespace
from jaxhmm.chains._logit import LogitInitial, LogitTransitions
from jaxhmm.chains._mixture import MixtureTransitions
from jaxhmm.chains._stationary import stationary
from jaxhmm.chains._table import TableTransitions, TransitionsByTime
from jaxhmm.chains._transitions import Transitions
from jaxhmm.inference import check_size
from jaxhmm.parameters import STATE, Simplex, Values, as_values, replace

T = TypeVar("T")


class Chain(eqx.Module):
    """A Markov chain of order h over k states.

    `initial` is the joint law of the first h states, `(k,)*h` with the oldest first (1.0 at order
    0), or `"stationary"`, or a `LogitInitial`.
    `transition` is `(k,)*(h+1)` with the new state last, or `(T,) + (k,)*(h+1)` for a table at
    each occasion, or `MixtureTransitions` or `LogitTransitions`.
    A probability given as 0 stays 0 in every fit.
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
        if shape is None and not transition.homogeneous:
            raise ValueError("a stationary start needs transitions that do not change over time")

    @property
    def states(self) -> int:
        return self._moves.shape[-1]

    @property
    def order(self) -> int:
        return len(self._moves.shape) - 1

    @property
    def initial(self) -> Float[Values, "*history"]:
        """`(k,)*h`. With covariates, the law when they are all 0."""
        if isinstance(self._start, LogitInitial):
            return namespace(self).exp(self._start._logit.log_at_zero)
        return stationary(self._one_table(None)) if self._start is None else self._start.value

    @property
    def transition(self) -> Float[Values, "*moves"]:
        """`(k,)*(h+1)`, or a table for each occasion. With covariates, as when they are all 0."""
        return self._moves.table

    @property
    def initial_coefficients(self) -> Values:
        return _expect(self._start, LogitInitial)._logit.value

    @property
    def transition_coefficients(self) -> Values:
        return _expect(self._moves, LogitTransitions)._logit.value

    @property
    def lag_weights(self) -> Values:
        return _expect(self._moves, MixtureTransitions).lag_weights

    @property
    def lag_transition(self) -> Values:
        return _expect(self._moves, MixtureTransitions).lag_transition

    def transition_at(self, covariates: dict[str, float]) -> Values:
        """The transition table for given values of the covariates."""
        logit = _expect(self._moves, LogitTransitions)._logit
        for term in logit.covariates:
            if term not in covariates:
                raise ValueError(f"the transitions need a value of covariate {term!r}")
        xp = namespace(self, covariates)
        design = xp.asarray([1, *(covariates[term] for term in logit.covariates)])
        return xp.exp(logit.log_probabilities(design[None, :, None])[0, ..., 0])

    def stationary(self, covariates: dict[str, float] | None = None) -> Float[Values, " state"]:
        """`(k,)`: the long-run share of time in each state."""
        table = self._one_table(covariates)
        return (stationary(table)[..., None] * table).sum(tuple(range(self.order)))

    def durations(self, covariates: dict[str, float] | None = None) -> Float[Values, " state"]:
        """`(k,)`: the mean length of a visit in the long run; infinite for an absorbing state.

        Beyond order 1 it is NaN for a state that the chain leaves for good.
        """
        table = np.asarray(self._one_table(covariates))
        if self.order <= 1:
            share, pairs = np.ones(self.states), np.broadcast_to(table, (self.states,) * 2)
        else:
            pairs = (table * stationary(table)[..., None]).sum(tuple(range(self.order - 1)))
            share = pairs.sum(1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return share / (pairs * (1 - np.eye(self.states))).sum(1)

    def _one_table(self, covariates: dict[str, float] | None) -> Values:
        if covariates is None and not self._moves.homogeneous:
            raise ValueError(
                "the transitions change over time or with covariates: give their values"
            )
        table = self.transition
        if table.ndim > self.order + 1 + isinstance(self._moves, TransitionsByTime):
            raise ValueError("this is a stack of chains: take one of them, or use jax.vmap")
        return table if covariates is None else self.transition_at(covariates)


def _expect(part: object, form: type[T]) -> T:
    if not isinstance(part, form):
        raise AttributeError(f"this chain has no {form.__name__}")
    return part


def initial_of(chain: Chain) -> Simplex | LogitInitial | None:
    """None for a stationary start."""
    return chain._start


def transitions_of(chain: Chain) -> Transitions:
    return chain._moves


def with_initial(chain: Chain, initial: Simplex) -> Chain:
    return replace(chain, _start=initial)
