"""A sequence as one table of log weights for each occasion.

Every table has h + 1 axes, oldest state first. Before time h the oldest axes stand for states
that do not exist, and the table (the paper's lambda) is constant along them. So one scan body
serves every occasion, and broadcasting aligns a message about the last h states by itself.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxhmm.inference._logspace import detach_zeros, logsumexp, max_shift, neginf_to_zero, sum_rows
from jaxhmm.inference._problem import Problem


class Steps(NamedTuple):
    """One sequence in the form that the log-space recursions read, a time step at a time."""

    lambdas: Array
    """The initial distribution as h log tables, each for one state given the earlier ones."""
    log_transition: Array
    log_emissions: Array
    """The log emissions, less each row's largest entry.

    A huge density would otherwise round away the digits of the transitions.
    """
    offset: Array
    """The total subtracted from the emissions, to be added back to the log-likelihood.

    At order 0 it also includes the scalar `log_initial`.
    """
    length: Array

    @classmethod
    def of(cls, problem: Problem) -> "Steps":
        observed = jnp.arange(len(problem.log_emissions)) < problem.length
        axes = tuple(range(1, problem.log_emissions.ndim))  # Only the filter has more than one.
        emissions = detach_zeros(
            jnp.where(jnp.expand_dims(observed, axes), problem.log_emissions, 0)
        )
        shift = max_shift(emissions, axes)
        initial = detach_zeros(problem.log_initial)
        offset = sum_rows(shift.ravel()) + (0 if problem.order else initial)
        lambdas = _initial_conditionals(initial, emissions.shape[1])
        transition = detach_zeros(problem.log_transition)
        return cls(lambdas, transition, emissions - shift, offset, problem.length)

    @property
    def order(self) -> int:
        return self.lambdas.ndim - 2

    @property
    def time_varying(self) -> bool:
        return self.log_transition.ndim == self.lambdas.ndim

    @property
    def times(self) -> Array:
        return jnp.arange(len(self.log_emissions), dtype=jnp.int32)

    def zeros(self, rank: int) -> Array:
        """Return zeros with `rank` axes of states, typed to serve as the carry of a scan."""
        return jnp.zeros_like(self.log_emissions, shape=(self.log_emissions.shape[1],) * rank)

    def start(self) -> Array:
        """Put the h states before the start in state 0. Any distribution of them would do."""
        return self.zeros(self.order).at[(0,) * self.order].set(1)

    def is_live(self, t: Array) -> Array:
        """Say whether the state at t is in the model. The first h always are, observed or not."""
        return t < jnp.maximum(self.length, self.order)

    def log_move(self, t: Array) -> Array:
        """Return log p(u_t | previous h states), whether or not t is padding."""
        table = clipped_row(self.log_transition, t) if self.time_varying else self.log_transition
        return (
            jnp.where(t < self.order, clipped_row(self.lambdas, t), table) if self.order else table
        )

    def log_prior(self, t: Array) -> Array:
        """Return `log_move(t)`, or zeros where the state at t is not in the model."""
        return jnp.where(self.is_live(t), self.log_move(t), 0)

    def log_weight(self, t: Array) -> Array:
        """Return log p(u_t | previous h states) f(y_t | u_t). Padding has no emission term."""
        emission = jnp.where(t < self.length, clipped_row(self.log_emissions, t), 0)
        return self.log_prior(t) + jnp.expand_dims(emission, range(self.order))


def clipped_row(array: Array, t: Array) -> Array:
    """Return row t, or the last row if t is beyond it."""
    return array.at[t].get(mode="clip")


def _initial_conditionals(log_initial: Array, states: int) -> Array:
    """Split the joint distribution of the first h states into the paper's conditional tables."""
    shape = (states,) * (log_initial.ndim + 1)
    tables, joint = [], log_initial
    while joint.ndim:
        earlier = logsumexp(joint, -1)
        # The first table keeps the total mass, so the product is the input even if unnormalised.
        table = joint - neginf_to_zero(earlier)[..., None] if earlier.ndim else joint
        tables.append(jnp.broadcast_to(table, shape))
        joint = earlier
    return jnp.stack(tables[::-1]) if tables else jnp.zeros_like(log_initial, shape=(0, *shape))
