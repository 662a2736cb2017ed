"""The compiled programs of a fit. Each is built once for a form of model and kept."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh

from jaxhmm.data import Block, Schema
from jaxhmm.fitting._devices import compiled, sharded
from jaxhmm.fitting._layout import Layout
from jaxhmm.inference import Plan
from jaxhmm.models import (
    block_log_likelihood,
    expectations,
    lanes_for,
    maximized,
    path_entropy,
    sum_over_tiles,
    tile_log_likelihood,
)

KEPT = 256
_HESSIAN_ENTRIES = 2**21

Sums = Callable[[Layout, Schema, str, Array, Block], Any]
"""Anything that adds up over units, as a function of one point and a block of them."""


def log_likelihood(
    layout: Layout, schema: Schema, recursion: str, point: Array, block: Block
) -> Array:
    return block_log_likelihood(layout.model(point), schema, block, recursion)


def entropy(layout: Layout, schema: Schema, recursion: str, point: Array, block: Block) -> Array:
    return path_entropy(layout.model(point), schema, block, recursion)


def e_step(layout: Layout, schema: Schema, recursion: str, point: Array, block: Block) -> Any:
    return expectations(layout.model(point), schema, block, recursion)


def gradient(layout: Layout, schema: Schema, recursion: str, point: Array, block: Block) -> Any:
    return jax.value_and_grad(partial(log_likelihood, layout, schema, recursion))(point, block)


def hessian(layout: Layout, schema: Schema, recursion: str, point: Array, block: Block) -> Array:
    model = layout.template

    def of_tile(recursion: Plan, tile: Block) -> Array:
        slope = jax.grad(lambda x: tile_log_likelihood(layout.model(x), schema, tile, recursion))
        along = jax.linearize(slope, point)[1]
        entries = tile.y[..., 0].size * model.states ** (model.order + 1)
        at_once = len(point) if len(point) * entries <= _HESSIAN_ENTRIES else None
        return lax.map(along, jnp.eye(len(point), dtype=point.dtype), batch_size=at_once)

    return sum_over_tiles(of_tile, model, block, recursion)


def score_products(
    layout: Layout, schema: Schema, recursion: str, point: Array, block: Block
) -> Array:
    """The sum over units of the outer product of each one's score."""

    def score(unit: Block) -> Array:
        alone = jax.tree.map(lambda x: x[None], unit._replace(weights=jnp.sign(unit.weights)))
        return gradient(layout, schema, recursion, point, alone)[1]

    def of_tile(recursion: Plan, tile: Block) -> Array:
        scores = jax.vmap(score)(tile)
        return jnp.einsum("u,ui,uj->ij", tile.weights, scores, scores, precision="highest")

    return sum_over_tiles(of_tile, layout.template, block, recursion)


def m_step(layout: Layout, point: Array, statistics: Any, step: Any) -> Array:
    model = maximized(layout.model(point), statistics, step)
    return ravel_pytree(eqx.filter(model, eqx.is_inexact_array))[0]


class Program:
    """`sums` for a batch of points, flattened so that the host can add up chunks.

    With `own_data`, the block has a leading axis too: each point has its own units.
    """

    def __init__(
        self,
        sums: Sums,
        layout: Layout,
        schema: Schema,
        recursion: str,
        mesh: Mesh | None,
        own_data: bool,
    ) -> None:
        def one(point: Array, block: Block) -> Array:
            flat, self.unravel = ravel_pytree(sums(layout, schema, recursion, point, block))
            return flat

        def batch(points: Array, block: Block) -> Array:
            if own_data:
                model, (members, units, rows) = layout.template, block.y.shape[:3]
                width = max(lanes_for(model, recursion, members * units, rows, 1) // units, 1)
                return lax.map(lambda pair: one(*pair), (points, block), batch_size=width)
            return (
                one(points[0], block)[None]
                if len(points) == 1
                else jax.vmap(one, (0, None))(points, block)
            )

        def update(point: Array, step: Array, flat: Array) -> Array:
            return m_step(layout, point, self.unravel(flat)[1], step)

        self.run = compiled(sharded(batch, mesh))
        self.m_step = compiled(jax.vmap(update))


program = lru_cache(KEPT)(Program)


@lru_cache(KEPT)
def log_prior(layout: Layout) -> Callable | None:
    """The prior's value and gradient for a batch of points, if there is one."""
    if not any(getattr(parameter, "pseudocount", 0) for parameter in layout.parameters):
        return None
    return compiled(jax.vmap(jax.value_and_grad(lambda point: layout.model(point).log_prior())))
