"""Computing a `Forecast` from a model and data."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from jaxhmm import inference
from jaxhmm._arguments import check_rows, check_whole
from jaxhmm._tracing import Alike, Values, is_traced, namespace, transformable
from jaxhmm._warnings import warn
from jaxhmm.chains import inner_states_of
from jaxhmm.data import Block, Data, Schema, blocks_of, is_panel, schema_of, select_units
from jaxhmm.emissions import earlier_state
from jaxhmm.inference import Plan, predict_windows, prepare
from jaxhmm.models import _future, _passes, _reading, _tables
from jaxhmm.models._checks import check_occasions
from jaxhmm.models._forecast import Forecast
from jaxhmm.models._model import Model
from jaxhmm.models._past import contexts, initial_past
from jaxhmm.models._unit_draws import draw_rows

_DRAWS = 4000
"""The number of simulated paths that a model with lags is averaged over beyond the first step."""


def forecast(
    model: Model,
    data: Data,
    steps: int,
    covariates: Any,
    plug_in: bool,
    plan: Plan,
    compute: Callable | None = None,
) -> Forecast:
    """Check a request for a forecast, and make it. `compute` is a compiled `forecast_arrays`."""
    simulated, nan_if_missing = _check_forecast_request(model, data, steps, plug_in)
    schema = schema_of(data)
    has_labels = is_panel(data) and not jax.export.is_symbolic_dim(data.n_units)
    x = _future.covariate_rows(
        model,
        schema,
        covariates,
        data.n_units,
        steps,
        later=True,
        lags_known=True,
        labels=data.units if has_labels else None,
    )
    weights, terms = (compute or _forecast)(model, None, data, x, plug_in, simulated, plan)
    if np.isnan(nan_if_missing).any():
        weights = namespace(weights).where(
            np.isnan(nan_if_missing)[:, None, None, None], np.nan, weights
        )
    return Forecast(_reading.with_default_schema(model, schema), weights, terms, is_panel(data))


def forecast_each(
    stack: Model,
    data: Data,
    chosen: np.ndarray,
    steps: int,
    covariates: Any,
    plug_in: bool,
    plan: Plan,
    compute: Callable,
) -> Forecast:
    """Forecast each unit under its own model in `stack`, in NumPy.

    `chosen` is a mask over the units, and those that it leaves out get NaN.
    """
    arrays, rest = eqx.partition(stack, eqx.is_inexact_array)
    own_values, units = jax.tree.map(lambda a: a[chosen], arrays), select_units(data, chosen)
    template = eqx.combine(jax.tree.map(lambda a: a[0], own_values), rest)
    simulated, nan_if_missing = _check_forecast_request(template, units, steps, plug_in)
    x = _future.covariate_rows(
        template,
        schema_of(data),
        covariates,
        len(chosen),
        steps,
        later=True,
        lags_known=True,
        labels=data.units,
    )

    def among_all_units(values: Array) -> np.ndarray:
        result = np.full((len(chosen), *values.shape[1:]), np.nan)
        result[chosen] = values
        return result

    parts = jax.tree.map(
        among_all_units, compute(template, own_values, units, x[chosen], plug_in, simulated, plan)
    )
    parts[0][chosen] += nan_if_missing[:, None, None, None]
    return Forecast(stack, *parts, True, data.units, True)  # type: ignore[call-arg,arg-type]


def _check_forecast_request(
    model: Model, data: Data, steps: int, plug_in: bool
) -> tuple[bool, np.ndarray]:
    """Check a request for a forecast, and return whether it needs simulated paths.

    Also return an array that is NaN for each unit that lacks the last observations that the model's
    lags read, and 0 for the others. Without lags the array is a single 0.
    """
    check_whole("steps", steps, 1)
    schema, lags = schema_of(data), model.emission.describe().lags
    lagged = [c for c in _future.needed_columns(model, schema, later=True) if c.lag]
    check_rows(
        steps=steps, units=data.n_units, draws=_DRAWS if (lagged or lags) and steps > 1 else 1
    )
    if (lagged or lags) and plug_in and steps > 1:
        raise ValueError("with lags, a plug-in forecast reaches one step only")
    chosen = _reading.response_columns(model, schema)
    for column in (c for c in lagged if c.lag and c.lag[0] not in chosen and steps > 1):
        raise ValueError(f"{column.name!r} is a lag of a response that the model does not forecast")
    depths = {chosen[j]: p for j, p in lags.items()} | {c.lag[0]: 1 for c in lagged if c.lag}
    nan_if_missing = np.zeros(data.n_units if depths else 1)
    for block in blocks_of(data):
        check_occasions(model, block, steps)
        for j, depth in () if is_traced(block) else depths.items():
            rows = np.asarray(block.lengths)[:, None] - 1 - np.arange(depth)
            last = np.take_along_axis(np.asarray(block.y[..., j]), rows.clip(0), 1)
            nan_if_missing[np.asarray(block.units)[(np.isnan(last) | (rows < 0)).any(1)]] = np.nan
    if (lacking := np.isnan(nan_if_missing)).any():
        message = "a model with lags cannot forecast from a missing last observation"
        if lacking.all():
            raise ValueError(f"{message}; drop the blank rows at the end, and forecast further")
        warn(
            f"{message}, so {lacking.sum():,} units are NaN, first "
            f"{data.units[lacking].tolist()[0]!r}"
        )
    return bool(depths) and steps > 1, nan_if_missing


def forecast_arrays(
    model: Model,
    own_values: PyTree | None,
    data: Data,
    x: Float[Alike, "unit time covariate"],
    plug_in: bool,
    simulated: bool,
    plan: Plan,
) -> tuple[Float[Array, "*steps paths state"], dict[str, Float[Array, "*steps paths"]]]:
    """Return the weights and terms of a `Forecast`. `own_values` gives each unit its own model."""

    def of_unit(unit: Block) -> tuple[Array, dict[str, Array]]:
        values = jax.tree.map(lambda a: a[unit.units], own_values)
        own = model if own_values is None else eqx.combine(values, model)
        return _unit_forecast(own, schema_of(data), unit, x[unit.units], plug_in, simulated, plan)

    parts = [jax.vmap(of_unit)(block) for block in blocks_of(data)]
    joined = jax.tree.map(lambda *p: _passes.join_blocks(blocks_of(data), list(p), None), *parts)
    return jax.tree.map(lambda a: a if is_panel(data) else a[0], joined)


_forecast = transformable(eqx.filter_jit(forecast_arrays))


def _unit_forecast(
    model: Model,
    schema: Schema,
    unit: Block,
    future: Array,
    plug_in: bool,
    simulated: bool,
    plan: Plan,
) -> tuple[Array, dict[str, Array]]:
    """Return one unit's mixture weights, `(steps, paths, k)`, and terms, each `(steps, paths)`.

    The unit is extended with `steps` rows of missing responses, whose covariates are `future`.
    """
    steps, length, traits = len(future), unit.lengths, model.emission.describe()
    future = future.at[0].set(
        _future.fill_lags(schema, future[0], unit.x[length - 1], unit.y[length - 1])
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
    tile, factors = _tables.tile_and_factors(model, schema, jax.tree.map(lambda a: a[None], longer))
    tables = [table[..., 0] for table in _tables.tables_from_factors(model, factors)]
    problem = prepare(*tables, length, plan)  # type: ignore[call-arg,arg-type]
    exact = _tables.sum_by_context(
        model, predict_windows(plan, steps, plug_in, traits.earlier_states + 1, problem)
    )
    terms = {n: lax.dynamic_slice_in_dim(x, length, steps) for n, x in tile.covariates.items()}
    terms |= {n: jnp.asarray(x, exact.dtype) for n, x in contexts(traits, model.states).items()}
    terms = {name: jnp.broadcast_to(x, exact.shape[:2]) for name, x in terms.items()}
    if not simulated:
        return exact, terms

    (path_key, row_key), draws = jax.random.split(jax.random.key(0)), max(_DRAWS, exact.shape[1])
    paths = inference.sample_paths(
        path_key, *tables, draws=draws, length=length + steps, recursion=plan
    )
    order, past = (
        inner_states_of(model.chain).order,
        {name: terms[name][0, 0] for name in initial_past(traits)},
    )

    def draw(key: Array, path: Array) -> tuple[Array, dict[str, Array]]:
        given = path[jnp.clip(length + jnp.arange(-order, order), 0, len(path) - 1)]
        lags = range(1, traits.earlier_states + 1)
        own = past | {earlier_state(n): _tables.user_path(model, path[length - n]) for n in lags}
        offset = jnp.add(unit.offsets, length)
        rows = draw_rows(model, schema, key, future, offset, given, order - length, own)
        return jax.nn.one_hot(rows.state, model.states, dtype=exact.dtype) / draws, rows.terms

    weights, drawn = jax.vmap(draw, out_axes=1)(jax.random.split(row_key, draws), paths)
    # The first step is exact: its contexts take the place of the first paths.
    places = np.s_[0, : exact.shape[1]]
    drawn = {name: x.at[places].set(terms[name][0].astype(x.dtype)) for name, x in drawn.items()}
    return weights.at[0].set(0).at[places].set(exact[0]), drawn
