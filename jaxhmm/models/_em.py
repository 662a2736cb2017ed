"""One step of EM, as a pure function."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhmm.data._data import Data
from jaxhmm.models import _passes, _reading
from jaxhmm.models._catalogue import within_bounds
from jaxhmm.models._hmm import HMM
from jaxhmm.models._parameters import namespace, replace

SHRINK = 0.25
"""What a numerical M-step is scaled by each time it fails to raise the objective."""
SMALLEST_STEP = 1e-8
ROUNDING = 16
"""A fall of this many units in the last place is rounding, not a worse model."""


@jax.numpy_rank_promotion("allow")
def maximized(model: HMM, statistics: Any, step: Any) -> HMM:
    chain = model.chain._maximized(statistics[1], step)
    return replace(model, chain=chain, emission=model.emission._maximized(statistics[2], step))


def spread(mean: Any, variance: Any) -> Any:
    """The scale of a column, which for a constant one is its size."""
    xp = namespace(variance)
    constant = ~(variance > (4 * xp.finfo(variance.dtype).eps * mean) ** 2)
    return xp.where(constant, xp.where(abs(mean) > 0, abs(mean), 1), xp.sqrt(abs(variance)))


def em_step(model: HMM, data: Any, *, recursion: str = "auto") -> tuple[HMM, Array]:
    """The model after one EM iteration, and the log-likelihood of the model passed in.

    The objective never falls: a numerical M-step is shortened until it does not.
    """
    return _em_step(model, _reading.checked(model, data), recursion)


@eqx.filter_jit
def _em_step(model: HMM, data: Data, recursion: str) -> tuple[HMM, Array]:
    parts = [_passes.expectations(model, data._schema, block, recursion) for block in data._blocks]
    log_likelihood, statistics = jax.tree.map(lambda *x: sum(x[1:], x[0]), *parts)
    scales = lax.stop_gradient(_spread_of(model, data))

    def moved(step: Any) -> HMM:
        return within_bounds(maximized(model, statistics, step), model, scales)

    if model._closed_form:
        return moved(1.0), log_likelihood
    before = log_likelihood + model.log_prior()
    before = before - ROUNDING * jnp.finfo(before.dtype).eps * abs(before)

    def shorten(state: tuple) -> tuple:
        step = state[0] * SHRINK
        trial = moved(step)
        after = trial.log_likelihood(data, recursion=recursion) + trial.log_prior()
        return step, after >= before, eqx.filter(trial, eqx.is_inexact_array)

    arrays, rest = eqx.partition(model, eqx.is_inexact_array)
    start = jnp.full_like(log_likelihood, 1 / SHRINK), jnp.bool_(False), arrays
    _, rose, trial = lax.while_loop(lambda s: ~s[1] & (s[0] > SMALLEST_STEP), shorten, start)
    return eqx.combine(
        jax.tree.map(lambda a, b: jnp.where(rose, a, b), trial, arrays), rest
    ), log_likelihood


def _spread_of(model: HMM, data: Data) -> Array:
    pairs = []
    for block in data._blocks:
        y = jnp.stack([block.y[..., j] for j in _reading.response_columns(model, data._schema)])
        seen = ~jnp.isnan(y) & block.observed()[None]
        pairs.append((jnp.where(seen, y, 0), seen * block.weights[None, :, None]))
    total = sum(w.sum((1, 2)) for _, w in pairs)
    mean: Any = sum((w * y).sum((1, 2)) for y, w in pairs) / total
    return spread(
        mean, sum((w * (y - mean[:, None, None]) ** 2).sum((1, 2)) for y, w in pairs) / total
    )
