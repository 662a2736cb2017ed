"""Starting points: ways to share a sample among the states, from the data and from chance."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxhmm._tracing import choose, vary_together
from jaxhmm.chains import chain_resembling
from jaxhmm.data import Tile
from jaxhmm.emissions import Emission, weighted_moments
from jaxhmm.parameters import finite_log, replace
from jaxhmm.solvers._layout import Layout
from jaxhmm.solvers._method import Point, Scalar
from jaxhmm.solvers._summary import DataSummary

Column = Float[Array, " row"]
Rows = Float[Array, "row response"]
Labels = Int[Array, " row"]

_LEVEL, _SIZE, _CLUSTERS = range(3)
_PLANNED = {
    "quantiles of level": (_LEVEL, 0),
    "quantiles of size": (_SIZE, 0),
    "quantiles of local size": (_SIZE, 4),
    "quantiles of local level": (_LEVEL, 2),
    "clusters": (_CLUSTERS, 0),
}
"""What each shares the rows out by, averaged over how many rows to either side."""
ORIGINS = (*_PLANNED, "random level", "random size", "random clusters", "given")
GIVEN = len(ORIGINS) - 1
"""The user's own start, whose states keep their numbers."""
_SPANS = (0, 0, 1, 4, 12)
_STAYS = (0, 0.5, 0.8, 0.95)
_NEWTON_STEPS, _SWEEPS, _LLOYD_STEPS = 25, 3, 4


class _Chance(NamedTuple):
    """Uniform draws, made in one call: each call is slow to compile."""

    choices: Array
    direction: Array
    shares: Array
    order: Array
    table: Array
    slopes: Array
    categories: Array
    rows: Array
    """Last, so that padding changes no other draw."""

    @classmethod
    def draw(cls, key: PRNGKeyArray, layout: Layout, y: Rows) -> "_Chance":
        (rows, width), k = y.shape, layout.states
        most = max(map(len, layout.traits.categories.values()), default=0)
        table = (k,) * (layout.order + 1)
        shapes = [(5,), (width,), (2, k), (k,), table, (layout.size,), (width, 1 + most), (rows, k)]
        sizes = list(map(math.prod, shapes))
        flat = jax.random.uniform(key, (sum(sizes),), jnp.float32, 1e-6).astype(y.dtype)
        return cls(*map(jnp.reshape, jnp.split(flat, np.cumsum(sizes)[:-1]), shapes))


def draw_starts(
    layout: Layout, summary: DataSummary, form: Point, key: PRNGKeyArray, numbers: Int[Array, " n"]
) -> tuple[Float[Array, "n entry"], Int[Array, " n"]]:
    """The starts with these numbers in an endless supply, and each one's place in `ORIGINS`.

    The first few owe little to chance. `form` supplies what a family does not guess.
    """
    sample, states, by_spread = summary.sample, layout.states, layout.traits.ordered_by_spread
    seen, model = sample.weights > 0, layout.model(form)
    z = jnp.nan_to_num((sample.y - summary.responses.mean) / summary.responses.spread)
    middle = jnp.sort(jnp.where(seen[:, None], z, jnp.inf), 0)[seen.sum() // 2]
    size, aligned = abs(z - middle).sum(1), jnp.where((z * z[:, :1]).sum(0) < 0, -1, 1)
    planned = np.array([1, 2, 4, 0, 3] if by_spread else [0, 4, 1, 2, 3])
    kinds, spans = np.array(list(_PLANNED.values()))[planned].T
    odds = np.array([0.1, 0.9] if by_spread else [0.5, 0.65])  # Of level, and of level or size.

    def start(number: Array) -> tuple[Point, Array]:
        chance = _Chance.draw(jax.random.fold_in(key, number), layout, z)
        (kind, span, stay, blur, swap), is_random = chance.choices, number >= len(planned)

        def pick(as_planned: np.ndarray, at_random: Array) -> Array:
            return jnp.where(is_random, at_random, jnp.take(as_planned, number, mode="clip"))

        kind, span = pick(kinds, (kind > odds).sum()), pick(spans, _one_of(_SPANS, span))
        mixed = jnp.where(is_random, _recoded(layout, sample.y, z, chance.categories), z)
        level = (mixed * jnp.where(is_random, ndtri(chance.direction), aligned)).sum(1)
        feature = _smoothed(jnp.where(kind == _SIZE, size, level), seen, span)
        shares = jnp.where(is_random, -jnp.log(chance.shares).sum(0), 20 + chance.shares[0])
        labels = jnp.where(
            kind == _CLUSTERS, _clusters(mixed, seen, chance.rows), _bins(feature, seen, shares)
        )
        if not summary.is_symmetric(layout):
            labels = jnp.where(is_random & (swap < 0.5), chance.order.argsort()[labels], labels)

        blur = jnp.where(
            is_random, 10 ** (2.5 * blur - 3), jnp.where(kind == _CLUSTERS, 1e-4, 0.02)
        )
        weights = (1 - blur) * (labels[:, None] == np.arange(states)) + blur / states
        weights = weights if sample.allowed is None else weights * sample.allowed
        weights = (_normalised(weights) + 1e-12) * sample.weights[:, None]
        emission = model.emission.initial_guess(sample.y, weights)
        if emission is None:
            emission = _fitted(model.emission, sample.tile(layout), weights)

        stay = jnp.where(is_random, _one_of(_STAYS, stay), 0.85)
        leaving = _normalised(jnp.where(is_random, -jnp.log(chance.table), 1))
        table = stay * (np.eye(states) if layout.order else 1 / states) + (1 - stay) * leaving
        chain = chain_resembling(model.chain, table)
        point = layout.point(replace(model, chain=chain, emission=emission))
        if (slopes := layout.is_slope & layout.in_emission & layout.free).any():
            noise = 0.3 * ndtri(chance.slopes) * (slopes & is_random)
            point += layout.from_standard(summary.scales(layout), noise)
        point = jnp.where(layout.free, point, form).astype(form.dtype)
        return point, pick(planned, len(planned) + kind)

    return lax.map(start, numbers)


def _one_of(options: tuple[float, ...], uniform: Scalar) -> Array:
    return jnp.take(jnp.array(options), (uniform * len(options)).astype(int), mode="clip")


def _normalised(weights: Array) -> Array:
    total = weights.sum(-1, keepdims=True)
    return weights / jnp.where(total > 0, total, 1)


def _recoded(layout: Layout, y: Rows, z: Rows, uniforms: Float[Array, "response draw"]) -> Rows:
    """Categories may have no order, so half the time they get random scores."""
    for j in layout.traits.categories:
        scores = ndtri(uniforms[j, 1:])[jnp.nan_to_num(y[:, j]).astype(int)]
        z = z.at[:, j].set(jnp.where(uniforms[j, 0] < 0.5, scores, z[:, j]))
    return z


def _smoothed(feature: Column, seen: Bool[Array, " row"], span: Array) -> Column:
    widest, pairs = max(_SPANS), jnp.stack([jnp.where(seen, feature, 0), seen])
    padded = jnp.pad(pairs, [(0, 0), (widest, widest)])

    def add(shift: Array, sums: Array) -> Array:
        return sums + lax.dynamic_slice_in_dim(padded, widest + shift, len(feature), 1)

    total, count = lax.fori_loop(-span, span + 1, add, 0 * pairs)
    return total / jnp.maximum(count, 1)


def _bins(feature: Column, seen: Bool[Array, " row"], shares: Float[Array, " state"]) -> Labels:
    """Quantiles, with ties shared out by position."""
    order = jnp.where(seen, feature, jnp.inf).argsort()
    below = (np.tri(len(shares))[:-1] * shares).sum(1) / shares.sum() * seen.sum()
    firsts = jnp.take(order, jnp.round(below).astype(int), mode="clip")
    edges, rows = (
        jnp.where(seen[firsts], feature[firsts], jnp.inf),
        jnp.arange(len(feature))[:, None],
    )
    return jnp.where(feature[:, None] == edges, rows >= firsts, feature[:, None] > edges).sum(1)


def _clusters(z: Rows, seen: Bool[Array, " row"], uniforms: Float[Array, "row state"]) -> Labels:
    """k-means++, numbered by the first column."""
    states = uniforms.shape[1]

    def nearest(centres: Array) -> Labels:
        products = jnp.matmul(z, centres.T, precision="highest")
        return ((centres**2).sum(1) - 2 * products).argmin(1)

    def seed(gaps: Column, waits: Column) -> tuple[Column, Array]:
        centre = z[jnp.where(seen, (gaps + 1e-12) / waits, -1).argmax()]
        return jnp.minimum(gaps, ((z - centre) ** 2).sum(1)), centre

    def move(_: Array, centres: Array) -> Array:
        members = ((nearest(centres) == np.arange(states)[:, None]) & seen).astype(z.dtype)
        sums, sizes = jnp.matmul(members, z, precision="highest"), members.sum(1, keepdims=True)
        return jnp.where(sizes > 0, sums / jnp.maximum(sizes, 1), centres)

    far = vary_together(jnp.full(len(z), 1e20, z.dtype), z)
    centres = lax.fori_loop(0, _LLOYD_STEPS, move, lax.scan(seed, far, -jnp.log(uniforms).T)[1])
    return (centres[:, 0] < centres[:, :1]).sum(1)[nearest(centres)]


def _fitted(emission: Emission, tile: Tile, weights: Float[Array, "row state"]) -> Emission:
    """For a family with no guess of its own: numerical M-steps on the shared sample."""
    arrays, rest = eqx.partition(emission, eqx.is_inexact_array)
    leaves, tree = jax.tree.flatten(arrays)
    mean, variance = weighted_moments(tile.y[..., 0], weights)
    guesses = jnp.stack([mean, jnp.log(variance) / 2, variance**0.5, finite_log(abs(mean))])
    weights = weights[..., None]

    def family(leaves: list[Array]) -> Emission:
        return eqx.combine(jax.tree.unflatten(tree, leaves), rest)

    def value(leaves: list[Array]) -> Scalar:
        total = (weights * family(leaves).log_densities(tile)).sum()
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def sweep(_: Array, leaves: list[Array]) -> list[Array]:
        """Newton's method needs a start near the data. Try each array as a location or a scale."""
        for i in (i for i, leaf in enumerate(leaves) if leaf.size == mean.size):
            own = leaves[i]
            trials = jnp.concatenate([own[None], guesses.reshape(-1, *own.shape).astype(own.dtype)])
            values = jax.vmap(lambda x, a=leaves[:i], b=leaves[i + 1 :]: value([*a, x, *b]))(trials)
            leaves = [*leaves[:i], trials[values.argmax()], *leaves[i + 1 :]]
        return leaves

    def newton(_: Array, carry: tuple[list[Array], Scalar]) -> tuple[list[Array], Scalar]:
        leaves, step = carry
        moved = family(leaves).m_step(family(leaves).expected_statistics(tile, weights), step)
        trial = jax.tree.leaves(eqx.filter(moved, eqx.is_inexact_array))
        trial = [new.astype(old.dtype) for new, old in zip(trial, leaves, strict=True)]
        rose = value(trial) >= value(leaves)
        return choose(rose, (trial, jnp.minimum(1, 2 * step)), (leaves, step / 8))

    leaves, step = vary_together((leaves, jnp.ones((), mean.dtype)), weights)
    leaves = lax.fori_loop(0, _SWEEPS, sweep, leaves)
    return family(lax.fori_loop(0, _NEWTON_STEPS, newton, (leaves, step))[0])
