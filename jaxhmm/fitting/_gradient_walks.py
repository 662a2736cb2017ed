"""Optax optimizers as walks. They see the mean loss, in coordinates free of the data's units."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxhmm.fitting import _programs
from jaxhmm.fitting._devices import sharded
from jaxhmm.fitting._em_walk import Walk
from jaxhmm.fitting._layout import Coordinates, Layout, Scales
from jaxhmm.fitting._objective import Objective, Request

_ADAM = optax.adam(optax.exponential_decay(0.1, 1000, 0.1, end_value=1e-3), b2=0.99)

_LBFGS = optax.scale_by_lbfgs(memory_size=30)
_lbfgs_init, _lbfgs_update = jax.jit(_LBFGS.init), jax.jit(_LBFGS.update)
_TRIALS = 30
_LONGEST_MOVE = 4.0


def lbfgs_walk(scales: Scales, start: np.ndarray, size: float) -> Walk:
    """Optax's L-BFGS directions with a weak Wolfe search, run on the host like every walk.

    So it also serves data that come in chunks or lie in other processes.
    """
    lower, upper = np.minimum(scales.lower, start), np.maximum(scales.upper, start)
    coordinates, state = scales.coordinates, None
    here = yield Request(start)
    while True:
        blocked = np.where(here.onward < 0, here.point <= lower, here.point >= upper)
        gradient, fresh = np.where(blocked, 0, here.onward), state is None
        state = _lbfgs_init(start) if fresh else state
        direction, state = _lbfgs_update(
            -coordinates.gradient(gradient) / size, state, coordinates.of(here.point)
        )
        direction = np.where(blocked, 0, -np.asarray(direction, float))
        longest = _LONGEST_MOVE / max(abs(direction).max(), 1e-300)
        direction = coordinates.vector(direction)
        slope, found, short, long, length = gradient @ direction, None, 0.0, np.inf, min(1, longest)
        for _ in range(_TRIALS if slope > 0 else 0):
            trial = yield Request(np.clip(here.point + length * direction, lower, upper))
            if not trial.value > here.value + 1e-4 * gradient @ (trial.point - here.point):
                long = length
            else:
                found, short = trial, length
                if trial.onward @ direction <= 0.9 * slope or length >= longest:
                    break
            length = min(3 * length, longest) if long == np.inf else (short + long) / 2
        if found is None and fresh:
            return
        here, state = (here, None) if found is None else (found, state)


def optax_walk(
    optimizer: Any,
    objective: Objective,
    scales: Scales,
    start: np.ndarray,
    size: float,
    seed: int,
) -> Walk:
    """With a `batch_size`, one step of the walk is a pass over the minibatches."""
    source, layout, rng = objective.source, objective.layout, np.random.default_rng(seed)
    optimizer = _ADAM if optimizer == "adam" else optimizer
    minibatches = source.batch_size is not None
    if minibatches and source.placement.distributed:
        raise ValueError('across processes, batch_size needs optimizer="em" or "lbfgs"')
    whole = source.resident and not (
        minibatches or objective.own_data or source.placement.distributed
    )
    schemas, blocks = zip(*source.chunks(), strict=True) if whole else ((), ())
    init, update = _updater(
        optimizer, layout, schemas, objective._recursion(True), source.placement.mesh
    )
    lower, upper = np.minimum(scales.lower, start), np.maximum(scales.upper, start)
    here, state = (yield Request(start)), init(np.zeros_like(start))

    def moved(point: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        nonlocal state
        coordinates = scales.coordinates
        position = coordinates.of(point - start)
        change, state = update(
            state, position, here.value, gradient, start, coordinates, size, blocks
        )
        return np.clip(point + coordinates.vector(np.asarray(change) * layout.free), lower, upper)

    while np.isfinite(here.value):
        point = here.point if minibatches else moved(here.point, here.onward)
        for chunk in source.shuffled(rng) if minibatches else ():
            share = np.dot(np.asarray(chunk.block.weights), np.asarray(chunk.block.lengths)) / size
            point = (
                moved(point, objective.minibatch_gradient(point, chunk, share)) if share else point
            )
        here = yield Request(point)


@lru_cache(64)
def _updater(
    optimizer: Any, layout: Layout, schemas: tuple, recursion: str, mesh: Any
) -> tuple[Callable, Callable]:
    optimizer = optax.with_extra_args_support(optimizer)

    def update(
        state: Any,
        position: Array,
        value: Array,
        gradient: Array,
        start: Array,
        coordinates: Coordinates,
        size: Array,
        blocks: tuple,
    ) -> tuple[Array, Any]:
        def loss(position: Array) -> Array:
            """Traced only by an optimizer that searches along a line."""
            if not blocks:
                raise ValueError(
                    "an Optax line search needs one data set, in memory, with no batch_size; "
                    'optimizer="lbfgs" has no such limit'
                )
            point = start + coordinates.vector(position)
            total = jnp.asarray(layout.model(point).log_prior(), point.dtype)
            for schema, block in zip(schemas, blocks, strict=True):
                value = jax.tree_util.Partial(_programs.log_likelihood, layout, schema, recursion)
                total += sharded(value, mesh)(point, block)
            return -total / size

        slope = -coordinates.gradient(gradient) / size
        return optimizer.update(
            slope, state, position, value=-value / size, grad=slope, value_fn=loss
        )

    return jax.jit(optimizer.init), jax.jit(update)
