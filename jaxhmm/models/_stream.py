"""Filtering one observation at a time."""

from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxhmm._tracing import is_traced, transformable
from jaxhmm.chains import transitions_of
from jaxhmm.data import Data, blocks_of, schema_of
from jaxhmm.inference import Plan, Steps, clipped_row, filter_step, prepare
from jaxhmm.models import _future, _passes, _reading
from jaxhmm.models._model import Model
from jaxhmm.parameters import replace


class Stream(eqx.Module):
    """What `HMM.stream` returns. It is a pytree, so it can also be the carry of a scan."""

    probabilities: Float[Array, " state"]
    """The law of the latest state given everything so far."""
    log_likelihood: Float[Array, ""]
    time: Int[Array, ""]
    """How many observations it has taken."""
    _model: Model
    _log_window: Float[Array, "*history"]
    _lambdas: Float[Array, "order *history state"]

    @classmethod
    def start(cls, model: Model) -> Self:
        history, dtype = (model.states,) * model.order, jnp.asarray(model.chain.transition).dtype
        window = jnp.full(history, -jnp.inf, dtype).at[(0,) * model.order].set(0)
        lambdas = jnp.zeros((model.order, *history, model.states), dtype)
        return cls(
            jnp.zeros(model.states, dtype),
            jnp.zeros((), dtype),
            jnp.int32(0),
            model,
            window,
            lambdas,
        )

    def update(self, y: Any, covariates: Mapping[str, Any] | None = None) -> "Stream":
        """The stream after one more observation, which may be NaN. Lags go among the covariates."""
        model = self._model
        y = _future.as_responses(model, y).reshape(1, 1, -1)
        if not is_traced(y) and np.isinf(y).any():
            raise ValueError("an observation is infinite")
        schema = _future.own_schema(model, y.shape[-1])
        x = _future.covariate_rows(model, schema, covariates, 1, 1, lags_known=False)
        block = _future.blank_block(y, x)._replace(offsets=self.time[None])
        return _update(self, _reading.checked(model, Data((block,), schema, 1, False)))


@transformable
@eqx.filter_jit
def _update(stream: Stream, data: Data) -> Stream:
    model, time = stream._model, stream.time
    _, tables = _passes.log_tables(model, schema_of(data), blocks_of(data)[0])
    initial, move, emission, _ = jax.tree.map(lambda x: x[..., 0], tables)
    lambdas = Steps.of(prepare(initial, move, emission, None, Plan())).lambdas
    lambdas = jnp.where(time == 0, lambdas, stream._lambdas)
    move = move if transitions_of(model.chain).homogeneous else move[0]
    if model.order:
        move = jnp.where(time < model.order, clipped_row(lambdas, time), move)
    window, now = filter_step(stream._log_window, move, emission[0])
    return replace(
        stream,
        probabilities=now.marginals,
        log_likelihood=stream.log_likelihood + now.log_likelihood,
        time=time + 1,
        _log_window=window,
        _lambdas=lambdas,
    )
