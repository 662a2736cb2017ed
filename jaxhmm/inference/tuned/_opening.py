"""The first h occasions, which both fast forms take together. Arrays end in an axis of lanes."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxhmm.inference._logspace import normalise
from jaxhmm.inference._problem import Problem

Observed = Bool[Array, " time #lanes"]


def log_head(problem: Problem, observed: Observed) -> Float[Array, "*history lanes"]:
    """The initial law times the first h emissions."""
    head, history = problem.log_initial, range(problem.log_initial.ndim - 1)
    for t in history:
        emission = jnp.where(observed[t], problem.log_emissions[t], 0)
        head = head + jnp.expand_dims(emission, [a for a in history if a != t])
    return head


def with_opening(
    initial: Float[Array, "*history lanes"],
    later: Float[Array, "steps state lanes"],
    observed: Observed,
) -> Float[Array, "time state lanes"]:
    """The marginals of all times, with those of the first h taken from their joint law."""
    history = range(initial.ndim - 1)
    opening = jnp.stack([initial.sum([a for a in history if a != t]) for t in history])
    marginals = jnp.concatenate([jnp.where(observed[: len(history), None], opening, 0), later])
    return marginals if marginals.dtype == jnp.float64 else normalise(marginals, 1)
