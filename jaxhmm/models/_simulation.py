"""Drawing states and observations from a model."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhmm import inference
from jaxhmm.data._blocks import Block
from jaxhmm.data._data import Data
from jaxhmm.data._schema import Column, Schema
from jaxhmm.models import _future, _passes, _reading
from jaxhmm.models._tile import Tile, over_lanes
from jaxhmm.models.emissions._categorical import is_text

if TYPE_CHECKING:
    from jaxhmm.models._hmm import HMM


class Simulation(NamedTuple):
    states: Array
    """(T,), or (n, T) for a panel."""
    observations: Array
    """The same, with a last axis if there are several responses. Text is coded by position."""


def _terms(model: "HMM", schema: Schema, x: Array) -> dict[str, Array]:
    return {name: value[0] for name, value in _reading.covariates(model, schema, x[None]).items()}


def response_count(model: "HMM") -> int:
    terms = dict.fromkeys(model._terms, 0.0)
    return model.emission._shape[1] or model.emission.sample(jax.random.key(0), terms).shape[1]


@jax.numpy_rank_promotion("allow")
def roll(
    model: "HMM", schema: Schema, key: Array, x: Array, offset: Array, given: Array, known: Any
) -> tuple[Array, Array, Array]:
    """One unit's states, responses, and covariates with their lags filled in.

    `given` holds the h states before the first row and then h more, of which `known` are settled.
    """
    order, moves = model.order, model.chain._moves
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
        for j, labels in model.emission._categories.items():
            values = jnp.asarray(_reading.stored_values(labels, schema.responses[chosen[j]]))
            drawn = drawn.at[j].set(values[drawn[j].astype(int)].astype(drawn.dtype))
        y, state = last_y.at[np.array(chosen)].set(drawn), state.astype(jnp.int32)
        return ((*history, state)[1:], x, y), (state, y, x)

    blank = jnp.full(len(schema.responses), jnp.nan, jnp.asarray(model.chain.transition).dtype)
    rows = jnp.arange(len(x)), jax.random.split(key, len(x)), x
    return lax.scan(step, (tuple(given[:order]), x[0], blank), rows)[1]


@eqx.filter_jit
def _draw(model: "HMM", schema: Schema, key: Array, block: Block) -> tuple[Array, Array, Array]:
    @jax.numpy_rank_promotion("allow")
    def unit(key: Array, x: Array, offset: Array) -> tuple[Array, Array, Array]:
        first, second = jax.random.split(key)
        initial = model.chain._log_initials(Tile.single(0.0, _terms(model, schema, x[0])))[..., 0]
        opening = jnp.unravel_index(jax.random.categorical(first, initial.ravel()), initial.shape)
        return roll(
            model, schema, second, x, offset, jnp.array(opening * 2, jnp.int32), model.order
        )

    return jax.vmap(unit)(jax.random.split(key, len(block.x)), block.x, block.offsets)


def simulate(
    model: "HMM", key: Array, steps: int, units: int | None, covariates: Any
) -> Simulation:
    if steps < 1 or (units is not None and units < 1):
        raise ValueError("steps and units must be at least 1")
    schema = _future.own_schema(model, response_count(model))
    x = _future.covariate_rows(model, schema, covariates, units or 1, steps, lags_known=False)
    block = _future.blank_block(None, x)
    _reading.check_occasions(model, block)
    states, y, _ = _draw(model, schema, key, block)
    result = Simulation(states, y[..., 0] if y.shape[-1] == 1 else y)
    return jax.tree.map(lambda a: a[0], result) if units is None else result


def replicate(model: "HMM", key: Array, data: Data) -> Data:
    columns = list(data._schema.responses)
    chosen = _reading.response_columns(model, data._schema)
    for j, labels in model.emission._categories.items():
        absent = np.isnan(_reading.stored_values(labels, columns[chosen[j]])).any()
        if absent and (
            is_text(labels) or columns[chosen[j]].levels
        ):  # The draws may hold a category that these data lack.
            column = columns[chosen[j]]
            columns[chosen[j]] = Column(
                column.name, tuple(dict.fromkeys([*(column.levels or ()), *labels]))
            )
    schema, blocks = replace(data._schema, responses=tuple(columns)), []
    for i, block in enumerate(data._blocks):
        states, y, x = map(np.asarray, _draw(model, schema, jax.random.fold_in(key, i), block))
        allowed = None if block.allowed is None else _known_alike(model, block.allowed, states)
        blocks.append(
            block._replace(y=np.where(np.isnan(block.y), np.nan, y), x=x, allowed=allowed)
        )
    return replace(data, _blocks=tuple(blocks), _schema=schema)


def _known_alike(model: "HMM", allowed: Any, states: np.ndarray) -> np.ndarray:
    """As much knowledge of the drawn states: each itself, or whether it lies in the given set."""
    given = _reading.allowed_states(np.asarray(allowed), model.states)
    drawn = states[..., None] == np.arange(model.states)
    inside = (given & drawn).any(-1, keepdims=True)
    return np.where(given.sum(-1, keepdims=True) == 1, drawn, given == inside)


@eqx.filter_jit
def posterior_paths(model: "HMM", data: Data, keys: Array, many: bool) -> Array:
    def draw(key: Array) -> Array:
        def unit(*arrays: Array) -> Array:
            own = jax.random.fold_in(key, arrays[4])
            return inference.sample_paths(own, *arrays[:3], length=arrays[3])

        paths = [
            over_lanes(unit, *_passes.log_tables(model, data._schema, block)[1], block.units).T
            for block in data._blocks
        ]
        joined = _passes.gather(data._blocks, paths, data._rows, -1)
        return joined if data._is_panel else joined[0]

    return jax.vmap(draw)(keys) if many else draw(keys)
