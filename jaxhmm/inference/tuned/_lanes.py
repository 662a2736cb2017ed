"""Turns any `vmap` over sequences into lanes for a fast form, and redoes what that cannot prove."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxhmm._tracing import numpy_rules, vary_together
from jaxhmm.inference import _bartolucci, _factored
from jaxhmm.inference._logspace import log, normalise, sum_rows
from jaxhmm.inference._plan import Plan
from jaxhmm.inference._problem import Posterior, Problem
from jaxhmm.inference._steps import Steps
from jaxhmm.inference.tuned import _ratio, _scaled
from jaxhmm.inference.tuned._lane_math import exponentiate, over_lanes
from jaxhmm.inference.tuned._tiling import tile_width

_PARTS = 8
"""The exact form takes an eighth of a tile at a time."""


def posterior(plan: Plan, problem: Problem) -> Posterior:
    result = _vectorised(plan)(jax.tree.map(lambda x: x[..., None], problem))
    return jax.tree.map(lambda x: x[..., 0], result)


def _vectorised(plan: Plan) -> Callable[[Problem], Posterior]:
    smooth = custom_vmap(lambda problem: _smooth_lanes(plan, problem))
    smooth.def_vmap(partial(_merge_into_lanes, plan))
    return smooth


@numpy_rules()
def _smooth_lanes(plan: Plan, problem: Problem) -> Posterior:
    (rows, states, lanes), order = problem.log_emissions.shape, problem.order - 1
    width = tile_width(plan, lanes, rows, states, plan.message_rank(order))
    if width == lanes:
        return _smooth_tile(plan, problem)
    tiles = -(-lanes // width)

    def split(x: Array) -> Array | None:
        if x.shape[-1] == 1:
            return None
        x = jnp.moveaxis(x, -1, 0)
        x = jnp.pad(x, [(0, tiles * width - lanes)] + [(0, 0)] * (x.ndim - 1), mode="edge")
        return x.reshape(tiles, width, *x.shape[1:])

    def smooth(tile: list[Array | None]) -> Posterior:
        parts = (
            s if x is None else jnp.moveaxis(x, 0, -1) for x, s in zip(tile, problem, strict=True)
        )
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), _smooth_tile(plan, Problem(*parts)))

    def join(x: Array) -> Array:
        return jnp.moveaxis(x.reshape(tiles * width, *x.shape[2:])[:lanes], 0, -1)

    return jax.tree.map(join, lax.map(smooth, [split(x) for x in problem]))


@numpy_rules()
def _merge_into_lanes(plan: Plan, size: int, mapped: list, problem: Problem) -> tuple:
    lanes = problem.log_emissions.shape[-1]

    def merge(x: Array, is_mapped: bool, may_share: bool) -> Array:
        if may_share and not is_mapped and x.shape[-1] == 1:
            return x
        x = jnp.moveaxis(x, 0, -2) if is_mapped else x[..., None, :]
        return jnp.broadcast_to(x, (*x.shape[:-2], size, lanes)).reshape(
            *x.shape[:-2], size * lanes
        )

    def unmerge(x: Array) -> Array:
        return jnp.moveaxis(x.reshape(*x.shape[:-1], size, lanes), -2, 0)

    merged = Problem(*map(merge, problem, mapped[0], (True, True, False, True)))
    result = jax.tree.map(unmerge, _vectorised(plan)(merged))
    return result, jax.tree.map(lambda _: True, result)


def _smooth_tile(plan: Plan, problem: Problem) -> Posterior:
    if problem.log_initial.ndim == 1:
        return _independent(problem)
    form = _ratio if plan.recursion == "bartolucci" else _scaled
    fast, proved = form.posterior(problem, bool(plan.on_cpu))
    if not plan.guarded:
        return fast._replace(log_likelihood=jnp.where(proved, fast.log_likelihood, jnp.nan))
    exact = (_bartolucci if plan.recursion == "bartolucci" else _factored).posterior
    size = -(-proved.size // _PARTS)

    def redo(carry: tuple[Posterior, Array]) -> tuple[Posterior, Array]:
        """Some lanes that are not proved. The first fills any spare place."""
        result, proved = carry
        (lanes,) = jnp.nonzero(~proved, size=size, fill_value=proved.argmin())
        parts = [x if x.shape[-1] == 1 else x[..., lanes] for x in problem]
        found = over_lanes(lambda *parts: exact(Steps.of(Problem(*parts))), *parts)
        result = jax.tree.map(lambda x, new: x.at[..., lanes].set(new), result, found)
        return result, proved.at[lanes].set(True)

    def repaired() -> Posterior:
        return lax.while_loop(lambda carry: ~carry[1].all(), redo, (fast, proved))[0]

    # Without the `cond`, XLA would lift a single lane's work out of the loop, and always do it.
    fast, proved = vary_together((fast, proved))
    return lax.cond(proved.all(), lambda: fast, repaired)


def _independent(problem: Problem) -> Posterior:
    """Order 0, where each occasion stands alone."""
    log_initial, log_shares, log_emissions, length = problem
    observed = jnp.arange(len(log_emissions))[:, None] < length
    # Shifted first, so that a huge density costs the shares no digits.
    _, offset = exponentiate(log_emissions, (1,))
    joint, shift = exponentiate(log_emissions - offset[:, None] + log_shares, (1,))
    terms = jnp.where(observed, log(joint.sum(1)) + shift + offset, 0)
    log_likelihood = sum_rows(terms) + log_initial
    possible = log_likelihood != -jnp.inf
    marginals = jnp.where(observed[:, None] & possible, normalise(joint, 1), 0)
    counts = marginals if log_shares.ndim == 3 else sum_rows(marginals)
    return Posterior(log_likelihood, marginals, possible.astype(joint.dtype), counts)
