"""Drawing states and observations from a model."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from jaxhmm import inference
from jaxhmm._arguments import check_rows
from jaxhmm._tracing import Values, is_traced, numpy_rules, transformable, vary_together
from jaxhmm.data import (
    Block,
    Column,
    Data,
    Schema,
    blocks_of,
    is_panel,
    longest,
    schema_of,
    with_blocks,
)
from jaxhmm.emissions import CLASS, is_text
from jaxhmm.inference import Plan, over_lanes
from jaxhmm.models import _future, _passes, _reading
from jaxhmm.models._checks import check_occasions
from jaxhmm.models._model import Model, terms_of
from jaxhmm.models._past import initial_past
from jaxhmm.models._tables import log_tables, user_path
from jaxhmm.models._unit_draws import draw_rows, row_tables, row_terms


class Simulation(NamedTuple):
    states: Array
    """The states, of shape (T,), or (n, T) for a panel."""
    observations: Array
    """The observations, shaped like `states`, with a last axis if there are several responses.

    A text category is coded by its position.
    """


def response_count(model: Model) -> int:
    """Return the number of responses, from a trial draw if the emission does not declare it."""
    traits = model.emission.describe()
    terms = dict.fromkeys([*terms_of(model), *initial_past(traits), CLASS], np.zeros(()))
    return traits.responses or model.emission.sample(jax.random.key(0), terms).shape[1]


@transformable
@eqx.filter_jit
def _draw(model: Model, schema: Schema, key: Array, block: Block) -> tuple[Array, Array, Array]:
    """Draw every unit of a block, and return the states, responses and covariates.

    The covariates have their lagged responses filled in from the draws.
    """
    traits = model.emission.describe()

    @numpy_rules()
    def unit(key: Array, x: Array, y: Array, offset: Array) -> tuple[Array, Array, Array]:
        initial_key, row_key = jax.random.split(key)
        initial, _ = row_tables(model, row_terms(model, schema, x[0]), offset)
        history = jnp.unravel_index(
            jax.random.categorical(initial_key, initial.ravel()), initial.shape
        )
        given, opening = jnp.array(history * 2, jnp.int32), None
        if traits.lags:
            blank = np.full((1, len(_reading.response_columns(model, schema))), np.nan, x.dtype)
            opening = jnp.asarray(_reading.coded_responses(model, schema, y) if y.size else blank)
        return draw_rows(
            model, schema, row_key, x, offset, given, initial.ndim, initial_past(traits), opening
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
    schema = _future.schema_for_model(model, response_count(model))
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
    """Return the schema of replicated data, with the model's categories that the data lack."""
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
    """Return simulated copies of the blocks, and the states that were drawn for each."""

    def drawn(i: int, block: Block) -> tuple[Block, Array]:
        states, y, x = _draw(model, schema, jax.random.fold_in(key, i), block)
        allowed = (
            None if block.allowed is None else _replicate_known_states(model, block.allowed, states)
        )
        y = jnp.where(jnp.isnan(block.y), jnp.nan, y)
        return block._replace(y=y, x=x, allowed=allowed), states

    made, states = zip(*(drawn(i, block) for i, block in enumerate(blocks)), strict=True)
    return made, states


def _replicate_known_states(
    model: Model, allowed: Values, states: Int[Array, "unit time"]
) -> Array:
    """Return a mask that says as much about the drawn states as `allowed` did about the real ones.

    Where one state was known, the drawn state is known. Where a set of states was allowed, the mask
    allows that set if it holds the drawn state, and its complement if not.
    """
    given = _reading.state_mask(jnp.asarray(allowed), model.states)
    drawn = states[..., None] == np.arange(model.states)
    inside = (given & drawn).any(-1, keepdims=True)
    return jnp.where(given.sum(-1, keepdims=True) == 1, drawn, given == inside)


@transformable
@eqx.filter_jit
def posterior_paths(model: Model, data: Data, keys: Array, many: bool, plan: Plan) -> Array:
    """Draw a path of each unit from its posterior. With `many`, draw one for each of `keys`."""

    def draw(key: Array) -> Array:
        def unit(*arrays: Array) -> Array:
            own = jax.random.fold_in(key, arrays[4])
            return inference.sample_paths(own, *arrays[:3], length=arrays[3], recursion=plan)

        paths = [
            over_lanes(unit, *log_tables(model, schema_of(data), block), block.units).T
            for block in blocks_of(data)
        ]
        joined = user_path(model, _passes.join_blocks(blocks_of(data), paths, longest(data), -1))
        return joined if is_panel(data) else joined[0]

    return jax.vmap(draw)(keys) if many else draw(keys)
