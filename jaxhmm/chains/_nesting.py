"""Embedding a chain in a larger one, with a state duplicated or with an order one higher."""

import numpy as np

from jaxhmm._tracing import namespace
from jaxhmm.chains._base import AnyChain
from jaxhmm.chains._chain import Chain
from jaxhmm.chains._logit import LogitInitial, LogitTransitions
from jaxhmm.chains._mixture import MixtureTransitions
from jaxhmm.parameters import STATE, Logit, Parameter, Values, finite_log, map_parameters, replace


def can_embed_in_larger_chain(chain: AnyChain) -> bool:
    """Return whether `duplicate_state` and `embed_in_next_order` apply to the chain."""
    return isinstance(chain, Chain) and not chain._moves.timed


def duplicate_state(chain: Chain, index: Values) -> Chain:
    """Return an equivalent chain in which new state i is a copy of old state `index[i]`.

    The two copies of a duplicated state each take half of the probability of entering it.
    """
    xp = namespace(chain, index)
    halves = 1 / (index[:, None] == index).sum(1)

    def doubled(p: Parameter) -> Parameter:
        value, axes = p.value, [i for i, role in enumerate(p.axes) if role == STATE]
        for axis in axes:
            value = xp.take(value, index, axis)
        outcomes = p.outcome_axes if isinstance(p, Logit) else len(p.over)  # type: ignore[attr-defined]
        for axis in axes[len(axes) - outcomes :]:
            shares = halves.reshape(-1, *[1] * (value.ndim - axis - 1))
            if isinstance(p, Logit):
                value = value + xp.log(shares) * (np.arange(value.shape[-1]) == 0)
            else:
                value = value * shares
        raw = _rebased(value, outcomes) if isinstance(p, Logit) else finite_log(value)
        return replace(p, raw=raw)

    return map_parameters(doubled, chain)


def embed_in_next_order(chain: Chain, form: Chain) -> Chain:
    """Return the chain at order h + 1, with the kinds of start and transitions that `form` has.

    The result is equivalent unless covariates drive the transitions, in which case the two orders
    are not nested.
    """
    xp, states, order, table = namespace(chain), chain.states, chain.order, chain.transition
    moves = xp.repeat(xp.expand_dims(table, -order - 2), states, -order - 2)
    if isinstance(form._moves, LogitTransitions):
        longer = xp.stack([chain.transition_coefficients] * states)
        moves = LogitTransitions(_rebased(longer, 1), form._moves._logit.covariates)
    elif isinstance(form._moves, MixtureTransitions):
        weights, table_by_lag = (
            (xp.append(chain.lag_weights, 0), chain.lag_transition) if order else ([1], moves)
        )
        moves = MixtureTransitions(weights, table_by_lag)
    if form._start is None:
        return Chain("stationary", moves)
    first_move = table[min(order, len(table) - 1)] if table.ndim == order + 2 else table
    if isinstance(form._start, LogitInitial):
        covariates = form._start._logit.covariates
        logs = xp.log(xp.maximum(first_move, np.finfo(first_move.dtype).tiny))
        intercepts = logs[..., None] * (np.arange(1 + len(covariates)) == 0)
        longer = _rebased(chain.initial_coefficients[..., None, :] + intercepts, order + 1)
        return Chain(LogitInitial(longer, covariates), moves)
    return Chain(xp.asarray(chain.initial)[..., None] * first_move, moves)


def _rebased(coefficients: Values, outcome_axes: int) -> Values:
    """Shift a logit's coefficients so that those of its baseline are 0.

    The baseline is staying in the same state or, if there is no history, the first outcome. The
    probabilities do not change.
    """
    if coefficients.ndim == outcome_axes + 1:
        return coefficients - coefficients[(0,) * outcome_axes]
    staying = namespace(coefficients).diagonal(coefficients, 0, -3, -2)
    return coefficients - staying.swapaxes(-1, -2)[..., None, :]
