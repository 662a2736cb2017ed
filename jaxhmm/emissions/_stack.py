"""Marginal distributions of a stack of families, whose parameters lead with an axis of models."""

from collections.abc import Callable
from dataclasses import dataclass

import equinox as eqx
import jax
import numpy as np

from jaxhmm.emissions._base import Covariates, Distribution, Emission


def stacked_marginal(
    stack: Emission, column: int, covariates: Covariates, shape: tuple
) -> Distribution:
    """Return one response's distribution under every family of a stack.

    The distribution broadcasts to `shape`, which has the stack's axis, two further axes, and
    states.
    """

    def indexed(index: int | tuple) -> Emission:
        return jax.tree.map(lambda x: x[index] if eqx.is_inexact_array(x) else x, stack)

    if indexed(0).describe().stackable:
        return indexed(np.s_[:, None, None]).marginal(column, covariates)
    distributions = [
        indexed(i).marginal(column, {name: x[i] for name, x in covariates.items()})
        for i in range(shape[0])
    ]
    return _LoopedDistributions(distributions, shape)


@dataclass(frozen=True)
class _LoopedDistributions:
    """A SciPy-like distribution that loops over those of families that are not `stackable`."""

    distributions: list[Distribution]
    shape: tuple[int, ...]

    def __getattr__(self, name: str) -> Callable:
        getattr(
            self.distributions[0], name
        )  # Raise AttributeError if the distributions lack this method.

        def call(*arguments: np.ndarray) -> np.ndarray:
            shape = np.broadcast_shapes(self.shape, *map(np.shape, arguments))
            own = [np.moveaxis(np.broadcast_to(x, shape), -4, 0) for x in arguments]
            result = np.empty(shape)
            for i, distribution in enumerate(self.distributions):
                result[..., i, :, :, :] = getattr(distribution, name)(*(x[i] for x in own))
            return result

        return call
