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
from jaxhmm._tracing import Values, is_traced, numpy_rules, transformable, vary_together
from jaxhmm.chains import log_initials, transitions_of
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
from jaxhmm.emissions import is_text
from jaxhmm.inference import over_lanes
from jaxhmm.models import _future, _passes, _reading
from jaxhmm.models._model import Model, terms_of


class Simulation(NamedTuple):
    states: Array
    """(T,), or (n, T) for a panel."""
    observations: Array
    """The same, with a last axis if there are several responses. Text is coded by position."""


def _terms(model: Model, schema: Schema, x: Values) -> dict[str, Array]:
    return {
        name: value[0] for name, value in _reading.regression_terms(model, schema, x[None]).items()
    }


def response_count(model: Model) -> int:
    terms = dict.fromkeys(terms_of(model), np.zeros(()))
    return (
        model.emission.describe().responses
        or model.emission.sample(jax.random.key(0), terms).shape[1]
    )


@numpy_rules()
def roll(
    model: Model,
    schema: Schema,
    key: Array,
    x: Array,
    offset: Array,
    given: Array,
    known: ArrayLike,
) -> tuple[Array, Array, Array]:
    """One unit's states, responses, and covariates with their lags filled in.

    `given` holds the h states before the first row and then h more, of which `known` are settled.
    """
    model, key, x, offset, given = vary_together((model, key, x, offset, given))
    order, moves = model.order, transitions_of(model.chain)
    chosen = _reading.response_columns(model, schema)

    def step(carry: tuple, row: tuple) -> tuple[tuple, tuple]:
        (history, last_x, last_y), (t, key, x) = carry, row
        x = jnp.where(t > 0, _future.with_lags(schema, x, last_x, last_y), x)
        terms, (first, second) = _terms(model, schema, x), jax.random.split(key)
        table = moves.log_tables(Tile.single(last_y, terms, offset + t))[..., 0]
        state = jax.random.categorical(first, (table if moves.homogeneous else table[0])[*history])
        if order:
            state = jnp.where(t < known, given[order + jnp.minimum(t, order - 1)], state)
        drawn = model.emission.sample(second, terms)[state].astype(last_y.dtype)
        for j, labels in model.emission.describe().categories.items():
            values = jnp.asarray(_reading.stored_values(labels, schema.responses[chosen[j]]))
            drawn = drawn.at[j].set(values[drawn[j].astype(int)].astype(drawn.dtype))
        y, state = last_y.at[np.array(chosen)].set(drawn), state.astype(jnp.int32)
        return ((*history, state)[1:], x, y), (state, y, x)

    blank = jnp.full(len(schema.responses), jnp.nan, jnp.asarray(model.chain.transition).dtype)
    rows = jnp.arange(len(x)), jax.random.split(key, len(x)), x
    return lax.scan(step, vary_together((tuple(given[:order]), x[0], blank), model, rows), rows)[1]


@transformable
@eqx.filter_jit
def _draw(model: Model, schema: Schema, key: Array, block: Block) -> tuple[Array, Array, Array]:
    @numpy_rules()
    def unit(key: Array, x: Array, offset: Array) -> tuple[Array, Array, Array]:
        first, second = jax.random.split(key)
        initial = log_initials(model.chain, Tile.single(0.0, _terms(model, schema, x[0])))[..., 0]
        opening = jnp.unravel_index(jax.random.categorical(first, initial.ravel()), initial.shape)
        return roll(
            model, schema, second, x, offset, jnp.array(opening * 2, jnp.int32), model.order
        )

    model, key, block = vary_together((model, key, block))
    keys = jax.random.split(key, block.x.shape[0])
    return jax.vmap(unit)(keys, jnp.asarray(block.x), jnp.asarray(block.offsets))


def simulate(
    model: Model, key: Array, steps: int, units: int | None, covariates: Any
) -> Simulation:
    if steps < 1 or (units is not None and units < 1):
        raise ValueError("steps and units must be at least 1")
    schema = _future.own_schema(model, response_count(model))
    x = _future.covariate_rows(model, schema, covariates, units or 1, steps, lags_known=False)
    block = _future.blank_block(np.zeros((*x.shape[:2], 0)), x)
    _reading.check_occasions(model, block)
    states, y, _ = _draw(model, schema, key, block)
    result = Simulation(states, y[..., 0] if y.shape[-1] == 1 else y)
    return jax.tree.map(lambda a: a[0], result) if units is None else result


def replicate(model: Model, key: Array, data: Data) -> Data:
    schema = replicate_schema(model, schema_of(data))
    blocks = replicate_blocks(model, schema, key, blocks_of(data))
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
) -> tuple[Block, ...]:
    def drawn(i: int, block: Block) -> Block:
        states, y, x = _draw(model, schema, jax.random.fold_in(key, i), block)
        allowed = None if block.allowed is None else _known_alike(model, block.allowed, states)
        return block._replace(y=jnp.where(jnp.isnan(block.y), jnp.nan, y), x=x, allowed=allowed)

    return tuple(drawn(i, block) for i, block in enumerate(blocks))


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
            over_lanes(unit, *_passes.log_tables(model, schema_of(data), block)[1], block.units).T
            for block in blocks_of(data)
        ]
        joined = _passes.gather(blocks_of(data), paths, longest(data), -1)
        return joined if is_panel(data) else joined[0]

    return jax.vmap(draw)(keys) if many else draw(keys)
