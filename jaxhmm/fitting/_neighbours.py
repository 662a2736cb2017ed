"""Starting points made from a fitted model: near it, or in a larger model that contains it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxhmm.fitting._layout import Layout, Scales
from jaxhmm.models._catalogue import map_parameters
from jaxhmm.models._chain import Chain
from jaxhmm.models._hmm import HMM
from jaxhmm.models._initial import LogitInitial
from jaxhmm.models._logit import Logit
from jaxhmm.models._parameters import STATE, Parameter, Simplex, replace
from jaxhmm.models._transitions import LogitTransitions, MixtureTransitions

_REVIVAL = 1e-3


def _blended(table: Simplex, other: Any, share: Any) -> Simplex:
    other = np.broadcast_to(other, table.raw.shape)
    mixed = (1 - share) * table.value + share * other / other.sum(table.over, keepdims=True)
    return replace(replace(table, pseudocount=0.0).maximized(mixed), pseudocount=table.pseudocount)


def revived(model: HMM, share: float = _REVIVAL) -> HMM:
    """With no free probability at 0, where EM would leave it."""
    return map_parameters(lambda p: _blended(p, 1.0, share) if isinstance(p, Simplex) else p, model)


def other_histories(model: HMM, limit: int, rng: np.random.Generator) -> Iterator[HMM]:
    """With few units the maximum puts all initial mass on one history, and each is a basin."""
    model, start = revived(model), model.chain._start
    yield model
    if not isinstance(start, Simplex) or not start.count or start.value.min() > _REVIVAL:
        return
    for history in rng.permutation(np.flatnonzero(start.free))[:limit]:
        certain = (np.arange(start.raw.size) == history).reshape(start.raw.shape)
        yield replace(
            model, chain=replace(model.chain, _start=_blended(start, certain + 1e-9, 1.0))
        )


def shaken(layout: Layout, scales: Scales, model: HMM, rng: np.random.Generator) -> np.ndarray:
    """Some rows of the chain drawn afresh, and the other parameters jittered."""
    redrawn, revival = rng.uniform(0.1, 0.6), 10 ** rng.uniform(-2.5, -1)

    def shake(p: Parameter) -> Parameter:
        if not isinstance(p, Simplex):
            return p
        if p.joint:
            return _blended(p, 1.0, 0.9)
        share = np.where(rng.random((*p.raw.shape[:-1], 1)) < redrawn, rng.uniform(0.3, 1), revival)
        return _blended(p, rng.gamma(0.5, size=p.raw.shape) + 0.01, share)

    point = layout.vector(map_parameters(shake, model))
    noise = rng.normal(0, rng.choice([0, 0.1, 0.3]), len(point))
    return point + scales.coordinates.vector(noise * (layout.free & ~layout.may_vanish))


def contained(model: HMM, layout: Layout, split: int | None) -> np.ndarray:
    """The same law in a larger model: with state `split` doubled, or else one order higher."""
    index = np.arange(model.states) if split is None else np.append(np.arange(model.states), split)

    def doubled(p: Parameter) -> Parameter:
        return replace(p, raw=p.raw.take(index, 0)) if p.axes[:1] == (STATE,) else p

    emission = map_parameters(doubled, model.emission, model.states)
    chain = (
        _one_order_higher(model.chain, layout.template.chain)
        if split is None
        else _split(model.chain, index)
    )
    return layout.vector(replace(layout.template, chain=chain, emission=emission))


def _logs(values: Any) -> np.ndarray:
    return np.log(np.maximum(values, 1e-300))


def _split(chain: Chain, index: np.ndarray) -> Chain:
    halves = 1 / np.bincount(index)[index]

    def doubled(p: Parameter) -> Parameter:
        value, axes = p.value, np.flatnonzero(np.array(p.axes, str) == STATE)
        for axis in axes:
            value = value.take(index, axis)
        for axis in axes if p.name.startswith("initial") else axes[-1:]:
            shares = halves.reshape(-1, *[1] * (value.ndim - axis - 1))
            is_logit = isinstance(p, Logit)
            value = (
                value + _logs(shares) * (np.arange(value.shape[-1]) == 0)
                if is_logit
                else value * shares
            )
        return replace(
            p, raw=_rebased(value, p.name) if isinstance(p, Logit) else p._encoded(value)
        )

    return map_parameters(doubled, chain)


def _rebased(coefficients: np.ndarray, name: str) -> np.ndarray:
    """The same logit with 0 for its baseline: staying, or else the first outcome."""
    if name.startswith("initial") or coefficients.ndim == 2:
        return coefficients - coefficients[(0,) * (coefficients.ndim - 1)]
    return coefficients - np.einsum("...iiq->...iq", coefficients)[..., None, :]


def _one_order_higher(chain: Chain, form: Chain) -> Chain:
    """Exact unless covariates drive the transitions, where the two orders are not nested."""
    states, order, table = chain.states, chain.order, chain.transition
    moves: Any = np.repeat(np.expand_dims(table, -order - 2), states, -order - 2)
    if isinstance(form._moves, LogitTransitions):
        longer = np.stack([chain.transition_coefficients] * states)
        moves = LogitTransitions(_rebased(longer, "transition"), form._moves._logit.covariates)
    elif isinstance(form._moves, MixtureTransitions):
        weights, table_by_lag = (
            ([*chain.lag_weights, 0], chain.lag_transition) if order else ([1], moves)
        )
        moves = MixtureTransitions(weights, table_by_lag)
    if form._start is None:
        return Chain("stationary", moves)
    first_move = table[min(order, len(table) - 1)] if table.ndim == order + 2 else table
    if isinstance(form._start, LogitInitial):
        covariates = form._start._logit.covariates
        intercepts = _logs(first_move)[..., None] * np.eye(1 + len(covariates))[0]
        longer = _rebased(chain.initial_coefficients[..., None, :] + intercepts, "initial")
        return Chain(LogitInitial(longer, covariates), moves)
    return Chain(np.asarray(chain.initial)[..., None] * first_move, moves)
