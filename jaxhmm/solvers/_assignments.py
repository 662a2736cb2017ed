"""The first stage of making a start: assigning the rows of a sample to the states.

The rows are divided by quantiles of their *level* (a weighted sum of the standardised responses),
by quantiles of their *size* (the distance from the median), or by k-means. `start_from_assignment`
then turns an assignment into a point. The functions take NumPy or JAX arrays, with a leading axis
of starts.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxhmm._tracing import Alike, namespace, vary_together
from jaxhmm.chains import LatentClasses
from jaxhmm.solvers._layout import Layout
from jaxhmm.solvers._summary import DataSummary

T = TypeVar("T")
Feature = Float[Alike, "start row"]
Rows = Float[Alike, "#start row response"]
Labels = Int[Alike, "start row"]
Seen = Bool[Alike, " row"]

_LEVEL, _SIZE, _CLUSTERS = range(3)
_PLANNED = {
    "quantiles of level": (_LEVEL, 0),
    "quantiles of size": (_SIZE, 0),
    "quantiles of local size": (_SIZE, 4),
    "quantiles of local level": (_LEVEL, 2),
    "clusters": (_CLUSTERS, 0),
}
"""For each planned start: what divides the rows, and the half-width of its moving average."""
ORIGINS = (*_PLANNED, "random level", "random size", "random clusters", "given")
"""The names of the ways in which a start can be made."""
GIVEN = len(ORIGINS) - 1
"""The origin of the user's own start, whose states are not sorted."""
_HALF_WIDTHS = (0, 0, 1, 4, 12)
"""The half-widths of the moving average that a random start chooses from."""
_STAYS = (0, 0.5, 0.8, 0.95)
"""The extra probabilities of staying in a state that a random start chooses from."""
_LLOYD_STEPS = 4


class Assignment(NamedTuple):
    """For each start, an assignment of rows to states, and what else is needed to make a point."""

    labels: Labels
    """The state of each row."""
    blur: Float[Alike, " start"]
    """The share of each row's weight that is spread evenly over all the states."""
    table: Float[Alike, "start *history state"]
    """The transition probabilities that the chain should approximate."""
    noise: Float[Alike, "start entry"]
    """Noise in standard form, which is added to the slopes and makes latent classes differ."""
    origin: Int[Alike, " start"]
    """An index into `ORIGINS`."""


class _Chance(NamedTuple):
    """The uniform draws of each start, by what they are used for."""

    choices: Alike
    direction: Alike
    shares: Alike
    order: Alike
    table: Alike
    slopes: Alike
    categories: Alike
    rows: Alike
    """These are drawn last, so that padding the sample changes no other draw."""

    @classmethod
    def of(cls, uniform: Callable[[int], Alike], layout: Layout, y: Alike) -> "_Chance":
        """Make all the draws in one call of `uniform`, since each call is slow to compile."""
        (rows, width), k = y.shape, layout.states
        most = max(map(len, layout.traits.categories.values()), default=0)
        table = (k,) * (layout.order + 1)
        shapes = [(5,), (width,), (2, k), (k,), table, (layout.size,), (width, 1 + most), (rows, k)]
        ends = np.cumsum(list(map(math.prod, shapes))).tolist()
        flat = uniform(ends[-1])
        parts = namespace(flat).split(flat, ends[:-1], 1)
        return cls(*(x.reshape(len(x), *shape) for x, shape in zip(parts, shapes, strict=True)))


def draw_assignments(
    layout: Layout,
    summary: DataSummary,
    numbers: Int[Alike, " start"],
    uniform: Callable[[int], Float[Alike, "start draw"]],
) -> Assignment:
    """Return the assignments of the starts with these `numbers`, which count from 0.

    The first five starts follow `_PLANNED` and are nearly deterministic. The rest are random.
    `uniform(n)` must return n draws for each start, strictly between 0 and 1.
    """
    xp, y, states = namespace(summary, numbers), summary.sample.y, layout.states
    seen, by_spread = summary.sample.weights > 0, layout.traits.ordered_by_spread
    z = xp.nan_to_num((y - summary.responses.mean) / summary.responses.spread)
    middle = xp.sort(xp.where(seen[:, None], z, np.inf), 0)[seen.sum() // 2]
    size, aligned = abs(z - middle).sum(1), xp.where((z * z[:, :1]).sum(0) < 0, -1, 1)
    planned = np.array([1, 2, 4, 0, 3] if by_spread else [0, 4, 1, 2, 3])
    kinds, half_widths = np.array(list(_PLANNED.values()))[planned].T
    # These are the probabilities that a random start divides by level, and by level or size.
    odds = np.array([0.1, 0.9] if by_spread else [0.5, 0.65])
    draws, is_random = _Chance.of(uniform, layout, y), numbers >= len(planned)
    kind, half_width, stay, blur, swap = draws.choices.T

    def pick(as_planned: np.ndarray, at_random: Alike) -> Alike:
        return xp.where(is_random, at_random, xp.take(as_planned, numbers, mode="clip"))

    kind, half_width = (
        pick(kinds, (kind[:, None] > odds).sum(1)),
        pick(half_widths, _one_of(_HALF_WIDTHS, half_width)),
    )
    mixed = _recoded(layout, y, z, draws.categories, is_random)
    direction = xp.where(is_random[:, None], _logistic(draws.direction), aligned)
    level = _product(mixed, direction[..., None])[..., 0]
    feature = _moving_average(xp.where(kind[:, None] == _SIZE, size, level), seen, half_width)
    shares = xp.where(is_random[:, None], -xp.log(draws.shares).sum(1), 20 + draws.shares[:, 0])
    clusters, bins = _kmeans(mixed, seen, draws.rows), _quantile_bins(feature, seen, shares)
    labels = xp.where(kind[:, None] == _CLUSTERS, clusters, bins)
    if not summary.is_symmetric(layout):
        shuffled = xp.take_along_axis(draws.order.argsort(), labels, 1)
        labels = xp.where((is_random & (swap < 0.5))[:, None], shuffled, labels)

    blur = xp.where(is_random, 10 ** (2.5 * blur - 3), xp.where(kind == _CLUSTERS, 1e-4, 0.02))
    stay = xp.where(is_random, _one_of(_STAYS, stay), 0.85).reshape(-1, *[1] * (layout.order + 1))
    leaving = xp.where(is_random.reshape(stay.shape), -xp.log(draws.table), 1)
    table = stay * (np.eye(states) if layout.order else 1 / states)
    table = table + (1 - stay) * leaving / leaving.sum(-1, keepdims=True)
    is_noisy = is_random | (isinstance(layout.template.chain, LatentClasses) & (numbers > 0))
    noise = 0.3 * _logistic(draws.slopes) * is_noisy[:, None]
    return Assignment(labels, blur, table, noise, pick(planned, len(planned) + kind))


def _fori_loop(first: Alike, end: Alike, step: Callable[[Alike, T], T], value: T) -> T:
    """Run `lax.fori_loop`, or a Python loop if `value` is in NumPy."""
    if namespace(value) is not np:
        return lax.fori_loop(first, end, step, value)
    for i in range(first, end):
        value = step(i, value)
    return value


def _product(a: Alike, b: Alike) -> Alike:
    xp = namespace(a, b)
    return a @ b if xp is np else xp.matmul(a, b, precision="highest")


def _logistic(uniform: Alike) -> Alike:
    """Turn uniform draws into logistic ones with a standard deviation of 1."""
    return namespace(uniform).log(uniform / (1 - uniform)) * (3**0.5 / np.pi)


def _one_of(options: tuple[float, ...], uniform: Alike) -> Alike:
    places = (uniform * len(options)).astype(int)
    return namespace(uniform).take(np.array(options), places, mode="clip")


def _recoded(
    layout: Layout, y: Alike, z: Alike, uniforms: Float[Alike, "start response draw"], may: Alike
) -> Rows:
    """Return `z`, with random scores in place of category codes for some starts.

    Categories may have no natural order. So in the starts that `may` marks, each categorical
    response is recoded with probability one half.
    """
    if not layout.traits.categories:
        return z[None]
    xp, is_category = namespace(z), np.isin(np.arange(z.shape[1]), list(layout.traits.categories))
    codes = xp.where(is_category, xp.nan_to_num(y), 0).astype(int)
    scores = _logistic(uniforms)[:, np.arange(z.shape[1]), 1 + codes]
    return xp.where((is_category & may[:, None] & (uniforms[..., 0] < 0.5))[:, None], scores, z)


def _moving_average(feature: Feature, seen: Seen, half_width: Int[Alike, " start"]) -> Feature:
    """Return the moving average of a feature over the observed rows within `half_width` of each."""
    xp, widest, rows = namespace(feature), max(_HALF_WIDTHS), len(seen)
    pairs = xp.stack(xp.broadcast_arrays(xp.where(seen, feature, 0), seen))
    padded = xp.pad(pairs, [(0, 0), (0, 0), (widest, widest)])

    def add(shift: Alike, sums: Alike) -> Alike:
        if xp is np:
            moved = padded[..., widest + shift :][..., :rows]
        else:
            moved = lax.dynamic_slice_in_dim(padded, widest + shift, rows, 2)
        return sums + moved * (abs(shift) <= half_width)[:, None]

    total, count = _fori_loop(-half_width.max(), half_width.max() + 1, add, 0 * pairs)
    return total / xp.maximum(count, 1)


def _quantile_bins(feature: Feature, seen: Seen, shares: Float[Alike, "start state"]) -> Labels:
    """Label the rows by quantiles of a feature, giving each state its share of them.

    Ties are broken by position.
    """
    xp, rows = namespace(feature), np.arange(len(seen))
    feature = xp.where(seen, feature, np.inf)
    below = (np.tri(shares.shape[1])[:-1] * shares[:, None]).sum(2) / shares.sum(1, keepdims=True)
    places = xp.minimum(xp.round(below * seen.sum()).astype(int), len(rows) - 1)
    firsts = xp.take_along_axis(xp.argsort(feature, stable=True), places, 1)
    edges, feature = xp.take_along_axis(feature, firsts, 1)[..., None], feature[:, None]
    return xp.where(feature == edges, rows >= firsts[..., None], feature > edges).sum(1)


def _kmeans(z: Rows, seen: Seen, uniforms: Float[Alike, "start row state"]) -> Labels:
    """Label the rows by k-means with k-means++ seeding, ordering clusters by their first column."""
    xp, (starts, _, states) = namespace(z), uniforms.shape
    exponentials, each, norms = -xp.log(uniforms), np.arange(states)[:, None], (z**2).sum(-1)

    def distances(centres: Alike) -> Float[Alike, "start row state"]:
        """Return the squared distances to the centres, less each row's own squared norm."""
        return (centres**2).sum(-1)[:, None] - 2 * _product(z, centres.mT)

    def seed(i: Alike, carry: tuple[Alike, Alike]) -> tuple[Alike, Alike]:
        gaps, centres = carry
        rows = xp.where(seen, (abs(gaps) + 1e-12) / exponentials[..., i], -1).argmax(1)
        new = xp.take_along_axis(z, rows[:, None, None], 1)
        return xp.minimum(gaps, norms + distances(new)[..., 0]), xp.where(each == i, new, centres)

    def move(_: Alike, centres: Alike) -> Alike:
        members = ((distances(centres).argmin(2)[:, None] == each) & seen).astype(z.dtype)
        sizes = members.sum(2, keepdims=True)
        return xp.where(sizes > 0, _product(members, z) / xp.maximum(sizes, 1), centres)

    blanks = (
        xp.full(exponentials.shape[:2], 1e20, z.dtype),
        xp.zeros((starts, states, z.shape[2]), z.dtype),
    )
    _, centres = _fori_loop(0, states, seed, vary_together(blanks, z))
    centres = _fori_loop(0, _LLOYD_STEPS, move, centres)
    ranks = (centres[:, None, :, 0] < centres[..., :1]).sum(2)
    return xp.take_along_axis(ranks, distances(centres).argmin(2), 1)
