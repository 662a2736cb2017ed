"""Starting points: ways to share a sample among the states, from the data and from chance."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxhmm._tracing import numpy_rules
from jaxhmm.chains import chain_resembling
from jaxhmm.data import Tile
from jaxhmm.emissions import Emission, compiled_log_densities, weighted_moments
from jaxhmm.fitting._layout import Layout, Scales
from jaxhmm.fitting._survey import Survey
from jaxhmm.parameters import finite_log, replace

_NEWTON_STEPS, _SWEEPS = 25, 3


def starts(
    layout: Layout, survey: Survey, scales: Scales, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, str]]:
    """An endless supply, each with its origin. The first few owe nothing to chance."""
    template, sample = layout.template, survey.sample
    states, order = template.states, template.order
    z = np.nan_to_num((sample.y - survey.responses.mean) / survey.responses.spread)
    level = z @ np.where(z.T @ z[:, 0] < 0, -1, 1)
    size = abs(z - np.median(z, 0)).sum(1)
    features = {
        "level": level,
        "size": size,
        "local size": _smoothed(size, 9),
        "local level": _smoothed(level, 5),
    }
    symmetric = is_symmetric(layout, survey)

    def point(labels: np.ndarray, blur: float, table: np.ndarray) -> np.ndarray:
        weights = ((1 - blur) * np.eye(states)[labels] + blur / states) * sample.allowed
        weights = (weights / weights.sum(1, keepdims=True) + 1e-12) * sample.weights[:, None]
        emission = jax.device_get(
            template.emission.initial_guess(jnp.asarray(sample.y), jnp.asarray(weights))
        )
        if emission is None:
            emission = _fitted_to_weights(template.emission, survey.tile(layout), weights)
        chain = chain_resembling(template.chain, table)
        return layout.vector(replace(template, chain=chain, emission=emission))

    persistent = _staying(states, order, 0.85) + np.full((states,) * (order + 1), 0.15 / states)
    first = ["size", "local size"] if template.emission.describe().ordered_by_spread else ["level"]
    for name in first:
        yield (
            point(_bins(features[name], np.ones(states)), 0.02, persistent),
            f"quantiles of {name}",
        )
    yield point(_clusters(z, states, rng), 1e-4, persistent), "clusters"
    for name in (name for name in features if name not in first):
        yield (
            point(_bins(features[name], np.ones(states)), 0.02, persistent),
            f"quantiles of {name}",
        )

    while True:
        mixed = z.copy()
        for j, categories in template.emission.describe().categories.items():
            if rng.random() < 0.5:  # Categories may have no order.
                mixed[:, j] = rng.normal(size=len(categories))[
                    np.nan_to_num(sample.y[:, j]).astype(int)
                ]
        kind = rng.choice(
            ["clusters", "size", "level"],
            p=[0.1, 0.8, 0.1] if len(first) > 1 else [0.35, 0.15, 0.5],
        )
        if kind == "clusters":
            labels = _clusters(mixed, states, rng)
        else:
            feature = size if kind == "size" else mixed @ rng.normal(size=z.shape[1])
            feature = _smoothed(feature, rng.choice([1, 1, 3, 9, 25]))
            labels = _bins(feature, rng.dirichlet(np.full(states, 2.0)))
        if not symmetric:
            labels = rng.permutation(states)[labels] if rng.random() < 0.5 else labels
        stay = rng.choice([0, 0.5, 0.8, 0.95])
        table = _staying(states, order, stay) + (1 - stay) * rng.dirichlet(
            np.ones(states), (states,) * order
        )
        vector = point(labels, 10 ** rng.uniform(-3, -0.5), table)
        slopes = layout.is_slope & layout.in_emission & layout.free
        noise = scales.coordinates.vector(slopes * rng.normal(0, 0.3, len(vector)))
        yield vector + noise, f"random {kind}"


def is_symmetric(layout: Layout, survey: Survey) -> bool:
    """Whether the states' numbers mean nothing, so that they may be sorted."""
    model, states = layout.template, np.arange(layout.states)
    swaps = [np.roll(states, 1), np.concatenate([states[:2][::-1], states[2:]])]
    form: Any = jax.tree.structure(model)
    return not survey.has_known_states and all(
        jax.tree.structure(model.relabel(s)) == form for s in swaps
    )


def _staying(states: int, order: int, share: float) -> np.ndarray:
    return share * np.eye(states) if order else np.full(states, share / states)


def _smoothed(feature: np.ndarray, width: int) -> np.ndarray:
    return np.convolve(np.pad(feature, width // 2, "edge"), np.ones(width), "valid")


def _bins(feature: np.ndarray, shares: np.ndarray) -> np.ndarray:
    ranks = (np.argsort(np.argsort(feature, kind="stable")) + 0.5) / len(feature)
    return np.searchsorted(np.cumsum(shares)[:-1] / shares.sum(), ranks)


def _clusters(z: np.ndarray, states: int, rng: np.random.Generator) -> np.ndarray:
    """k-means++, numbered by the first column."""

    def distances(centres: np.ndarray) -> np.ndarray:
        return np.maximum((z**2).sum(1)[:, None] - 2 * z @ centres.T + (centres**2).sum(1), 0)

    centres = z[rng.integers(len(z), size=1)]
    while len(centres) < states:
        gaps = distances(centres).min(1) + 1e-12
        centres = np.vstack([centres, z[rng.choice(len(z), p=gaps / gaps.sum())]])
    for _ in range(4):
        members = np.eye(states)[distances(centres).argmin(1)]
        sizes = members.sum(0)[:, None]
        centres = np.where(sizes > 0, members.T @ z / np.maximum(sizes, 1), centres)
    return distances(centres[np.argsort(centres[:, 0])]).argmin(1)


def _fitted_to_weights(emission: Emission, tile: Tile, weights: np.ndarray) -> Emission:
    """For a family with no guess of its own: numerical M-steps on the shared sample."""
    attempt = partial(_attempt, tile=tile, weights=weights[..., None])
    emission = _at_moments(emission, tile, weights)
    step, (value, trial) = 1.0, attempt(emission, np.array(1.0))
    for _ in range(_NEWTON_STEPS):
        reached, onward = attempt(trial, np.array(step))
        if reached >= value:
            emission, value, trial, step = trial, reached, onward, min(1.0, 2 * step)
        else:
            step /= 8
            trial = attempt(emission, np.array(step))[1]
    return emission


def _at_moments(emission: Emission, tile: Tile, weights: np.ndarray) -> Emission:
    """Newton's method needs a start near the data. Try each array as a location or a scale."""
    mean, variance = jax.device_get(weighted_moments(tile.y[..., 0], weights))
    guesses = [mean, np.log(variance) / 2, variance**0.5, finite_log(abs(mean))]
    leaves, tree = jax.tree.flatten(emission)

    def value(leaves: list) -> float:
        densities = np.asarray(compiled_log_densities(jax.tree.unflatten(tree, leaves), tile))[
            ..., 0
        ]
        return float(np.nan_to_num((weights * densities).sum(), nan=-np.inf))

    for i, leaf in [*enumerate(leaves)] * _SWEEPS:
        if eqx.is_inexact_array(leaf) and leaf.size == mean.size:
            trials = [[*leaves[:i], g.reshape(leaf.shape), *leaves[i + 1 :]] for g in guesses]
            leaves = max([leaves, *trials], key=value)
    return jax.tree.unflatten(tree, leaves)


@eqx.filter_jit
@numpy_rules()
def _attempt(emission: Emission, step: np.ndarray, tile: Tile, weights: Any) -> tuple:
    value = (weights * emission.log_densities(tile)).sum()
    return value, emission.m_step(emission.expected_statistics(tile, weights), step)
