"""Sufficient statistics that smoothing adds up as it goes, so that it stores no marginals."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
from jax import Array
from jaxtyping import Float, PyTree

from jaxhmm.inference._logspace import sum_rows
from jaxhmm.inference._problem import Posterior


class Summand(eqx.Module):
    """What one row adds to an emission's statistics, given the posterior of its state."""

    terms: Callable[[Float[Array, "state lanes"], PyTree, PyTree], PyTree] = eqx.field(static=True)
    """Takes the marginal, the row and the constants, all with a last axis of lanes, and gives
    arrays with that axis too. A marginal of 0 must add 0. It is compared by identity, so it should
    be a function of a module."""
    rows: PyTree
    """Arrays with a first axis of time."""
    constants: PyTree = None

    @classmethod
    def nothing(cls) -> "Summand":
        """For a caller that wants neither marginals nor statistics."""
        return cls(_no_terms, None)

    def totals(self, marginals: Float[Array, "time state lanes"]) -> PyTree:
        """Sum the terms over the first rows, for each lane."""
        rows = jax.tree.map(lambda x: x[: len(marginals)], self.rows)
        terms = jax.vmap(self.terms, (0, 0, None))(marginals, rows, self.constants)
        return jax.tree.map(sum_rows, terms)

    def total(self, marginals: Float[Array, "time state"]) -> PyTree:
        """Do the same for one sequence, whose arrays have no axis of lanes."""
        summand, marginals = jax.tree.map(lambda x: x[..., None], (self, marginals))
        return jax.tree.map(lambda x: x[..., 0], summand.totals(marginals))


def _no_terms(marginal: Array, row: None, constants: None) -> tuple:
    return ()


class Expectations(NamedTuple):
    """A `Posterior` whose marginals may have been reduced to the totals of a `Summand`."""

    log_likelihood: Array
    emissions: PyTree
    initial: Array
    transition_counts: Array

    @classmethod
    def of(cls, posterior: Posterior, summand: Summand | None) -> "Expectations":
        """From the posterior of one sequence."""
        total, marginals, initial, counts = posterior
        return cls(total, summand.total(marginals) if summand else marginals, initial, counts)
