"""What both fast forms do before and after their scans. Arrays end in an axis of lanes."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxhmm.inference._logspace import normalise, peak
from jaxhmm.inference._problem import Problem
from jaxhmm.inference.tuned._lane_math import UNROLLED_STATES, exponentiate

Observed = Bool[Array, " time #lanes"]
Emissions = Float[Array, "*steps state lanes"] | list[Array]


def linear_emissions(
    log_emissions: Float[Array, "steps state lanes"], on_cpu: bool
) -> tuple[Emissions, Float[Array, "steps lanes"]]:
    """With each row's largest entry made 1, and the log of what that took out.

    A lone lane whose states do not fill the vector registers gets an array for each, so time does.
    """
    _, states, lanes = log_emissions.shape
    if not (on_cpu and lanes == 1 and states % 4 and states <= UNROLLED_STATES):
        return exponentiate(log_emissions, (1,))
    shift = peak(log_emissions, 1)[:, 0]
    return [jnp.exp(column - shift) for column in log_emissions.swapaxes(0, 1)], shift


def one_row(row: Emissions) -> Float[Array, "state lanes"]:
    return jnp.stack(row) if isinstance(row, list) else row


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
