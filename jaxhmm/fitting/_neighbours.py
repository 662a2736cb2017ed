"""Starting points made from a fitted model: near it, or in a larger model that contains it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxhmm.chains import initial_of, one_order_higher, with_state_doubled
from jaxhmm.fitting._layout import Layout, Scales
from jaxhmm.models import HMM
from jaxhmm.parameters import STATE, Parameter, Simplex, map_parameters, replace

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
    model, start = revived(model), initial_of(model.chain)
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
        one_order_higher(model.chain, layout.template.chain)
        if split is None
        else with_state_doubled(model.chain, index)
    )
    return layout.vector(replace(layout.template, chain=chain, emission=emission))
