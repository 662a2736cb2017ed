"""Smoothing, filtering and decoding of the user's states, for one tile of units.

The results have the units on their last axis.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from jaxhmm import inference
from jaxhmm._arguments import check_choice
from jaxhmm.chains import chain_state_counts, inner_states_of
from jaxhmm.data import Block, Schema
from jaxhmm.inference import Filtered, Plan, Posterior, filter_windows, over_lanes, prepare
from jaxhmm.models import _tables
from jaxhmm.models._model import Model

TileFunction = Callable[[Model, Schema, Block, Plan], PyTree]
"""A function that computes a result for each unit of a tile, with the units on the last axis."""


def smoothed(model: Model, schema: Schema, tile: Block, plan: Plan) -> Posterior:
    """Return each unit's posterior, with unweighted counts of its starts and moves."""
    (_, factors), lanes = _tables.tile_and_factors(model, schema, tile), tile.y.shape[0]
    factors = jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], lanes)), factors)
    inner, counts = _tables.expected_counts(
        model, factors, tile.lengths, jnp.ones_like(tile.weights), plan
    )
    marginals = _tables.sum_by_state(model, inner.marginals)
    return Posterior(
        inner.log_likelihood, marginals, *chain_state_counts(model.chain, counts.chain)
    )


def _inner_marginals(model: Model, schema: Schema, tile: Block, plan: Plan) -> Array:
    tables = _tables.rowwise_tables(model, schema, tile)
    return _tables.call_in_lanes(inference.smooth, tables, plan).marginals


def marginals(
    model: Model, schema: Schema, tile: Block, plan: Plan
) -> Float[Array, "time state lanes"]:
    """Return the posterior probability of each of the user's states at each row."""
    return _tables.sum_by_state(model, _inner_marginals(model, schema, tile, plan))


def class_marginals(
    model: Model, schema: Schema, tile: Block, plan: Plan
) -> Float[Array, "time classes lanes"]:
    """Return the posterior probability of each latent class, repeated at each row."""
    probabilities, count = (
        _inner_marginals(model, schema, tile, plan),
        np.max(inner_states_of(model.chain).classes) + 1,
    )
    return probabilities.reshape(len(probabilities), count, -1, probabilities.shape[-1]).sum(2)


def filtered(model: Model, schema: Schema, tile: Block, plan: Plan) -> Filtered:
    total, *distributions = _tables.call_in_lanes(
        inference.filter, _tables.log_tables(model, schema, tile), plan
    )
    return Filtered(
        total, *(_tables.sum_by_state(model, distribution) for distribution in distributions)
    )


def predicted(
    model: Model, schema: Schema, tile: Block, plan: Plan
) -> Float[Array, "time context state lanes"]:
    """Return the joint distribution of each row's context and state, given the rows before it."""

    def unit(*tables: Array) -> Array:
        problem = prepare(*tables, plan)  # type: ignore[call-arg,arg-type]
        probabilities = filter_windows(plan, problem, rank=tables[2].ndim - 1)[0].predicted
        return _tables.sum_by_context(model, probabilities[: len(tables[2])])

    return over_lanes(unit, *_tables.log_tables(model, schema, tile))


def _best_path(model: Model, schema: Schema, tile: Block, plan: Plan) -> Int[Array, "time lanes"]:
    path = _tables.call_in_lanes(
        inference.viterbi, _tables.rowwise_tables(model, schema, tile), plan
    )
    return _tables.user_path(model, path)


def _best_states(model: Model, schema: Schema, tile: Block, plan: Plan) -> Int[Array, "time lanes"]:
    probabilities = marginals(model, schema, tile, plan)
    return jnp.where(probabilities.any(1), probabilities.argmax(1), -1)


def decoder(method: str) -> TileFunction:
    """Return the function that decodes a tile by `method`, which is "viterbi" or "local"."""
    methods = {"viterbi": _best_path, "local": _best_states}
    check_choice(method, methods, "decoding method")
    return methods[method]
