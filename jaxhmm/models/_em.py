"""One step of EM, as a pure function."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from jaxhmm._tracing import (
    constant,
    namespace,
    numpy_rules,
    transformable,
    tree_where,
    vary_together,
)
from jaxhmm.chains import chain_m_step
from jaxhmm.data import Data, blocks_of, schema_of
from jaxhmm.emissions import emission_m_step
from jaxhmm.inference import Plan
from jaxhmm.models import _passes, _reading
from jaxhmm.models._checks import checked
from jaxhmm.models._model import M, Model, is_closed_form
from jaxhmm.parameters import Values, clip_to_bounds, replace

STEP_SHRINK_FACTOR = 0.25
"""The factor that shortens a numerical M-step each time it fails to raise the objective."""
SMALLEST_STEP = 1e-8
ROUNDING_ULPS = 16
"""A fall in the objective of up to this many units in the last place counts as rounding error."""


@numpy_rules()
def model_m_step(model: M, statistics: PyTree, step: ArrayLike) -> M:
    """Return the model after an M-step on the statistics from `block_e_step`.

    `step` scales the updates that are not in closed form.
    """
    chain = chain_m_step(model.chain, statistics[1], step)
    return replace(
        model, chain=chain, emission=emission_m_step(model.emission, statistics[2], step)
    )


def column_spread(mean: Values, variance: Values) -> Values:
    """Return each column's standard deviation. A constant column gets |mean|, or 1 if that is 0."""
    xp = namespace(variance)
    constant = ~(variance > (4 * xp.finfo(variance.dtype).eps * mean) ** 2)
    return xp.where(constant, xp.where(xp.abs(mean) > 0, xp.abs(mean), 1), xp.sqrt(abs(variance)))


def em_step(model: M, data: Any, *, recursion: str = "auto") -> tuple[M, Array]:
    """Return the model after one EM iteration, and the log-likelihood of the model passed in.

    The objective never falls: a numerical M-step is shortened until it does not.
    """
    return _em_step(model, checked(model, data), Plan.of(recursion))


@transformable
@eqx.filter_jit
def _em_step(model: M, data: Data, plan: Plan) -> tuple[M, Float[Array, ""]]:
    model, data = vary_together((model, data))
    parts = [_passes.block_e_step(model, schema_of(data), block, plan) for block in blocks_of(data)]
    log_likelihood, statistics = jax.tree.map(lambda *x: sum(x[1:], x[0]), *parts)
    scales = lax.stop_gradient(_response_spreads(model, data))

    def after_m_step(step: ArrayLike) -> M:
        return clip_to_bounds(model_m_step(model, statistics, step), model, scales)

    if is_closed_form(model):
        return after_m_step(1.0), log_likelihood
    before = log_likelihood + model.log_prior()
    before = before - ROUNDING_ULPS * jnp.finfo(before.dtype).eps * abs(before)

    def shorten(state: tuple[Array, Array]) -> tuple[Array, Array]:
        step = state[0] * STEP_SHRINK_FACTOR
        trial, fixed = constant((after_m_step(step), data))
        after = sum(
            _passes.block_log_likelihood(trial, schema_of(data), block, plan)
            for block in blocks_of(fixed)
        )
        return step, after + trial.log_prior() >= before

    # The step length is piecewise constant in the inputs, so the search for it is not
    # differentiated. Only the final M-step of that length is.
    start = vary_together((jnp.full_like(before, 1 / STEP_SHRINK_FACTOR), jnp.bool_(False)), before)
    step, rose = lax.while_loop(lambda s: ~s[1] & (s[0] > SMALLEST_STEP), shorten, start)
    (arrays, rest), trial = eqx.partition(model, eqx.is_inexact_array), after_m_step(step)
    arrays = tree_where(rose, eqx.filter(trial, eqx.is_inexact_array), arrays)
    return eqx.combine(arrays, rest), log_likelihood


def _response_spreads(model: Model, data: Data) -> Float[Values, " response"]:
    """Return the `column_spread` of each response, from its weighted mean and variance."""
    pairs = []
    for block in blocks_of(data):
        y = jnp.stack([block.y[..., j] for j in _reading.response_columns(model, schema_of(data))])
        seen = ~jnp.isnan(y) & block.observed()[None]
        pairs.append((jnp.where(seen, y, 0), seen * block.weights[None, :, None]))
    total = sum(w.sum((1, 2)) for _, w in pairs)
    mean = jnp.asarray(sum((w * y).sum((1, 2)) for y, w in pairs) / total)
    squares = jnp.asarray(sum((w * (y - mean[:, None, None]) ** 2).sum((1, 2)) for y, w in pairs))
    return column_spread(mean, squares / total)
