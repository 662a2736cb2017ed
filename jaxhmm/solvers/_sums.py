"""The quantities that are sums over units, each as a function of a point and a block of units."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PyTree

from jaxhmm._tracing import vary_together
from jaxhmm.data import Block, Schema
from jaxhmm.inference import ENTRY_BYTES, Plan
from jaxhmm.models import (
    block_e_step,
    block_log_likelihood,
    path_entropy,
    sum_over_tiles,
    tile_log_likelihood,
)
from jaxhmm.solvers._layout import Layout
from jaxhmm.solvers._method import Point

Matrix = Float[Array, "entry entry"]
Sums = Callable[[Layout, Schema, Plan, Point, Block], PyTree]

_CACHED_ENTRIES = 2**18


def log_prior(layout: Layout, point: Point) -> Float[Array, ""]:
    return jnp.asarray(layout.model(point).log_prior(), point.dtype)


def log_likelihood(layout: Layout, schema: Schema, plan: Plan, point: Point, block: Block) -> Array:
    return block_log_likelihood(layout.model(point), schema, block, plan)


def entropy(layout: Layout, schema: Schema, plan: Plan, point: Point, block: Block) -> Array:
    return path_entropy(layout.model(point), schema, block, plan)


def e_step(layout: Layout, schema: Schema, plan: Plan, point: Point, block: Block) -> PyTree:
    return block_e_step(layout.model(point), schema, block, plan)


def gradient(layout: Layout, schema: Schema, plan: Plan, point: Point, block: Block) -> PyTree:
    return jax.value_and_grad(partial(log_likelihood, layout, schema, plan))(point, block)


def hessian(layout: Layout, schema: Schema, plan: Plan, point: Point, block: Block) -> Matrix:
    """Return the Hessian of the log-likelihood, from Hessian-vector products on each tile."""

    def of_tile(plan: Plan, tile: Block) -> Matrix:
        slope = jax.grad(lambda x: tile_log_likelihood(layout.model(x), schema, tile, plan))
        along = jax.linearize(slope, point)[1]
        at_once = _directions_at_once(plan, layout.size, tile.y[..., 0].size * layout.moves)
        # The directions are padded, since `lax.map` would compile a remainder separately.
        padded = -(-layout.size // at_once) * at_once
        directions = vary_together(jnp.eye(padded, layout.size, dtype=point.dtype), point)
        columns = lax.map(along, directions, batch_size=at_once if at_once > 1 else None)
        return columns[: layout.size]

    return sum_over_tiles(of_tile, layout.template, block, plan)


def _directions_at_once(plan: Plan, directions: int, entries: int) -> int:
    """Return how many Hessian-vector products to compute at once.

    A CPU takes all of them if they fit in its cache, and otherwise one. An accelerator takes as
    many as memory allows.
    """
    if plan.on_cpu:
        return directions if directions * entries <= _CACHED_ENTRIES else 1
    groups = -(-directions // max(plan.memory_limit // (plan.copies * ENTRY_BYTES * entries), 1))
    return -(-directions // groups)


def score_products(
    layout: Layout, schema: Schema, plan: Plan, point: Point, block: Block
) -> Matrix:
    """Return the weighted sum over units of the outer product of each unit's score with itself."""

    def score(plan: Plan, unit: Block) -> Point:
        alone = jax.tree.map(lambda x: x[None], unit._replace(weights=jnp.sign(unit.weights)))
        return gradient(layout, schema, plan, point, alone)[1]

    def of_tile(plan: Plan, tile: Block) -> Matrix:
        scores = jax.vmap(partial(score, plan))(tile)
        weights = tile.weights ** (2 if schema.survey else 1)
        return jnp.einsum("u,ui,uj->ij", weights, scores, scores, precision="highest")

    return sum_over_tiles(of_tile, layout.template, block, plan)
