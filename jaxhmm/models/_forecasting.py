"""From a model and data to the law of what comes next."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from jaxhmm import inference
from jaxhmm._arguments import check_whole
from jaxhmm._tracing import Alike, Values, is_traced, transformable
from jaxhmm.data import Block, Data, Schema, blocks_of, is_panel, schema_of, units_of
from jaxhmm.models import _future, _passes, _reading, _simulation
from jaxhmm.models._forecast import Forecast
from jaxhmm.models._model import Model

_DRAWS = 4000
"""Paths over which a model with lags is averaged beyond the first step."""


def forecast(model: Model, data: Data, steps: int, covariates: Any, plug_in: bool) -> Forecast:
    simulated = _check(model, data, steps, plug_in)
    schema = schema_of(data)
    x = _future.covariate_rows(model, schema, covariates, data.n_units, steps, lags_known=True)
    weights, terms = _forecast(model, None, data, x, plug_in, simulated)
    return Forecast(_reading.with_columns(model, schema), weights, terms, is_panel(data))


def forecast_each(
    stack: Model, data: Data, chosen: np.ndarray, steps: int, covariates: Any, plug_in: bool
) -> Forecast:
    """For each unit under its own model, in NumPy. Units that are not `chosen` get NaN."""
    arrays, rest = eqx.partition(stack, eqx.is_inexact_array)
    own, units = jax.tree.map(lambda a: a[chosen], arrays), units_of(data, chosen)
    form = eqx.combine(jax.tree.map(lambda a: a[0], own), rest)
    simulated = _check(form, units, steps, plug_in)
    x = _future.covariate_rows(
        form, schema_of(data), covariates, len(chosen), steps, lags_known=True
    )

    def placed(values: Array) -> np.ndarray:
        result = np.full((len(chosen), *values.shape[1:]), np.nan)
        result[chosen] = values
        return result

    parts = jax.tree.map(placed, _forecast(form, own, units, x[chosen], plug_in, simulated))
    return Forecast(stack, *parts, True, data.units, True)  # type: ignore[call-arg]


def _check(model: Model, data: Data, steps: int, plug_in: bool) -> bool:
    """Also says whether the forecast needs simulated paths."""
    check_whole("steps", steps, 1)
    schema = schema_of(data)
    lagged = [column for column in _future.needed_columns(model, schema) if column.lag]
    if lagged and plug_in and steps > 1:
        raise ValueError("with lags, a plug-in forecast reaches one step only")
    chosen = _reading.response_columns(model, schema)
    for column in (c for c in lagged if c.lag and c.lag[0] not in chosen and steps > 1):
        raise ValueError(f"{column.name!r} is a lag of a response that the model does not forecast")
    for block in blocks_of(data):
        _reading.check_occasions(model, block, steps)
        if lagged and not is_traced(block):
            last = np.asarray(block.y)[np.arange(len(block.y)), block.lengths - 1]
            if np.isnan(last[:, [c.lag[0] for c in lagged if c.lag]]).any():
                raise ValueError(
                    "a model with lags cannot forecast from a missing last observation"
                )
    return bool(lagged) and steps > 1


@transformable
@eqx.filter_jit
def _forecast(
    model: Model,
    own_values: PyTree | None,
    data: Data,
    x: Float[Alike, "unit time covariate"],
    plug_in: bool,
    simulated: bool,
) -> tuple[Float[Array, "*steps paths state"], dict[str, Float[Array, "*steps paths"]]]:
    def of_unit(unit: Block) -> tuple[Array, Array]:
        values = jax.tree.map(lambda a: a[unit.units], own_values)
        own = model if own_values is None else eqx.combine(values, model)
        return _unit_forecast(own, schema_of(data), unit, x[unit.units], plug_in, simulated)

    parts = [jax.vmap(of_unit)(block) for block in blocks_of(data)]
    weights, rows = jax.tree.map(lambda *p: _passes.gather(blocks_of(data), list(p), None), *parts)
    terms = _reading.regression_terms(model, schema_of(data), jnp.moveaxis(rows, -1, 1))
    return jax.tree.map(lambda a: a if is_panel(data) else a[0], (weights, terms))


def _unit_forecast(
    model: Model, schema: Schema, unit: Block, future: Array, plug_in: bool, simulated: bool
) -> tuple[Array, Array]:
    """`(steps, M, k)` weights, and the `(steps, M, p)` covariates that go with them."""
    steps, length, order = len(future), unit.lengths, model.order
    future = future.at[0].set(
        _future.with_lags(schema, future[0], unit.x[length - 1], unit.y[length - 1])
    )

    def extended(rows: Values, more: Array) -> Array:
        more = jnp.broadcast_to(more, (steps, rows.shape[1]))
        return jax.lax.dynamic_update_slice_in_dim(jnp.concatenate([rows, more]), more, length, 0)

    longer = unit._replace(
        y=extended(unit.y, jnp.array(jnp.nan, unit.y.dtype)),
        x=extended(unit.x.astype(future.dtype), future),
        allowed=None if unit.allowed is None else extended(unit.allowed, jnp.array(True)),
        lengths=length + steps,
    )
    tables = _passes.log_tables(model, schema, jax.tree.map(lambda a: a[None], longer))[1]
    initial, moves, emissions = (table[..., 0] for table in tables[:3])
    exact = inference.predict(
        initial, moves, emissions[:-steps], steps, plug_in=plug_in, length=length
    )
    if not simulated:
        return exact[:, None], future[:, None]

    first, second = jax.random.split(jax.random.key(0))
    paths = inference.sample_paths(
        first, initial, moves, emissions, draws=_DRAWS, length=length + steps
    )
    around = paths[:, jnp.clip(length + jnp.arange(-order, order), 0, paths.shape[1] - 1)]

    def draw(key: Array, given: Array) -> tuple[Array, Array]:
        states, _, x = _simulation.roll(
            model, schema, key, future, jnp.add(unit.offsets, length), given, order - length
        )
        return jax.nn.one_hot(states, model.states, dtype=exact.dtype).at[0].set(exact[0]), x

    weights, x = jax.vmap(draw, out_axes=1)(jax.random.split(second, _DRAWS), around)
    return weights / _DRAWS, x
