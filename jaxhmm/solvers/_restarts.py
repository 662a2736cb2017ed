"""Starting points made from fitted ones, by perturbing them or embedding them in a larger model."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool

from jaxhmm._tracing import Alike, namespace
from jaxhmm.chains import Chain, duplicate_state, embed_in_next_order, initial_of
from jaxhmm.models import HMM
from jaxhmm.parameters import STATE, Parameter, Simplex, map_parameters, replace
from jaxhmm.solvers._layout import Layout, Points, Scales

_LIFT = 1e-3
"""The weight of the uniform distribution that is mixed in to lift probabilities off 0."""
_VANISHED = -20
"""The logarithm below which a probability or a rate counts as 0."""


def _blended(table: Simplex, other: Alike, share: Alike) -> Simplex:
    """Mix a table of probabilities with `other`, which is normalized and weighted by `share`."""
    other = np.broadcast_to(other, table.raw.shape)
    mixed = (1 - share) * table.value + share * other / other.sum(table.over, keepdims=True)
    return replace(replace(table, pseudocount=0.0).maximized(mixed), pseudocount=table.pseudocount)


def _with_tables(layout: Layout, points: Points, change: Callable[[Simplex], Simplex]) -> Points:
    """Apply `change` to every table of probabilities in the points."""
    model = layout.model(points)
    return layout.point(map_parameters(lambda p: change(p) if isinstance(p, Simplex) else p, model))


def lift_zero_probabilities(layout: Layout, points: Points, share: float = _LIFT) -> Points:
    """Move every free probability and rate away from 0, since EM cannot leave 0."""
    points = _with_tables(layout, points, lambda table: _blended(table, 1.0, share))
    parts = layout.split(points)
    for i, p in enumerate(layout.parameters):
        if getattr(p, "may_vanish", False):
            top = parts[i].max(tuple(range(-p.raw.ndim, 0)), keepdims=True).clip(_VANISHED, 0)
            parts[i] = np.where(
                p.free & (parts[i] < top + _VANISHED), top + np.log(share), parts[i]
            )
    return layout.joined(parts)


def has_zero_probability(layout: Layout, points: Points) -> Bool[np.ndarray, "*stack"]:
    """Return whether any free probability or rate of each point is at 0."""
    return (layout.free & layout.may_vanish & (layout.natural(points) < np.exp(_VANISHED))).any(-1)


def vary_initial_history(
    layout: Layout, point: np.ndarray, limit: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the point lifted off 0, and up to `limit` copies that begin in random histories.

    With few units, the maximum puts all the initial probability on one history of states, and each
    history has a local maximum of its own. No copies are made unless some free initial probability
    is near 0.
    """
    point = lift_zero_probabilities(layout, point)
    start = initial_of(layout.model(point).chain)
    if not isinstance(start, Simplex) or not start.count or start.value[start.free].min() > _LIFT:
        return point[None]
    histories = rng.permutation(np.flatnonzero(start.free))[:limit]
    certain = (np.arange(start.raw.size) == histories[:, None]).reshape(-1, *start.shape)
    others = _with_tables(
        layout,
        np.tile(point, (len(histories), 1)),
        lambda table: _blended(table, certain + 1e-9, 1.0) if table.name == start.name else table,
    )
    return np.vstack([point, others])


def perturb(
    layout: Layout, scales: Scales, points: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Perturb points, by redrawing some rows of each chain and adding noise to other parameters.

    In every second point, one state is also replaced by a near copy of another.
    """
    count, states = len(points), np.arange(layout.states)
    redrawn, least_share = rng.uniform(0.05, 0.5, count), 10 ** rng.uniform(-2.5, -1, count)
    renewed, copied = rng.integers(layout.states, size=(2, count, 1))
    renewed[::2] = -1
    own = np.array([np.flatnonzero(layout.in_emission & (layout.state == i)) for i in states])
    sources, points = own[np.where(states == renewed, copied, states)], points.copy()
    copies = np.take_along_axis(points, sources.reshape(count, -1), 1)
    points[:, own.ravel()] = np.where(layout.free[own.ravel()], copies, points[:, own.ravel()])

    def perturb_table(table: Simplex) -> Simplex:
        if table.joint:
            return _blended(table, 1.0, 0.9)
        chosen = redrawn > rng.random((*table.raw.shape[:-1], 1)).T
        for axis in (-1 - a for a, role in enumerate(table.axes[-2::-1], 1) if role == STATE):
            chosen |= renewed[:, 0] == np.indices(chosen.T.shape, sparse=True)[axis].T
        share = np.where(chosen, rng.uniform(0.3, 1, count), least_share).T
        return _blended(table, rng.gamma(0.5, size=table.raw.shape) + 0.01, share)

    noise = rng.normal(0, rng.choice([0, 0.1, 0.3], (count, 1)), points.shape)
    noise = layout.from_standard(scales, noise * (layout.free & ~layout.may_vanish))
    return _with_tables(layout, points, perturb_table) + noise


def embed_in_larger_model(model: HMM, layout: Layout, split: Alike | None) -> Points:
    """Return the point of the larger model `layout` that has the same distribution as `model`.

    The larger model has state `split` duplicated or, if `split` is None, an order that is one
    higher.
    """
    assert isinstance(model.chain, Chain) and isinstance(layout.template.chain, Chain)
    if split is None:
        chain = embed_in_next_order(model.chain, layout.template.chain)
        return layout.point(replace(model, chain=chain))
    xp = namespace(model, split)
    index = xp.append(np.arange(model.states), split)

    def doubled(p: Parameter) -> Parameter:
        return replace(p, raw=xp.take(p.raw, index, 0)) if p.axes[:1] == (STATE,) else p

    emission = map_parameters(doubled, model.emission, model.states)
    chain = duplicate_state(model.chain, index)
    return layout.point(replace(model, chain=chain, emission=emission))
