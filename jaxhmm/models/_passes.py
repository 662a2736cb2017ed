"""Passes of a model over a block of units, a tile at a time so that the work stays in cache."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxhmm import inference
from jaxhmm.data._blocks import Block
from jaxhmm.data._schema import Schema
from jaxhmm.inference._cpu import tile_width
from jaxhmm.inference._problem import vary_together
from jaxhmm.models._catalogue import parameters
from jaxhmm.models._reading import allowed_states, tile_of
from jaxhmm.models._tile import Tile, over_lanes

if TYPE_CHECKING:
    from jaxhmm.models._hmm import HMM


@jax.numpy_rank_promotion("allow")
def log_tables(model: "HMM", schema: Schema, block: Block) -> tuple[Tile, tuple[Array, ...]]:
    """The tile, and the arguments of the recursions with units last."""
    dtype = jnp.result_type(block.y, *(p.raw for p in parameters(model)))
    tile = tile_of(model, schema, block._replace(y=block.y.astype(dtype)))
    emissions = model.emission._log_densities(tile)
    if emissions.shape[1] != model.states:
        raise ValueError(
            f"the chain has {model.states} states, but the emission {emissions.shape[1]}"
        )
    if block.allowed is not None:
        allowed = allowed_states(block.allowed, model.states)
        emissions = jnp.where(jnp.moveaxis(allowed, 0, -1), emissions, -jnp.inf)
    chain = model.chain
    return tile, (
        chain._log_initials(tile),
        chain._moves.log_tables(tile),
        emissions,
        block.lengths,
    )


def _call(function: Callable, tables: tuple[Array, ...], **options: Any) -> Any:
    return over_lanes(lambda *a: function(*a[:3], length=a[3], **options), *tables)


def lanes_for(model: "HMM", units: int, rows: int) -> int:
    rank = model.order + (not model.chain._moves.homogeneous)
    return tile_width(units, rows, model.states, max(rank, 1))


def _tiles(model: "HMM", block: Block) -> Block:
    """The block with a leading axis of tiles. Units added to fill the last one weigh nothing."""
    units, rows = block.y.shape[:2]
    width = lanes_for(model, units, rows)
    extra = -units % width

    def split(x: Array) -> Array:
        if extra:
            x = jnp.concatenate([x, jnp.broadcast_to(x[-1:], (extra, *x.shape[1:]))])
        return x.reshape((units + extra) // width, width, *x.shape[1:])

    tiles = jax.tree.map(split, block)
    return tiles._replace(weights=jnp.pad(block.weights, (0, extra)).reshape(-1, width))


def sum_over_tiles(function: Callable[[Block], Any], model: "HMM", block: Block) -> Any:
    """A unit that weighs nothing is emptied, so that it may hold anything."""
    tiles = _tiles(model, block)
    tiles = tiles._replace(lengths=jnp.where(tiles.weights > 0, tiles.lengths, 0))
    first = jax.tree.map(lambda x: x[0], tiles)
    if len(tiles.y) == 1:
        return function(first)
    function = jax.jit(function)  # So that it is traced once.
    zeros = jax.tree.map(
        lambda x: vary_together(jnp.zeros(x.shape, x.dtype), block.y)[0], function.eval_shape(first)
    )
    return lax.scan(
        lambda sums, tile: (jax.tree.map(jnp.add, sums, function(tile)), None), zeros, tiles
    )[0]


def each_unit(
    function: Callable, model: "HMM", schema: Schema, block: Block, **options: Any
) -> Any:
    """A function of `jaxhmm.inference` for every unit, with units first."""

    def run(tile: Block) -> Any:
        result = _call(function, log_tables(model, schema, tile)[1], **options)
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), result)

    results = lax.map(run, _tiles(model, block))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: len(block.y)], results)


def _weighted_total(values: Array, weights: Array) -> Array:
    return (weights.astype(values.dtype) * jnp.where(weights > 0, values, 0)).sum()


def expectations(model: "HMM", schema: Schema, block: Block, recursion: str) -> tuple[Array, Any]:
    """The E-step: the log-likelihood; the expected starts and moves; the M-step's two sums."""

    @jax.numpy_rank_promotion("allow")
    def run(units: Block) -> tuple[Array, Any]:
        tile, tables = log_tables(model, schema, units)
        posterior = _call(inference.smooth, tables, recursion=recursion)
        weights = units.weights.astype(posterior.marginals.dtype)
        chain = model.chain._statistics(
            tile, posterior.initial * weights, posterior.transition_counts * weights
        )
        emission = model.emission._statistics(tile, posterior.marginals * weights)
        moves = (posterior.transition_counts * weights).sum(-1)
        visits = (
            (posterior.initial * weights).sum(-1),
            moves.sum(range(moves.ndim - model.order - 1)),
        )
        return _weighted_total(posterior.log_likelihood, weights), (visits, chain, emission)

    return sum_over_tiles(run, model, block)


def path_entropy(model: "HMM", schema: Schema, block: Block, recursion: str) -> Array:
    """The entropy of q(u | y) = f(u, y) / f(y), summed over units."""

    def unit(*tables: Array, length: Array) -> Array:
        found = inference.smooth(*tables, length=length, recursion=recursion)
        pairs = zip((found.initial, found.transition_counts, found.marginals), tables, strict=True)
        return found.log_likelihood - sum((q * jnp.where(q > 0, t, 0)).sum() for q, t in pairs)

    def run(tile: Block) -> Array:
        return _weighted_total(_call(unit, log_tables(model, schema, tile)[1]), tile.weights)

    return sum_over_tiles(run, model, block)


def tile_log_likelihood(model: "HMM", schema: Schema, tile: Block, recursion: str) -> Array:
    values = _call(
        inference.log_likelihood, log_tables(model, schema, tile)[1], recursion=recursion
    )
    return _weighted_total(values, tile.weights)


def log_likelihood(model: "HMM", schema: Schema, block: Block, recursion: str) -> Array:
    """The weighted total. Its gradient is summed tile by tile too, so it stores nothing."""
    arrays, rest = eqx.partition(model, eqx.is_inexact_array)

    def of_tile(arrays: Any, tile: Block) -> Array:
        return tile_log_likelihood(eqx.combine(arrays, rest), schema, tile, recursion)

    def plain(arrays: Any, block: Block) -> Array:
        return sum_over_tiles(partial(of_tile, arrays), eqx.combine(arrays, rest), block)

    def rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        arrays, block = primals
        if not all(isinstance(t, SymbolicZero) for t in jax.tree.leaves(tangents[1])):
            value, gradient = jax.value_and_grad(plain, (0, 1), allow_int=True)(*primals)
        else:
            both = partial(jax.value_and_grad(of_tile), arrays)
            value, gradient = sum_over_tiles(both, eqx.combine(arrays, rest), block)
        pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents), strict=False)
        terms = [(g * t).sum() for g, t in pairs if not isinstance(t, SymbolicZero)]
        return value, sum(terms, jnp.zeros_like(value)).astype(value.dtype)

    total = jax.custom_jvp(plain)
    total.defjvp(rule, symbolic_zeros=True)
    return total(arrays, block)


def gather(
    blocks: tuple[Block, ...], results: list[Array], rows: int | None, fill: Any = 0
) -> Array:
    """The blocks' results in the order of the units; padded to `rows` if axis 1 is time."""
    if rows is not None:
        results = [
            jnp.pad(
                x, [(0, 0), (0, rows - x.shape[1])] + [(0, 0)] * (x.ndim - 2), constant_values=fill
            )
            for x in results
        ]
    if len(blocks) == 1:
        return results[0]
    return jnp.concatenate(results)[jnp.argsort(jnp.concatenate([b.units for b in blocks]))]
