"""An emission's densities and sufficient statistics as functions of one row of data.

A scan calls them at each step. Smoothing then stores only the scaled densities, and adds up the
statistics as it goes.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from jaxhmm._tracing import vary_together
from jaxhmm.inference._logspace import sum_rows
from jaxhmm.inference._problem import Posterior


class RowFunction(eqx.Module):
    """A function of one row of data, together with all the rows and the constants that it reads."""

    function: Callable[..., PyTree] = eqx.field(static=True)
    """Takes a row and the constants.

    All its arguments and results end in an axis of lanes, which has size 1 where the lanes share an
    array. It is part of a compiled program's key, so it should be defined at the top level of a
    module.
    """
    rows: PyTree
    """Arrays with a first axis of time."""
    constants: PyTree = None
    """Arrays that are the same at all times, such as the emission's parameters."""

    def map_arrays(self, of_rows: Callable, of_constants: Callable = lambda x: x) -> Self:
        """Return a copy with one function mapped over the rows, and one over the constants."""
        rows = jax.tree.map(of_rows, self.rows)
        return type(self)(self.function, rows, jax.tree.map(of_constants, self.constants))

    def first(self, count: int) -> Self:
        return self.map_arrays(lambda x: x[:count])


def _in_one_lane(method: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Call a method on the arrays of one sequence, which have no axis of lanes."""
    in_lane = jax.tree.map(lambda x: x[..., None], arguments)
    return jax.tree.map(lambda x: x[..., 0], method(*in_lane))


class Densities(RowFunction):
    """A `RowFunction` that returns the log-density of a row in each state."""

    @classmethod
    def stored(cls, log_emissions: Array) -> Self:
        """Wrap a table of log-densities that is already computed."""
        return cls(_stored_row, log_emissions)

    def of_row(self, row: PyTree) -> Float[Array, " state #lanes"]:
        return self.function(row, self.constants)

    def of_lanes(self) -> Float[Array, " time state #lanes"]:
        return jax.vmap(self.of_row)(self.rows)

    def of_sequence(self) -> Float[Array, "time state"]:
        return _in_one_lane(Densities.of_lanes, self)

    @property
    def score(self) -> "Summand":
        """The summand whose total is the gradient of the log-likelihood in the constants."""
        return Summand(_Score(self.function), self.rows, self.constants)


def _stored_row(row: Array, constants: None) -> Array:
    return row


@dataclasses.dataclass(frozen=True)
class _Score:
    """The gradient of a row's log-densities in the constants, weighted by the state's posterior.

    It is a frozen dataclass so that two scores of the same function are equal as static arguments.
    """

    log_densities: Callable[[PyTree, PyTree], Array]

    def __call__(self, row: PyTree, constants: PyTree, marginal: Array) -> PyTree:
        lanes = marginal.shape[-1]
        own = jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], lanes)), constants)
        own, marginal = vary_together((own, marginal), row)
        return jax.vjp(lambda own: self.log_densities(row, own), own)[1](marginal)[0]


class Summand(RowFunction):
    """A `RowFunction` that returns what a row adds to the emission's sufficient statistics.

    The function takes the posterior of the row's state as a third argument. A posterior of 0 must
    add 0.
    """

    @classmethod
    def nothing(cls) -> Self:
        """Return an empty summand, for a caller that wants neither marginals nor statistics."""
        return cls(_no_terms, None)

    def of_row(self, row: PyTree, marginal: Float[Array, "state lanes"]) -> PyTree:
        return self.function(row, self.constants, marginal)

    def of_lanes(self, marginals: Float[Array, "time state lanes"]) -> PyTree:
        """Sum the terms over as many rows as there are marginals."""
        terms = jax.vmap(self.of_row)(self.first(len(marginals)).rows, marginals)
        return jax.tree.map(sum_rows, terms)

    def of_sequence(self, marginals: Float[Array, "time state"]) -> PyTree:
        return _in_one_lane(Summand.of_lanes, self, marginals)


def _no_terms(row: None, constants: None, marginal: Array) -> tuple:
    return ()


class Expectations(NamedTuple):
    """The result of the E-step: a `Posterior` whose marginals may be reduced to statistics.

    `emissions` holds the totals of a `Summand` if there was one, and otherwise the marginals.
    """

    log_likelihood: Array
    emissions: PyTree
    initial: Array
    transition_counts: Array

    @classmethod
    def of(cls, posterior: Posterior, summand: Summand | None) -> "Expectations":
        """Convert the posterior of one sequence, adding up the summand's terms if there is one."""
        total, marginals, initial, counts = posterior
        return cls(total, summand.of_sequence(marginals) if summand else marginals, initial, counts)
