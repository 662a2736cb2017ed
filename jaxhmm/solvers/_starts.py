"""Starting points, each of which is a model fitted to one assignment of a sample to the states."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, PRNGKeyArray

from jaxhmm._tracing import tree_where, vary_together
from jaxhmm.chains import LatentClasses, starting_chain
from jaxhmm.data import ELAPSED, Tile
from jaxhmm.emissions import Emission, emission_m_step, emission_statistics, weighted_moments
from jaxhmm.parameters import finite_log, replace
from jaxhmm.solvers._assignments import Assignment, draw_assignments
from jaxhmm.solvers._layout import Layout
from jaxhmm.solvers._method import Point, Scalar
from jaxhmm.solvers._summary import DataSummary

_NEWTON_STEPS, _SWEEPS = 25, 3


def draw_starts(
    layout: Layout, summary: DataSummary, form: Point, key: PRNGKeyArray, count: int
) -> tuple[Float[Array, "count entry"], Int[Array, " count"]]:
    """Return `count` starting points, and the index in `ORIGINS` of each."""

    def start(number: Array) -> tuple[Point, Array]:
        def uniform(size: int) -> Array:
            own = jax.random.fold_in(key, number)
            return jax.random.uniform(own, (1, size), jnp.float32, 1e-6).astype(form.dtype)

        assignment = jax.tree.map(
            lambda x: x[0], draw_assignments(layout, summary, number[None], uniform)
        )
        return start_from_assignment(layout, summary, form, assignment), assignment.origin

    return lax.map(start, jnp.arange(count))


def start_from_assignment(
    layout: Layout, summary: DataSummary, form: Point, assignment: Assignment
) -> Point:
    """Return the starting point for one assignment of the sample to states.

    `form` supplies the held entries, and any that the family does not guess.
    """
    sample, model, blur = summary.sample, layout.model(form), assignment.blur
    weights = (1 - blur) * (assignment.labels[:, None] == np.arange(layout.states))
    weights += blur / layout.states
    if sample.allowed is not None:
        total = (weights := weights * sample.allowed).sum(-1, keepdims=True)
        weights /= jnp.where(total > 0, total, 1)
    weights = (weights + 1e-12) * sample.weights[:, None]
    emission = model.emission.initial_guess(sample.y, weights)
    if emission is None:
        emission = _fit_numerically(model.emission, sample.tile(layout), weights)
    interval = summary.terms.mean[layout.terms.index(ELAPSED)] if ELAPSED in layout.terms else 1
    chain = starting_chain(model.chain, assignment.table, jnp.where(interval > 0, interval, 1))
    point = layout.point(replace(model, chain=chain, emission=emission))
    noise_scale = layout.is_slope & layout.in_emission
    if isinstance(model.chain, LatentClasses):  # Classes that begin equal would stay equal.
        noise_scale = np.where(
            layout.in_emission, noise_scale | (layout.traits.classes > 1), 2 * ~layout.is_slope
        )
    if (noise_scale := noise_scale * layout.free).any():
        point += layout.from_standard(
            summary.scales(layout), assignment.noise * noise_scale.astype(form.dtype)
        )
    return jnp.where(layout.free, point, form).astype(form.dtype)


def _fit_numerically(
    emission: Emission, tile: Tile, weights: Float[Array, "row state"]
) -> Emission:
    """Fit a family that has no initial guess to the weighted sample, by numerical M-steps."""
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
        """Try each array as a location or a scale, since Newton's method needs a nearby start."""
        for i in (i for i, leaf in enumerate(leaves) if leaf.size == mean.size):
            own = leaves[i]
            trials = jnp.concatenate([own[None], guesses.reshape(-1, *own.shape).astype(own.dtype)])
            values = jax.vmap(lambda x, a=leaves[:i], b=leaves[i + 1 :]: value([*a, x, *b]))(trials)
            leaves = [*leaves[:i], trials[values.argmax()], *leaves[i + 1 :]]
        return leaves

    def newton(_: Array, carry: tuple[list[Array], Scalar]) -> tuple[list[Array], Scalar]:
        leaves, step = carry
        moved = emission_m_step(
            family(leaves), emission_statistics(family(leaves), tile, weights), step
        )
        trial = jax.tree.leaves(eqx.filter(moved, eqx.is_inexact_array))
        trial = [new.astype(old.dtype) for new, old in zip(trial, leaves, strict=True)]
        rose = value(trial) >= value(leaves)
        return tree_where(rose, (trial, jnp.minimum(1, 2 * step)), (leaves, step / 8))

    leaves, step = vary_together((leaves, jnp.ones((), mean.dtype)), weights)
    leaves = lax.fori_loop(0, _SWEEPS, sweep, leaves)
    return family(lax.fori_loop(0, _NEWTON_STEPS, newton, (leaves, step))[0])
