"""Filtering one observation at a time."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxhmm._tracing import Alike, Values, is_staging, is_traced, namespace, transformable
from jaxhmm.chains import inner_states_of, inner_tables, log_factors
from jaxhmm.data import Data, Tile, blocks_of, schema_of
from jaxhmm.inference import Plan, Steps, clipped_row, filter_step, filter_windows, prepare
from jaxhmm.models import _future, _tables
from jaxhmm.models._checks import checked
from jaxhmm.models._model import Model, inner_size
from jaxhmm.models._past import initial_past, lacks_past, next_past
from jaxhmm.models._reading import raw_tile
from jaxhmm.parameters import parameters, replace


class Stream(eqx.Module):
    """An online filter, as `HMM.stream` returns. It is a pytree, so it can be the carry of a scan.

    Outside JAX's transformations, a model in NumPy float64, as `fit` returns, streams in float64.
    """

    probabilities: Float[Values, " state"]
    """The distribution of the latest state, given all the observations so far."""
    log_likelihood: Float[Values, ""]
    """The log-likelihood of the observations that were passed to `update`."""
    time: Int[Values, ""]
    """The occasion of the next observation."""
    _model: Model
    _log_window: Float[Alike, "*history"]
    """The filtered log-probabilities of the last h inner states."""
    _lambdas: Float[Values, " order *moves"]
    """The initial distribution, as a conditional log table for each of the first h rows."""
    _seen: Int[Alike, ""]
    """The number of rows that have been filtered."""
    _past: dict[str, Float[Values, ""]]
    """The earlier values that the emission will read in the next row."""

    @classmethod
    def start(cls, model: Model) -> "Stream":
        """Return a stream that has seen no observations."""
        xp, (states, order) = namespace(model), inner_size(model)
        dtype, chain_order = (
            xp.result_type(*(p.raw for p in parameters(model))),
            inner_states_of(model.chain).order,
        )
        window = np.where(np.arange(states**order) == 0, 0, -np.inf).reshape((states,) * order)
        past = initial_past(model.emission.describe())
        return cls(
            xp.zeros(model.states, dtype),
            xp.zeros((), dtype),
            xp.zeros((), np.int32),
            model,
            xp.asarray(window, dtype),
            xp.zeros((chain_order, *[states] * (chain_order + 1)), dtype),
            xp.zeros((), np.int32),
            {name: xp.asarray(value, dtype) for name, value in past.items()},
        )

    def update(self, y: Any, covariates: Mapping[str, Any] | None = None) -> "Stream":
        """Return the stream after one more observation, which may be NaN.

        `covariates` must include any lagged responses that `Data` made. In continuous time, give
        the time since the last observation there too, as `time_elapsed`.
        """
        model = self._model
        y = _future.as_responses(model, y).reshape(1, 1, -1)
        if not is_traced(y) and np.isinf(y).any():
            raise ValueError("an observation is infinite")
        schema, later = (
            _future.schema_for_model(model, y.shape[-1]),
            not is_traced(self._seen) and bool(self._seen),
        )
        x = _future.covariate_rows(model, schema, covariates, 1, 1, later=later)
        block = _future.blank_block(y, x)._replace(offsets=self.time[None])
        data = checked(model, Data((block,), schema, 1, False))
        if namespace(self) is not np or is_traced(data) or is_staging():
            return _update(self, data)
        with jax.enable_x64(self.log_likelihood.dtype == np.float64):
            return jax.tree.map(
                lambda x: np.asarray(x) if eqx.is_array(x) else x, _update(self, data)
            )


def _first_tables(model: Model, tile: Tile) -> tuple[Array, Array]:
    """Return the conditional log tables of the first h rows, and this row's log transitions."""
    initial, move = (x[..., 0] for x in inner_tables(model.chain, log_factors(model.chain, tile)))
    move = move if move.ndim == initial.ndim + 1 else move[0]
    flat = jnp.zeros_like(move, shape=(1, len(move)))
    return Steps.of(prepare(initial, move, flat, None, Plan())).lambdas, move


@transformable
@eqx.filter_jit
def _update(stream: Stream, data: Data) -> Stream:
    model, seen, (block,), dtype = (
        stream._model,
        stream._seen,
        blocks_of(data),
        stream.log_likelihood.dtype,
    )
    traits = model.emission.describe()
    tile = raw_tile(model, schema_of(data), block._replace(y=block.y.astype(dtype)))
    terms = {**tile.covariates, **{name: x[None, None] for name, x in stream._past.items()}}
    y = jnp.where(lacks_past(traits, stream._past, tile.y.shape[1])[:, None], jnp.nan, tile.y)
    densities = _tables.log_densities(model, Tile(y, terms, tile.offsets), None)
    lambdas, move = _first_tables(model, tile)
    lambdas = jnp.where(seen == 0, lambdas, stream._lambdas)
    if len(lambdas):
        move = jnp.where(seen < len(lambdas), clipped_row(lambdas, seen), move)
    window, now = filter_step(
        stream._log_window, move, _tables.inner_densities(model, densities)[0, ..., 0]
    )
    return replace(
        stream,
        probabilities=_tables.sum_by_state(model, now.marginals[None])[0],
        log_likelihood=stream.log_likelihood + now.log_likelihood,
        time=stream.time + 1,
        _log_window=window,
        _lambdas=lambdas,
        _seen=seen + 1,
        _past=next_past(traits, {n: x[0, 0] for n, x in terms.items()}, tile.y[0, :, 0], 0 * seen),
    )


@transformable
@eqx.filter_jit
def stream_after(model: Model, series: Data, plan: Plan) -> Stream:
    """Return a stream that has already filtered `series`, which must have no padding.

    Its `log_likelihood` starts at 0.
    """
    (block,), traits = blocks_of(series), model.emission.describe()
    tile, factors = _tables.tile_and_factors(model, schema_of(series), block)
    tables = [table[..., 0] for table in _tables.tables_from_factors(model, factors)]
    rows, start = len(tile.y), Stream.start(model)
    filter_result, window = filter_windows(plan, prepare(*tables, rows, plan), rank=1)  # type: ignore[call-arg,arg-type]
    last = {name: x[-1, 0] for name, x in tile.covariates.items()}
    y = raw_tile(model, schema_of(series), block).y[-1, :, 0]
    return replace(
        start,
        probabilities=_tables.sum_by_state(model, filter_result.marginals)[rows - 1],
        time=jnp.int32(block.offsets[0] + rows),
        _log_window=window,
        _lambdas=_first_tables(model, tile.first_row())[0],
        _seen=jnp.int32(rows),
        _past=next_past(traits, start._past | last, y, jnp.zeros(())),
    )
