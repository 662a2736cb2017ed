"""Starting points made from fitted ones: near them, or in a larger model that contains them."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool

from jaxhmm._tracing import Alike, namespace
from jaxhmm.chains import Chain, initial_of, one_order_higher, with_state_doubled
from jaxhmm.models import HMM
from jaxhmm.parameters import STATE, Parameter, Simplex, map_parameters, replace
from jaxhmm.solvers._layout import Layout, Points, Scales

_REVIVAL = 1e-3
_VANISHED = -20
"""A logarithm."""


def _blended(table: Simplex, other: Alike, share: Alike) -> Simplex:
    other = np.broadcast_to(other, table.raw.shape)
    mixed = (1 - share) * table.value + share * other / other.sum(table.over, keepdims=True)
    return replace(replace(table, pseudocount=0.0).maximized(mixed), pseudocount=table.pseudocount)


def _with_tables(layout: Layout, points: Points, change: Callable[[Simplex], Simplex]) -> Points:
    model = layout.model(points)
    return layout.point(map_parameters(lambda p: change(p) if isinstance(p, Simplex) else p, model))


def revived(layout: Layout, points: Points, share: float = _REVIVAL) -> Points:
    """With no free probability or rate at 0, where EM would leave it."""
    points = _with_tables(layout, points, lambda table: _blended(table, 1.0, share))
    parts = layout.split(points)
    for i, p in enumerate(layout.parameters):
        if getattr(p, "may_vanish", False):
            top = parts[i].max(tuple(range(-p.raw.ndim, 0)), keepdims=True).clip(_VANISHED, 0)
            parts[i] = np.where(
                p.free & (parts[i] < top + _VANISHED), top + np.log(share), parts[i]
            )
    return layout.joined(parts)


def has_vanished(layout: Layout, points: Points) -> Bool[np.ndarray, "*stack"]:
    """Whether a probability or a rate was estimated at 0."""
    return (layout.free & layout.may_vanish & (layout.natural(points) < np.exp(_VANISHED))).any(-1)


def other_histories(
    layout: Layout, point: np.ndarray, limit: int, rng: np.random.Generator
) -> np.ndarray:
    """With few units the maximum puts all initial mass on one history, and each is a basin."""
    point = revived(layout, point)
    start = initial_of(layout.model(point).chain)
    if (
        not isinstance(start, Simplex)
        or not start.count
        or start.value[start.free].min() > _REVIVAL
    ):
        return point[None]
    histories = rng.permutation(np.flatnonzero(start.free))[:limit]
    certain = (np.arange(start.raw.size) == histories[:, None]).reshape(-1, *start.shape)
    others = _with_tables(
        layout,
        np.tile(point, (len(histories), 1)),
        lambda table: _blended(table, certain + 1e-9, 1.0) if table.name == start.name else table,
    )
    return np.vstack([point, others])


def shaken(
    layout: Layout, scales: Scales, points: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Some rows of each chain drawn afresh, and the other parameters jittered.

    Every other point also has one state drawn afresh, as a near copy of another.
    """
    count, states = len(points), np.arange(layout.states)
    redrawn, revival = rng.uniform(0.05, 0.5, count), 10 ** rng.uniform(-2.5, -1, count)
    renewed, copied = rng.integers(layout.states, size=(2, count, 1))
    renewed[::2] = -1
    own = np.array([np.flatnonzero(layout.in_emission & (layout.state == i)) for i in states])
    sources, points = own[np.where(states == renewed, copied, states)], points.copy()
    copies = np.take_along_axis(points, sources.reshape(count, -1), 1)
    points[:, own.ravel()] = np.where(layout.free[own.ravel()], copies, points[:, own.ravel()])

    def shake(table: Simplex) -> Simplex:
        if table.joint:
            return _blended(table, 1.0, 0.9)
        chosen = redrawn > rng.random((*table.raw.shape[:-1], 1)).T
        for axis in (-1 - a for a, role in enumerate(table.axes[-2::-1], 1) if role == STATE):
            chosen |= renewed[:, 0] == np.indices(chosen.T.shape, sparse=True)[axis].T
        share = np.where(chosen, rng.uniform(0.3, 1, count), revival).T
        return _blended(table, rng.gamma(0.5, size=table.raw.shape) + 0.01, share)

    noise = rng.normal(0, rng.choice([0, 0.1, 0.3], (count, 1)), points.shape)
    noise = layout.from_standard(scales, noise * (layout.free & ~layout.may_vanish))
    return _with_tables(layout, points, shake) + noise


def contained(model: HMM, layout: Layout, split: Alike | None) -> Points:
    """The same law in a larger model: with state `split` doubled, or else one order higher."""
    assert isinstance(model.chain, Chain) and isinstance(layout.template.chain, Chain)
    if split is None:
        chain = one_order_higher(model.chain, layout.template.chain)
        return layout.point(replace(model, chain=chain))
    xp = namespace(model, split)
    index = xp.append(np.arange(model.states), split)

    def doubled(p: Parameter) -> Parameter:
        return replace(p, raw=xp.take(p.raw, index, 0)) if p.axes[:1] == (STATE,) else p

    emission = map_parameters(doubled, model.emission, model.states)
    chain = with_state_doubled(model.chain, index)
    return layout.point(replace(model, chain=chain, emission=emission))
