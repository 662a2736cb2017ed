"""The M-step of a family or a chain that has no closed form: one Newton step."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from jaxhmm._tracing import vary_together
from jaxhmm.parameters._catalogue import log_prior_of, parameters
from jaxhmm.parameters._newton import newton_direction
from jaxhmm.parameters._parameter import TERM, RealParameter

T = TypeVar("T")

MAX_NEWTON_PARAMETERS = 1000
LARGEST_LOG_MOVE = 1.5
"""The most that one Newton step may change a parameter on a log or logit scale."""

Statistics = tuple[Float[Array, " n"], Float[Array, "n n"]]
"""The gradient and the information."""


def newton_statistics(
    part: T, logs: Callable[[T], PyTree], weights: PyTree, *, smooth: bool = True
) -> Statistics:
    """Return the gradient and information of `sum(weights * logs(part))` in `part`'s arrays.

    `part` is a family or a chain, and `logs` gives its log-densities or log-probabilities. If
    `smooth` is false, they may have kinks, and must be one `(time, state, lanes)` array.
    """
    arrays, rest = eqx.partition(part, eqx.is_inexact_array)
    flat, unravel = ravel_pytree(arrays)
    if flat.size > MAX_NEWTON_PARAMETERS:
        raise ValueError(
            f"{type(part).__name__} has {flat.size:,} parameters, too many for a numerical "
            'M-step; use optimizer="lbfgs" or an Optax optimizer'
        )
    flat = vary_together(flat, weights)

    def weighted_sum(flat: Array) -> tuple[Array, PyTree]:
        found = logs(eqx.combine(unravel(flat), rest))
        values = jax.tree.map(lambda w, x: jnp.where(w > 0, x, 0), weights, found)
        sums = jax.tree.map(lambda w, x: (w * x).sum(), weights, values)
        return jax.tree.reduce(jnp.add, sums), values

    def gradient_and_logs(flat: Array) -> tuple[tuple[Array, Array], Array]:
        gradient, values = jax.grad(weighted_sum, has_aux=True)(flat)
        return (gradient, values), gradient

    def derivative_along(direction: Array) -> tuple[tuple[Array, Array], Array]:
        return jax.jvp(gradient_and_logs, (flat,), (direction,), has_aux=True)[1:]

    basis = vary_together(jnp.eye(flat.size, dtype=flat.dtype), flat)
    (hessian, scores), gradient = jax.vmap(derivative_along, out_axes=(-1, None))(basis)
    if smooth:
        return gradient, -hessian
    # A density with a kink, such as Laplace's, can have no curvature in a parameter. The sum of
    # squared scores then stands in for that parameter's information.
    squares = (weights[..., None] * scores**2).sum((0, 1, 2))
    lacks_curvature = abs(jnp.diag(hessian)) <= 1e-6 * squares
    return gradient, jnp.diag(jnp.where(lacks_curvature, squares, 0)) - hessian


def newton_step(part: T, statistics: Statistics, step: ArrayLike) -> T:
    """Move the free entries of `part` by `step` times the Newton direction.

    The step takes any pseudocounts into account. Entries on a log or logit scale, and angles, move
    by at most `LARGEST_LOG_MOVE`.
    """
    (gradient, information), part_parameters = statistics, parameters(part)
    arrays, rest = eqx.partition(part, eqx.is_inexact_array)
    flat, unravel = ravel_pytree(arrays)
    if any(getattr(p, "pseudocount", 0) for p in part_parameters):

        def prior(flat: Array) -> Array:
            return jnp.asarray(log_prior_of(eqx.combine(unravel(flat), rest)))

        gradient, information = (
            gradient + jax.grad(prior)(flat),
            information - jax.hessian(prior)(flat),
        )
    free = np.concatenate([p.free.ravel() for p in part_parameters])
    # An intercept is not clipped, because its move must offset the move of its slopes.
    has_slopes = any(TERM in p.axes for p in part_parameters)
    unclipped = [
        type(p) is RealParameter or (has_slopes and p.is_intercept) for p in part_parameters
    ]
    is_unclipped = np.repeat(unclipped, [p.raw.size for p in part_parameters])
    largest_move = np.where(is_unclipped, np.inf, LARGEST_LOG_MOVE).astype(flat.dtype)
    move = jnp.clip(
        step * newton_direction(information, gradient, free), -largest_move, largest_move
    )
    return eqx.combine(unravel((flat + move).astype(flat.dtype)), rest)
