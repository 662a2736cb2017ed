"""Emissions whose parameters differ between latent classes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray, PyTree

from jaxhmm.data import Tile
from jaxhmm.emissions._base import (
    ByState,
    Covariates,
    Distribution,
    Emission,
    Family,
    Rows,
    StateWeights,
    Traits,
    emission_m_step,
    emission_statistics,
)
from jaxhmm.emissions._past import CLASS
from jaxhmm.parameters import Values, permute_parts, replace, with_name_prefix, without_name_prefix


class ByClass(Family):
    """One emission for each class of a `LatentClasses` chain, all of the same form.

    `emission[c]` is the emission of class c.
    """

    _is_composite: ClassVar[bool] = True
    _members: tuple[Emission, ...]

    def __init__(self, emissions: Sequence[Emission]) -> None:
        if not emissions or any(e.describe() != emissions[0].describe() for e in emissions):
            raise ValueError("ByClass needs an emission for each class, all of the same form")
        self._members = tuple(with_name_prefix(e, f"class{c}.") for c, e in enumerate(emissions))

    def __getitem__(self, position: int) -> Emission:
        return without_name_prefix(
            self._members[position], f"class{range(len(self._members))[position]}."
        )

    def log_densities(self, tile: Tile) -> ByState:
        classes = tile.covariates[CLASS][:, None]
        values = [member.log_densities(tile) for member in self._members]
        return jnp.select([classes == c for c in range(len(values))], values)

    def expected_statistics(self, tile: Tile, weights: ByState) -> PyTree:
        classes = tile.covariates[CLASS][:, None]
        return [
            emission_statistics(e, tile, jnp.where(classes == c, weights, 0))
            for c, e in enumerate(self._members)
        ]

    def m_step(self, statistics: PyTree, step: ArrayLike) -> Self:
        pairs = zip(self._members, statistics, strict=True)
        return replace(self, _members=tuple(emission_m_step(e, sums, step) for e, sums in pairs))

    def initial_guess(self, y: Rows, weights: StateWeights) -> Self | None:
        members = tuple(member.initial_guess(y, weights) for member in self._members)
        return None if members[0] is None else replace(self, _members=members)

    def sample(self, key: PRNGKeyArray, covariates: Covariates) -> Float[Array, "state response"]:
        draws = jnp.stack([member.sample(key, covariates) for member in self._members])
        return draws[jnp.asarray(covariates[CLASS]).astype(int)]

    def marginal(self, column: int, covariates: Covariates) -> Distribution:
        return _LawByClass(
            covariates[CLASS], [e.marginal(column, covariates) for e in self._members]
        )

    def state_levels(self, covariates: Covariates) -> Values:
        return self._members[0].state_levels(covariates)

    def describe(self) -> Traits:
        return self._members[0].describe()._replace(classes=len(self._members))


@dataclass(frozen=True)
class _LawByClass:
    """A SciPy-like distribution that, at each position, follows that of the class there."""

    classes: Values
    distributions: list[Distribution]

    def __getattr__(self, name: str) -> Callable:
        methods = [getattr(distribution, name) for distribution in self.distributions]
        masks = [self.classes == c for c in range(len(methods))]
        return lambda *arguments: np.select(masks, [method(*arguments) for method in methods])


def first_class_emission(emission: Emission) -> Emission:
    """Return class 0's emission, which has the form of them all, or any other emission as is."""
    return emission._members[0] if isinstance(emission, ByClass) else emission


def permute_class_emissions(emission: Emission, order: Values) -> Emission:
    """Permute the classes of a `ByClass` by `order`. Any other emission is returned as is."""
    if not isinstance(emission, ByClass):
        return emission
    return replace(emission, _members=permute_parts(emission._members, order))
