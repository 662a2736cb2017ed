"""Building the recursions' arguments from a model and data, and converting their results back.

The recursions run on the chain's inner states, so they may have more states, or a higher order,
than the user's chain. Arrays with an axis of units have it last.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from jaxhmm import inference
from jaxhmm._tracing import Values, numpy_rules, vary_together
from jaxhmm.chains import inner_states_of, inner_tables, log_factors
from jaxhmm.data import Block, Schema, Tile
from jaxhmm.emissions import emission_densities, emission_statistics, emission_summand
from jaxhmm.inference import Densities, Plan, fold_emission_arrays, over_lanes, raise_order
from jaxhmm.models._model import Model, inner_size
from jaxhmm.models._past import contexts
from jaxhmm.models._reading import state_mask, tile_of
from jaxhmm.parameters import parameters


class Factors(NamedTuple):
    """The log-probabilities that add up to the joint log density of a path and its data.

    The same structure also holds the expected count of each factor.
    """

    chain: PyTree
    densities: Float[Array, "*context time state lanes"]


def in_each_context(model: Model, function: Callable, tile: Tile, *mapped: Array) -> PyTree:
    """Call `function` on the tile in each of the emission's `contexts`.

    If there are contexts, the result gains a first axis for them, and the arrays in `mapped` must
    have that axis too.
    """
    if not (all_contexts := contexts(model.emission.describe(), model.states)):
        return function(tile, *mapped)

    def within(context: dict[str, Array], *mapped: Array) -> PyTree:
        return function(tile._replace(covariates={**tile.covariates, **context}), *mapped)

    return jax.vmap(within)(
        {n: jnp.asarray(x, tile.y.dtype)[:, None, None] for n, x in all_contexts.items()}, *mapped
    )


def log_densities(model: Model, tile: Tile, allowed: Values | None) -> Array:
    """Return the emission's log densities, with -inf for the states that `allowed` rules out."""
    densities = in_each_context(model, model.emission.log_densities, tile)
    if densities.shape[-2] != model.states:
        raise ValueError(
            f"the chain has {model.states} states, but the emission {densities.shape[-2]}"
        )
    if allowed is None:
        return densities
    return jnp.where(jnp.moveaxis(state_mask(allowed, model.states), 0, -1), densities, -jnp.inf)


@numpy_rules()
def tile_and_factors(model: Model, schema: Schema, block: Block) -> tuple[Tile, Factors]:
    """Return a block as a tile, and the model's factors on that tile."""
    dtype = jnp.result_type(block.y, *(p.raw for p in parameters(model)))
    tile = tile_of(model, schema, block._replace(y=block.y.astype(dtype)))
    return tile, Factors(log_factors(model.chain, tile), log_densities(model, tile, block.allowed))


def _context_state_indices(model: Model) -> Int[np.ndarray, "*window"]:
    """Return the flat index of (context, state) for each window of inner states.

    A window is the current state and the earlier states that the emission reads.
    """
    traits, inner = model.emission.describe(), inner_states_of(model.chain)
    cells = np.zeros((), int)
    for _ in range(traits.earlier_states + 1):
        cells = cells[..., None] * model.states + inner.states
    return cells + (traits.classes > 1) * inner.classes * model.states**cells.ndim


def inner_densities(model: Model, densities: Array) -> Float[Array, "time *window lanes"]:
    """Rearrange the log densities from contexts and states to windows of inner states."""
    if densities.ndim == 4:
        densities = densities.swapaxes(0, 1).reshape(densities.shape[1], -1, densities.shape[-1])
    if np.array_equal(
        (cells := _context_state_indices(model)).ravel(), np.arange(densities.shape[1])
    ):
        return densities.reshape(len(densities), *cells.shape, densities.shape[-1])
    return densities[:, cells]


def sum_by_context(
    model: Model, probabilities: Float[Array, " time *window"]
) -> Float[Array, "time context state"]:
    """Sum one unit's probabilities of windows of inner states by context and user's state."""
    cells = _context_state_indices(model).ravel()
    zeros = jnp.zeros_like(probabilities, shape=(len(probabilities), cells.max() + 1))
    return (
        zeros.at[:, cells]
        .add(probabilities.reshape(len(probabilities), -1))
        .reshape(len(probabilities), -1, model.states)
    )


def sum_by_state(
    model: Model, probabilities: Float[Array, "time inner *lanes"]
) -> Float[Array, "time state *lanes"]:
    """Sum the probabilities of the inner states that belong to each of the user's states."""
    if len(states := inner_states_of(model.chain).states) == model.states:
        return probabilities
    return jnp.zeros_like(probabilities[:, : model.states]).at[:, states].add(probabilities)


def user_path(model: Model, path: Int[Array, "..."]) -> Int[Array, "..."]:
    """Convert a path of inner states to the user's states. An entry of -1 stays -1."""
    if len(states := inner_states_of(model.chain).states) == model.states:
        return path
    return jnp.where(path < 0, -1, jnp.asarray(states, path.dtype)[path])


@numpy_rules()
def tables_from_factors(model: Model, factors: Factors) -> tuple[Array, Array, Array]:
    """Build the recursions' log initial, transition and emission tables from the factors."""
    chain = raise_order(*inner_tables(model.chain, factors.chain), inner_size(model)[1])
    return *chain, inner_densities(model, factors.densities)


def log_tables(model: Model, schema: Schema, block: Block) -> tuple[Array, ...]:
    """Return the log initial, transition and emission tables of a block, and its lengths."""
    return *tables_from_factors(model, tile_and_factors(model, schema, block)[1]), jnp.asarray(
        block.lengths
    )


def _reads_states_directly(model: Model, tile: Tile) -> bool:
    """Return whether the recursions can take the emission's densities without rearranging them."""
    return (
        np.array_equal(_context_state_indices(model), np.arange(model.states))
        and len(tile.y) > model.order
    )


def _rowwise_densities(model: Model, tile: Tile, block: Block) -> Densities | None:
    """Return the family's densities as a function of one row, or None if that cannot be used."""
    is_direct = _reads_states_directly(model, tile) and block.allowed is None
    return emission_densities(model.emission, tile) if is_direct else None


def rowwise_tables(model: Model, schema: Schema, block: Block) -> tuple:
    """Return `log_tables`, with `Densities` in place of the emission table where possible.

    The result suits `smooth` and `viterbi`, and `log_likelihood` if the data are not
    differentiated.
    """
    tile, factors = tile_and_factors(model, schema, block)
    initial, transition, densities = tables_from_factors(model, factors)
    by_rows = _rowwise_densities(model, tile, block)
    return initial, transition, by_rows or densities, jnp.asarray(block.lengths)


def fold_emissions(tables: tuple[Array, ...], lengths: Array) -> tuple[Array, ...]:
    """Fold emissions that depend on earlier states into the initial and transition tables.

    The emission table then depends on one state only, so that smoothing gives an expected count for
    every entry of every table.
    """
    return tables if tables[2].ndim == 3 else over_lanes(fold_emission_arrays, *tables, lengths)


def call_in_lanes(function: Callable, tables: tuple[Array, ...], plan: Plan) -> PyTree:
    """Call a function of `jaxhmm.inference` in every lane, on the three tables and the lengths."""
    return over_lanes(lambda *a: function(*a[:3], length=a[3], recursion=plan), *tables)


def expected_counts(
    model: Model, factors: Factors, lengths: Values, weights: Values, plan: Plan
) -> tuple[inference.Posterior, Factors]:
    """Return the posterior of the inner states, and the weighted expected count of each factor."""
    lengths = jnp.asarray(lengths)
    tables, to_factors = jax.vjp(
        lambda own: fold_emissions(tables_from_factors(model, own), lengths),
        vary_together(factors, weights),
    )
    posterior = call_in_lanes(inference.smooth, (*tables, lengths), plan)
    counts = posterior.initial, posterior.transition_counts, posterior.marginals
    return posterior, to_factors(_weighted_like(tables, counts, weights))[0]


def expected_statistics(
    model: Model, tile: Tile, factors: Factors, block: Block, plan: Plan
) -> tuple[Float[Array, " lanes"], PyTree, PyTree]:
    """Return the log-likelihoods, the counts of the chain's factors, and the emission's statistics.

    The counts and the statistics are weighted. If the family has a summand, which gives its
    statistics for one row, the forward pass adds them up itself.
    """
    lengths, weights, is_direct = block.lengths, block.weights, _reads_states_directly(model, tile)
    if not is_direct or not (summand := emission_summand(model.emission, tile)):
        posterior, counts = expected_counts(model, factors, lengths, weights, plan)
        of_context = partial(emission_statistics, model.emission)
        sums = in_each_context(model, of_context, tile, counts.densities)
        if counts.densities.ndim > 3:
            sums = jax.tree.map(lambda x: x.sum(0), sums)
        return posterior.log_likelihood, counts.chain, sums
    tables, to_factors = jax.vjp(
        partial(inner_tables, model.chain), vary_together(factors.chain, weights)
    )
    densities = _rowwise_densities(model, tile, block) or factors.densities
    arguments = *tables, densities, jnp.asarray(lengths), summand
    result = over_lanes(partial(inference.expectations, plan=plan), *arguments)
    (counts,) = to_factors(
        _weighted_like(tables, (result.initial, result.transition_counts), weights)
    )
    sums = jax.tree.map(lambda x: (x * weights.astype(x.dtype)).sum(-1), result.emissions)
    return result.log_likelihood, counts, sums


def _weighted_like(tables: tuple, counts: tuple, weights: Values) -> tuple[Array, ...]:
    """Weight each lane's counts, and sum them over the lanes where those share one table."""

    def like(table: Array, counts: Array) -> Array:
        counts = counts * weights.astype(counts.dtype)
        summed = counts if counts.shape == table.shape else counts.sum(-1, keepdims=True)
        return summed.astype(table.dtype)

    return tuple(map(like, tables, counts))
