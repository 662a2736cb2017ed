"""Passes of a model over a block of units, a tile at a time so that the work stays in cache."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, PyTree

from jaxhmm import inference
from jaxhmm._tracing import Values, numpy_rules, vary_together
from jaxhmm.chains import chain_state_counts, chain_statistics, transitions_of
from jaxhmm.data import Block, Schema
from jaxhmm.inference import ENTRY_BYTES, Plan, for_platform, tile_width
from jaxhmm.models import _tables
from jaxhmm.models._model import Model, emission_is_closed_form, inner_size, is_continuous_time
from jaxhmm.models._posteriors import TileFunction
from jaxhmm.models._tables import fold_emissions, log_tables, rowwise_tables, tile_and_factors
from jaxhmm.parameters import MAX_NEWTON_PARAMETERS, parameters

_EXPONENTIAL_TABLES = 12
"""The memory that the derivative of a matrix exponential keeps, counted in transition tables."""


def _working_sizes(model: Model, plan: Plan, responses: int) -> tuple[int, int, int]:
    """Return the sizes that determine the working memory for one row of one unit.

    They are the number of inner states, the rank of the recursion's messages, and the number of
    further array entries.
    """
    traits, (states, order), k = model.emission.describe(), inner_size(model), model.states
    varies = traits.earlier_states > 0 or not transitions_of(model.chain).homogeneous
    tangents = 0
    if not emission_is_closed_form(model):
        tangents = min(sum(p.raw.size for p in parameters(model.emission)), MAX_NEWTON_PARAMETERS)
    cells = traits.classes * k ** (traits.earlier_states + 1)
    extra = (cells * responses * (1 + tangents) - k) // 2
    extra += is_continuous_time(model) * _EXPONENTIAL_TABLES * k * states
    return states, max(order + (varies or plan.recursion == "bartolucci"), 1), extra


def units_per_tile(model: Model, plan: Plan, units: int, rows: int, responses: int) -> int:
    """Return the number of units in a tile, given the shape of a block."""
    own = plan._replace(memory_limit=plan.memory_limit // plan.copies)
    return tile_width(own, units, rows, *_working_sizes(model, plan, responses))


def bytes_per_unit(model: Model, plan: Plan, rows: int, responses: int) -> int:
    """Return the working memory, in bytes, of a pass over one unit."""
    states, rank, extra = _working_sizes(model, plan, responses)
    return ENTRY_BYTES * rows * (states**rank + extra)


def _split_into_tiles(model: Model, block: Block, plan: Plan) -> Block:
    """Reshape a block to have a leading axis of tiles.

    The last tile is padded with copies of the last unit, which get weight 0.
    """
    units, width = block.y.shape[0], units_per_tile(model, plan, *block.y.shape)
    if width == units:
        return jax.tree.map(lambda x: x[None], block)
    extra = -units % width

    def split(x: Array) -> Array:
        if extra:
            x = jnp.concatenate([x, jnp.broadcast_to(x[-1:], (extra, *x.shape[1:]))])
        return x.reshape((units + extra) // width, width, *x.shape[1:])

    tiles = jax.tree.map(split, block)
    return tiles._replace(weights=jnp.pad(block.weights, (0, extra)).reshape(-1, width))


def sum_over_tiles(
    function: Callable[[Plan, Block], PyTree], model: Model, block: Block, plan: Plan
) -> PyTree:
    """Add up the results of `function` over the tiles of a block.

    A unit of weight 0 is given length 0, so that its values cannot affect the sum.
    """

    def total(plan: Plan) -> PyTree:
        tiles = _split_into_tiles(model, block, plan)
        tiles = tiles._replace(lengths=jnp.where(tiles.weights > 0, tiles.lengths, 0))
        first = jax.tree.map(lambda x: x[0], tiles)
        if len(tiles.y) == 1:
            return function(plan, first)
        of_tile = jax.jit(partial(function, plan))  # So that it is traced once.
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), of_tile.eval_shape(first))
        return lax.scan(
            lambda sums, tile: (jax.tree.map(jnp.add, sums, of_tile(tile)), None),
            vary_together(zeros, block),
            tiles,
        )[0]

    block = vary_together(block, model)
    return for_platform(plan, total)


@numpy_rules()
def map_over_units(
    function: TileFunction, model: Model, schema: Schema, block: Block, plan: Plan
) -> PyTree:
    """Apply `function` to a block tile by tile, and return its results with the units first."""

    def of_tile(plan: Plan, tile: Block) -> PyTree:
        result = function(model, schema, tile, plan)
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), result)

    def run(plan: Plan) -> PyTree:
        tiles = _split_into_tiles(model, block, plan)
        if len(tiles.y) == 1:
            return of_tile(plan, block)
        results = lax.map(partial(of_tile, plan), tiles)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: len(block.y)], results)

    return for_platform(plan, run)


def _weighted_total(
    values: Float[Array, " lanes"], weights: Float[Values, " lanes"]
) -> Float[Array, ""]:
    return (jnp.where(weights > 0, values, 0) * weights.astype(values.dtype)).sum()


def block_e_step(model: Model, schema: Schema, block: Block, plan: Plan) -> tuple[Array, PyTree]:
    """Run the E-step on a block, and return the weighted log-likelihood and the statistics.

    The statistics are a triple: the expected counts of starts and moves among the user's states,
    the chain's sufficient statistics, and the emission's.
    """

    @numpy_rules()
    def run(plan: Plan, units: Block) -> tuple[Array, PyTree]:
        tile, factors = tile_and_factors(model, schema, units)
        log_likelihoods, counts, emission = _tables.expected_statistics(
            model, tile, factors, units, plan
        )
        chain = chain_statistics(model.chain, tile, counts)
        first, moves = (x.sum(-1) for x in chain_state_counts(model.chain, counts))
        visits = first, moves.sum(range(moves.ndim - model.order - 1))
        return _weighted_total(log_likelihoods, units.weights), (visits, chain, emission)

    return sum_over_tiles(run, model, block, plan)


def path_entropy(model: Model, schema: Schema, block: Block, plan: Plan) -> Array:
    """Return the entropy of the posterior over paths, as a weighted sum over the units."""

    def unit(*tables: Array, length: Array, recursion: Plan) -> Array:
        posterior = inference.smooth(*tables, length=length, recursion=recursion)
        pairs = zip(
            (posterior.initial, posterior.transition_counts, posterior.marginals),
            tables,
            strict=True,
        )
        return posterior.log_likelihood - sum((q * jnp.where(q > 0, t, 0)).sum() for q, t in pairs)

    def run(plan: Plan, tile: Block) -> Array:
        *tables, lengths = log_tables(model, schema, tile)
        values = _tables.call_in_lanes(
            unit, (*fold_emissions(tuple(tables), lengths), lengths), plan
        )
        return _weighted_total(values, tile.weights)

    return sum_over_tiles(run, model, block, plan)


def tile_log_likelihood(
    model: Model, schema: Schema, tile: Block, plan: Plan, tables: Callable = log_tables
) -> Array:
    """Return a tile's weighted log-likelihood. `tables` builds the arguments of the recursion."""
    values = _tables.call_in_lanes(inference.log_likelihood, tables(model, schema, tile), plan)
    return _weighted_total(values, tile.weights)


def block_log_likelihood(
    model: Model, schema: Schema, block: Block, plan: Plan
) -> Float[Array, ""]:
    """Return the weighted log-likelihood of a block.

    A custom JVP sums the gradient tile by tile too, so that differentiation does not store the
    intermediate values of every tile.
    """
    (values, others), rest = _partition_arrays(model)

    def of_tile(
        values: PyTree, others: PyTree, plan: Plan, tile: Block, tables: Callable = rowwise_tables
    ) -> Array:
        return tile_log_likelihood(eqx.combine(values, others, rest), schema, tile, plan, tables)

    def summed(function: Callable, values: PyTree, block: Block, others: PyTree) -> PyTree:
        model = eqx.combine(values, others, rest)
        return sum_over_tiles(partial(function, values, others), model, block, plan)

    @numpy_rules()
    def rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        if all(isinstance(t, SymbolicZero) for t in jax.tree.leaves(tangents[1])):
            value, gradient = summed(jax.value_and_grad(of_tile), *primals)
        else:  # Row-wise densities have no derivative in the data, so the stored table is used.
            plain = partial(summed, partial(of_tile, tables=log_tables))
            value, gradient = jax.value_and_grad(plain, (0, 1), allow_int=True)(*primals)
        pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents), strict=False)
        terms = [(g * t).sum() for g, t in pairs if not isinstance(t, SymbolicZero)]
        return value, sum(terms, jnp.zeros_like(value)).astype(value.dtype)

    total = jax.custom_jvp(lambda *arguments: summed(of_tile, *arguments))
    total.defjvp(rule, symbolic_zeros=True)
    return total(*vary_together((values, block, others)))


def _partition_arrays(model: Model) -> tuple[tuple[PyTree, PyTree], PyTree]:
    """Partition a model into `((floating-point arrays, other arrays), everything else)`.

    A custom JVP rule must not close over arrays, so both kinds are passed to it as arguments.
    """
    arrays, rest = eqx.partition(model, eqx.is_array)
    return eqx.partition(arrays, eqx.is_inexact_array), rest


def join_blocks(
    blocks: tuple[Block, ...], results: list[Array], rows: int | None, fill: int = 0
) -> Array:
    """Join the blocks' results in the order of the units.

    If `rows` is given, axis 1 is time, and is padded with `fill` to that length.
    """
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
