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

MOST_NEWTON_PARAMETERS = 1000
LARGEST_LOG_MOVE = 1.5

Statistics = tuple[Float[Array, " n"], Float[Array, "n n"]]
"""The gradient and the information."""


def newton_statistics(
    part: T, logs: Callable[[T], PyTree], weights: PyTree, *, smooth: bool = True
) -> Statistics:
    """Of the sum of some `logs`, each times its weight."""
    arrays, rest = eqx.partition(part, eqx.is_inexact_array)
    flat, unravel = ravel_pytree(arrays)
    if flat.size > MOST_NEWTON_PARAMETERS:
        raise ValueError(
            f"{type(part).__name__} has {flat.size:,} parameters, too many for a numerical "
            'M-step; use optimizer="lbfgs" or an Optax optimizer'
        )
    flat = vary_together(flat, weights)

    def expected(flat: Array) -> tuple[Array, PyTree]:
        found = logs(eqx.combine(unravel(flat), rest))
        values = jax.tree.map(lambda w, x: jnp.where(w > 0, x, 0), weights, found)
        sums = jax.tree.map(lambda w, x: (w * x).sum(), weights, values)
        return jax.tree.reduce(jnp.add, sums), values

    def slope(flat: Array) -> tuple[tuple[Array, Array], Array]:
        gradient, values = jax.grad(expected, has_aux=True)(flat)
        return (gradient, values), gradient

    def along(direction: Array) -> tuple[tuple[Array, Array], Array]:
        return jax.jvp(slope, (flat,), (direction,), has_aux=True)[1:]

    basis = vary_together(jnp.eye(flat.size, dtype=flat.dtype), flat)
    (hessian, scores), gradient = jax.vmap(along, out_axes=(-1, None))(basis)
    if smooth:
        return gradient, -hessian
    # A density with a kink, such as Laplace's, has no curvature there. Its scores stand in.
    squares = (weights[..., None] * scores**2).sum((0, 1, 2))
    straight = abs(jnp.diag(hessian)) <= 1e-6 * squares
    return gradient, jnp.diag(jnp.where(straight, squares, 0)) - hessian


def newton_step(part: T, statistics: Statistics, step: ArrayLike) -> T:
    (gradient, information), own = statistics, parameters(part)
    arrays, rest = eqx.partition(part, eqx.is_inexact_array)
    flat, unravel = ravel_pytree(arrays)
    if any(getattr(p, "pseudocount", 0) for p in own):

        def prior(flat: Array) -> Array:
            return jnp.asarray(log_prior_of(eqx.combine(unravel(flat), rest)))

        gradient, information = (
            gradient + jax.grad(prior)(flat),
            information - jax.hessian(prior)(flat),
        )
    free = np.concatenate([p.free.ravel() for p in own])
    # To clip an intercept would undo what it owes to its slopes.
    regresses = any(TERM in p.axes for p in own)
    unclipped = [type(p) is RealParameter or (regresses and p.is_intercept) for p in own]
    is_real = np.repeat(unclipped, [p.raw.size for p in own])
    most = np.where(is_real, np.inf, LARGEST_LOG_MOVE).astype(flat.dtype)
    move = jnp.clip(step * newton_direction(information, gradient, free), -most, most)
    return eqx.combine(unravel((flat + move).astype(flat.dtype)), rest)
