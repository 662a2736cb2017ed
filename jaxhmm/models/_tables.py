"""From a model and some units to the arguments of the recursions, and from their results back.

The recursions may run on more states, or at a higher order, than the user's chain has. Everything
here has units on the last axis.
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
from jaxhmm.chains import inner_of, inner_tables, log_factors
from jaxhmm.data import Block, Schema, Tile
from jaxhmm.emissions import emission_densities, emission_statistics, emission_summand
from jaxhmm.inference import Densities, Plan, fold, over_lanes, raised
from jaxhmm.models._model import Model, inner_size
from jaxhmm.models._past import contexts
from jaxhmm.models._reading import state_mask, tile_of
from jaxhmm.parameters import parameters


class Factors(NamedTuple):
    """The logarithms of which the probability of a path and its data is a sum; or their counts."""

    chain: PyTree
    densities: Float[Array, "*context time state lanes"]


def in_each_context(model: Model, function: Callable, tile: Tile, *mapped: Array) -> PyTree:
    """A function of a tile, with a first axis for the contexts if the emission has any."""
    if not (found := contexts(model.emission.describe(), model.states)):
        return function(tile, *mapped)

    def within(context: dict[str, Array], *mapped: Array) -> PyTree:
        return function(tile._replace(covariates={**tile.covariates, **context}), *mapped)

    return jax.vmap(within)(
        {n: jnp.asarray(x, tile.y.dtype)[:, None, None] for n, x in found.items()}, *mapped
    )


def log_densities(model: Model, tile: Tile, allowed: Values | None) -> Array:
    densities = in_each_context(model, model.emission.log_densities, tile)
    if densities.shape[-2] != model.states:
        raise ValueError(
            f"the chain has {model.states} states, but the emission {densities.shape[-2]}"
        )
    if allowed is None:
        return densities
    return jnp.where(jnp.moveaxis(state_mask(allowed, model.states), 0, -1), densities, -jnp.inf)


@numpy_rules()
def read(model: Model, schema: Schema, block: Block) -> tuple[Tile, Factors]:
    dtype = jnp.result_type(block.y, *(p.raw for p in parameters(model)))
    tile = tile_of(model, schema, block._replace(y=block.y.astype(dtype)))
    return tile, Factors(log_factors(model.chain, tile), log_densities(model, tile, block.allowed))


def _cells(model: Model) -> Int[np.ndarray, "*window"]:
    """For each window of inner states that is read, its context and state as one number."""
    traits, inner = model.emission.describe(), inner_of(model.chain)
    cells = np.zeros((), int)
    for _ in range(traits.earlier_states + 1):
        cells = cells[..., None] * model.states + inner.states
    return cells + (traits.classes > 1) * inner.classes * model.states**cells.ndim


def inner_densities(model: Model, densities: Array) -> Float[Array, "time *window lanes"]:
    if densities.ndim == 4:
        densities = densities.swapaxes(0, 1).reshape(densities.shape[1], -1, densities.shape[-1])
    if np.array_equal((cells := _cells(model)).ravel(), np.arange(densities.shape[1])):
        return densities.reshape(len(densities), *cells.shape, densities.shape[-1])
    return densities[:, cells]


def by_context(
    model: Model, laws: Float[Array, " time *window"]
) -> Float[Array, "time context state"]:
    cells = _cells(model).ravel()
    zeros = jnp.zeros_like(laws, shape=(len(laws), cells.max() + 1))
    return zeros.at[:, cells].add(laws.reshape(len(laws), -1)).reshape(len(laws), -1, model.states)


def by_state(
    model: Model, laws: Float[Array, "time inner *lanes"]
) -> Float[Array, "time state *lanes"]:
    if len(states := inner_of(model.chain).states) == model.states:
        return laws
    return jnp.zeros_like(laws[:, : model.states]).at[:, states].add(laws)


def user_path(model: Model, path: Int[Array, "..."]) -> Int[Array, "..."]:
    if len(states := inner_of(model.chain).states) == model.states:
        return path
    return jnp.where(path < 0, -1, jnp.asarray(states, path.dtype)[path])


@numpy_rules()
def tables_of(model: Model, factors: Factors) -> tuple[Array, Array, Array]:
    chain = raised(*inner_tables(model.chain, factors.chain), inner_size(model)[1])
    return *chain, inner_densities(model, factors.densities)


def log_tables(model: Model, schema: Schema, block: Block) -> tuple[Array, ...]:
    return *tables_of(model, read(model, schema, block)[1]), jnp.asarray(block.lengths)


def _reads_states_directly(model: Model, tile: Tile) -> bool:
    """Whether the recursions take the emission's densities as they are."""
    return np.array_equal(_cells(model), np.arange(model.states)) and len(tile.y) > model.order


def _by_rows(model: Model, tile: Tile, block: Block) -> Densities | None:
    is_direct = _reads_states_directly(model, tile) and block.allowed is None
    return emission_densities(model.emission, tile) if is_direct else None


def tables_by_rows(model: Model, schema: Schema, block: Block) -> tuple:
    """Give `log_tables`, with `Densities` in place of their table if the family has them.

    They suit `smooth` and `viterbi`, and `log_likelihood` if the data are not differentiated.
    """
    tile, factors = read(model, schema, block)
    initial, transition, densities = tables_of(model, factors)
    by_rows = _by_rows(model, tile, block)
    return initial, transition, by_rows or densities, jnp.asarray(block.lengths)


def folded(tables: tuple[Array, ...], lengths: Array) -> tuple[Array, ...]:
    """With emissions that depend on one state, so that every table has a posterior count."""
    return tables if tables[2].ndim == 3 else over_lanes(fold, *tables, lengths)


def call(function: Callable, tables: tuple[Array, ...], plan: Plan) -> PyTree:
    """A function of `jaxhmm.inference` in every lane."""
    return over_lanes(lambda *a: function(*a[:3], length=a[3], recursion=plan), *tables)


def expected_counts(
    model: Model, factors: Factors, lengths: Values, weights: Values, plan: Plan
) -> tuple[inference.Posterior, Factors]:
    """The posterior on the inner states, and the weighted count of each factor."""
    lengths = jnp.asarray(lengths)
    tables, to_factors = jax.vjp(
        lambda own: folded(tables_of(model, own), lengths), vary_together(factors, weights)
    )
    posterior = call(inference.smooth, (*tables, lengths), plan)
    counts = posterior.initial, posterior.transition_counts, posterior.marginals
    return posterior, to_factors(_weighted_like(tables, counts, weights))[0]


def expected_statistics(
    model: Model, tile: Tile, factors: Factors, block: Block, plan: Plan
) -> tuple[Float[Array, " lanes"], PyTree, PyTree]:
    """Give the log-likelihoods, the weighted counts of the chain's factors, and the emission's
    statistics. Where the family has a summand, the forward pass adds those up itself."""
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
    densities = _by_rows(model, tile, block) or factors.densities
    arguments = *tables, densities, jnp.asarray(lengths), summand
    found = over_lanes(partial(inference.expectations, plan=plan), *arguments)
    (counts,) = to_factors(
        _weighted_like(tables, (found.initial, found.transition_counts), weights)
    )
    sums = jax.tree.map(lambda x: (x * weights.astype(x.dtype)).sum(-1), found.emissions)
    return found.log_likelihood, counts, sums


def _weighted_like(tables: tuple, counts: tuple, weights: Values) -> tuple[Array, ...]:
    """Weigh each lane's counts, and add up the lanes that share a table."""

    def like(table: Array, counts: Array) -> Array:
        counts = counts * weights.astype(counts.dtype)
        summed = counts if counts.shape == table.shape else counts.sum(-1, keepdims=True)
        return summed.astype(table.dtype)

    return tuple(map(like, tables, counts))
