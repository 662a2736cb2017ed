"""Drawing states and observations from a model."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Int

from jaxhmm import inference
from jaxhmm._arguments import check_rows
from jaxhmm._tracing import Values, is_traced, numpy_rules, transformable, vary_together
from jaxhmm.chains import inner_of, inner_tables, log_factors, transitions_of
from jaxhmm.data import (
    Block,
    Column,
    Data,
    Schema,
    Tile,
    blocks_of,
    is_panel,
    longest,
    schema_of,
    with_blocks,
)
from jaxhmm.emissions import CLASS, is_text
from jaxhmm.inference import clipped_row, over_lanes
from jaxhmm.models import _future, _passes, _reading
from jaxhmm.models._checks import check_occasions
from jaxhmm.models._model import Model, terms_of
from jaxhmm.models._past import next_past, no_past
from jaxhmm.models._tables import log_tables, user_path
from jaxhmm.parameters import parameters


class Simulation(NamedTuple):
    states: Array
    """(T,), or (n, T) for a panel."""
    observations: Array
    """The same, with a last axis if there are several responses. Text is coded by position."""


class Row(NamedTuple):
    state: Array
    y: Array
    x: Array
    """With its lags filled in."""
    terms: dict[str, Array]
    """All that the emission read."""


def _terms(model: Model, schema: Schema, x: Values) -> dict[str, Array]:
    found = _reading.regression_terms(model, schema, jnp.nan_to_num(x)[None])
    return {name: jnp.asarray(value)[0] for name, value in found.items()}


def _chain_tables(model: Model, tile: Tile) -> tuple[Array, Array]:
    """For one row."""
    initial, moves = inner_tables(model.chain, log_factors(model.chain, tile))
    return initial[..., 0], (moves if moves.ndim == initial.ndim + 1 else moves[0])[..., 0]


def response_count(model: Model) -> int:
    traits = model.emission.describe()
    terms = dict.fromkeys([*terms_of(model), *no_past(traits), CLASS], np.zeros(()))
    return traits.responses or model.emission.sample(jax.random.key(0), terms).shape[1]


@numpy_rules()
def roll(
    model: Model,
    schema: Schema,
    key: Array,
    x: Array,
    offset: Array,
    given: Array,
    known: ArrayLike,
    past: dict[str, Any],
    opening: Array | None = None,
) -> Row:
    """One unit's rows.

    `given` holds the h inner states before the first row and then h more, of which `known` are
    settled. `opening` has responses for the first rows, where an emission conditions on them;
    those that are NaN are drawn.
    """
    dtype = jnp.result_type(*(jnp.asarray(p.raw) for p in parameters(model)))
    past = {name: jnp.asarray(value, dtype) for name, value in past.items()}
    model, key, x, offset, given = vary_together((model, key, x, offset, given))
    traits, (order, states, classes) = model.emission.describe(), inner_of(model.chain)
    chosen, blank = (
        _reading.response_columns(model, schema),
        jnp.full(len(schema.responses), jnp.nan, dtype),
    )
    lags = np.array([traits.lags.get(j, 0) for j in range(len(chosen))])

    def table_at(terms: dict[str, Array], t: ArrayLike) -> Array:
        return _chain_tables(model, Tile.single(blank, terms, offset + t))[1]

    steady = (
        table_at(_terms(model, schema, x[0]), 0)
        if transitions_of(model.chain).homogeneous
        else None
    )

    def step(carry: tuple, row: tuple) -> tuple[tuple, Row]:
        (history, last_x, last_y, past), (t, key, x) = carry, row
        x = jnp.where(t > 0, _future.with_lags(schema, x, last_x, last_y), x)
        terms, (first, second) = _terms(model, schema, x) | past, jax.random.split(key)
        inner = jax.random.categorical(
            first, (table_at(terms, t) if steady is None else steady)[*history]
        )
        if order:
            inner = jnp.where(t < known, given[order + jnp.minimum(t, order - 1)], inner)
        state = jnp.asarray(states, jnp.int32)[inner]
        if traits.classes > 1:
            terms[CLASS] = jnp.asarray(classes, dtype)[inner]
        drawn = model.emission.sample(second, terms)[state].astype(dtype)
        if opening is not None:
            # As the likelihood has it, these rows say nothing about the states.
            third, fourth = jax.random.split(jax.random.fold_in(key, 2))
            fresh = terms | {name: jnp.asarray(x, dtype) for name, x in no_past(traits).items()}
            other = jax.random.choice(fourth, model.emission.sample(third, fresh)).astype(dtype)
            kept = clipped_row(opening, t).astype(dtype)
            drawn = jnp.where(t < lags, jnp.where(jnp.isnan(kept), other, kept), drawn)
        past = next_past(traits, terms, drawn, state)
        for j, labels in traits.categories.items():
            values = jnp.asarray(_reading.stored_values(labels, schema.responses[chosen[j]]))
            drawn = drawn.at[j].set(values[drawn[j].astype(int)].astype(dtype))
        y = last_y.at[np.array(chosen)].set(drawn)
        return ((*history, inner.astype(jnp.int32))[1:], x, y, past), Row(state, y, x, terms)

    rows = jnp.arange(len(x)), jax.random.split(key, len(x)), x
    start = tuple(given[:order]), x[0], blank, past
    return lax.scan(step, vary_together(start, model, rows), rows)[1]


@transformable
@eqx.filter_jit
def _draw(model: Model, schema: Schema, key: Array, block: Block) -> tuple[Array, Array, Array]:
    traits = model.emission.describe()

    @numpy_rules()
    def unit(key: Array, x: Array, y: Array, offset: Array) -> tuple[Array, Array, Array]:
        first, second = jax.random.split(key)
        initial, _ = _chain_tables(model, Tile.single(0.0, _terms(model, schema, x[0]), offset))
        history = jnp.unravel_index(jax.random.categorical(first, initial.ravel()), initial.shape)
        given, opening = jnp.array(history * 2, jnp.int32), None
        if traits.lags:
            blank = np.full((1, len(_reading.response_columns(model, schema))), np.nan, x.dtype)
            opening = jnp.asarray(_reading.coded_responses(model, schema, y) if y.size else blank)
        return roll(
            model, schema, second, x, offset, given, initial.ndim, no_past(traits), opening
        )[:3]

    model, key, block = vary_together((model, key, block))
    keys = jax.random.split(key, block.x.shape[0])
    return jax.vmap(unit)(keys, *map(jnp.asarray, (block.x, block.y, block.offsets)))


def simulate(
    model: Model, key: Array, steps: int, units: int | None, covariates: Any
) -> Simulation:
    if steps < 1 or (units is not None and units < 1):
        raise ValueError("steps and units must be at least 1")
    check_rows(steps=steps, units=units)
    schema = _future.own_schema(model, response_count(model))
    x = _future.covariate_rows(model, schema, covariates, units or 1, steps)
    block = _future.blank_block(np.zeros((*x.shape[:2], 0)), x)
    check_occasions(model, block)
    states, y, _ = _draw(model, schema, key, block)
    result = Simulation(states, y[..., 0] if y.shape[-1] == 1 else y)
    return jax.tree.map(lambda a: a[0], result) if units is None else result


def replicate(model: Model, key: Array, data: Data) -> Data:
    schema = replicate_schema(model, schema_of(data))
    blocks, _ = replicate_blocks(model, schema, key, blocks_of(data))
    return with_blocks(data, blocks if is_traced(blocks) else jax.device_get(blocks), schema)


def replicate_schema(model: Model, schema: Schema) -> Schema:
    """The draws may hold a category that the data lack."""
    columns, chosen = list(schema.responses), _reading.response_columns(model, schema)
    for j, labels in model.emission.describe().categories.items():
        column = columns[chosen[j]]
        absent = np.isnan(_reading.stored_values(labels, column)).any()
        if absent and (is_text(labels) or column.levels):
            levels = tuple(dict.fromkeys([*(column.levels or ()), *labels]))
            columns[chosen[j]] = Column(column.name, levels)
    return dataclasses.replace(schema, responses=tuple(columns))


@transformable
def replicate_blocks(
    model: Model, schema: Schema, key: Array, blocks: Sequence[Block]
) -> tuple[tuple[Block, ...], tuple[Int[Array, "unit time"], ...]]:
    """Also the states that were drawn."""

    def drawn(i: int, block: Block) -> tuple[Block, Array]:
        states, y, x = _draw(model, schema, jax.random.fold_in(key, i), block)
        allowed = None if block.allowed is None else _known_alike(model, block.allowed, states)
        y = jnp.where(jnp.isnan(block.y), jnp.nan, y)
        return block._replace(y=y, x=x, allowed=allowed), states

    made, states = zip(*(drawn(i, block) for i, block in enumerate(blocks)), strict=True)
    return made, states


def _known_alike(model: Model, allowed: Values, states: Int[Array, "unit time"]) -> Array:
    """As much knowledge of the drawn states: each itself, or whether it lies in the given set."""
    given = _reading.state_mask(jnp.asarray(allowed), model.states)
    drawn = states[..., None] == np.arange(model.states)
    inside = (given & drawn).any(-1, keepdims=True)
    return jnp.where(given.sum(-1, keepdims=True) == 1, drawn, given == inside)


@transformable
@eqx.filter_jit
def posterior_paths(model: Model, data: Data, keys: Array, many: bool) -> Array:
    def draw(key: Array) -> Array:
        def unit(*arrays: Array) -> Array:
            own = jax.random.fold_in(key, arrays[4])
            return inference.sample_paths(own, *arrays[:3], length=arrays[3])

        paths = [
            over_lanes(unit, *log_tables(model, schema_of(data), block), block.units).T
            for block in blocks_of(data)
        ]
        joined = user_path(model, _passes.gather(blocks_of(data), paths, longest(data), -1))
        return joined if is_panel(data) else joined[0]

    return jax.vmap(draw)(keys) if many else draw(keys)
