"""What an emission family is, and how one that gives only its density is fitted."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxhmm.data._schema import Column
from jaxhmm.models._catalogue import parameters
from jaxhmm.models._newton import newton_direction
from jaxhmm.models._parameters import Real
from jaxhmm.models._tile import Tile

MOST_NEWTON_PARAMETERS = 1000
LARGEST_LOG_MOVE = 1.5

Covariates = Mapping[str, Any]


class Emission(eqx.Module):
    """The law of an observation given the state. Subclass it for a family of your own.

    Declare unconstrained arrays as fields, with states on the first axis, and write `log_density`.
    That is enough for inference and for fitting by either method. `sample` adds simulation, and
    `marginal` adds forecasts and residuals. To use covariates, give it a static field
    `covariates` that names them.
    """

    _single_column: ClassVar[bool] = False
    _ordered_by_spread: ClassVar[bool] = False

    @abc.abstractmethod
    def log_density(self, y: Array, covariates: Covariates) -> Array:
        """`(k,)`, for one observation of shape `(d,)`. Some of its items may be NaN, not all."""

    def sample(self, key: Array, covariates: Covariates) -> Array:
        """`(k, d)`: one draw for each state."""
        raise NotImplementedError(f"{type(self).__name__} needs a `sample` method for simulation")

    def marginal(self, column: int, covariates: Covariates) -> Any:
        """One response's frozen SciPy distribution, with states on the last axis.

        Each covariate is an array that ends in an axis of size 1, to broadcast against the states.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a `marginal` method for this")

    @classmethod
    def _blank(cls, states: int, columns: Mapping[Column, Any], **options: Any) -> Self:
        """A member of the right shape for responses with the given sample values."""
        shape = (states,) if len(columns) == 1 else (states, len(columns))
        fields = [f for f in dataclasses.fields(cls) if f.name not in options]
        needed = [f.name for f in fields if f.default is f.default_factory]  # Both are MISSING.
        return cls(**{name: np.zeros(shape) for name in needed}, **options)

    def _guess(self, y: np.ndarray, weights: np.ndarray) -> Self | None:
        """Rough values for `(N, d)` data shared among the states by `(N, k)` weights, if known."""
        return None

    @property
    def _shape(self) -> tuple[int | None, int | None]:
        """The numbers of states and of responses, if known."""
        return None, None

    @property
    def _terms(self) -> tuple[str, ...]:
        return tuple(getattr(self, "covariates", ()))

    @property
    def _categories(self) -> dict[int, tuple]:
        """The labels of each categorical response, which the family sees as 0, 1, ..."""
        return {}

    @property
    def _supports(self) -> dict[int, str]:
        """For each response that is restricted: "count" or "positive"."""
        return {}

    @property
    def _closed_form(self) -> bool:
        return False

    def _level(self, covariates: Covariates) -> np.ndarray:
        """What states are sorted by."""
        try:
            return self.marginal(0, covariates).mean()
        except NotImplementedError:
            first = np.atleast_1d(parameters(self)[0].raw)
            return first.reshape(len(first), -1)[:, 0]

    def _log_densities(self, tile: Tile) -> Array:
        """(T, k, L), with zeros for a missing occasion."""
        missing = jnp.isnan(tile.y).all(1, keepdims=True)
        # An observed value stands in, so that the gradient meets nothing outside the support.
        stand_in = jnp.nan_to_num(jnp.nanmax(tile.y, (0, 2), keepdims=True), nan=1)
        y = jnp.where(missing, jax.lax.stop_gradient(stand_in), tile.y)
        values = jax.vmap(jax.vmap(self.log_density, -1, -1))(y, tile.covariates)
        if values.ndim != 3:
            raise ValueError(f"log_density must return shape (k,), not {values.shape[1:-1]}")
        return jnp.where(missing, 0, values)

    def _statistics(self, tile: Tile, weights: Array) -> Any:
        """Sums over the data that the M-step needs: here, a gradient and its information."""
        arrays, rest = eqx.partition(self, eqx.is_inexact_array)
        flat, unravel = ravel_pytree(arrays)
        if flat.size > MOST_NEWTON_PARAMETERS:
            raise ValueError(
                f"{type(self).__name__} has {flat.size:,} parameters, too many for a numerical "
                'M-step; use optimizer="lbfgs" or an Optax optimizer'
            )

        def expected(flat: Array) -> tuple[Array, Array]:
            values = jnp.where(
                weights > 0, eqx.combine(unravel(flat), rest)._log_densities(tile), 0
            )
            return (weights * values).sum(), values

        def slope(flat: Array) -> tuple[tuple[Array, Array], Array]:
            gradient, values = jax.grad(expected, has_aux=True)(flat)
            return (gradient, values), gradient

        (hessian, scores), gradient = jax.jacfwd(slope, has_aux=True)(flat)
        if isinstance(self, Family):
            return gradient, -hessian
        # A density with a kink, such as Laplace's, has no curvature there. Its scores stand in.
        squares = (weights[..., None] * scores**2).sum((0, 1, 2))
        straight = abs(jnp.diag(hessian)) <= 1e-6 * squares
        return gradient, jnp.diag(jnp.where(straight, squares, 0)) - hessian

    def _maximized(self, statistics: Any, step: Any) -> Self:
        """The M-step. If it is not in closed form, its length is scaled by `step`."""
        gradient, information = statistics
        arrays, rest = eqx.partition(self, eqx.is_inexact_array)
        flat, unravel = ravel_pytree(arrays)
        most = np.concatenate(
            [
                np.full(p.raw.size, np.inf if isinstance(p, Real) else LARGEST_LOG_MOVE)
                for p in parameters(self)
            ]
        ).astype(flat.dtype)
        move = jnp.clip(step * newton_direction(information, gradient), -most, most)
        return eqx.combine(unravel(flat + move), rest)


class Family(Emission):
    """A built-in family. It computes on whole tiles, and handles missing items itself."""

    @abc.abstractmethod
    def _log_densities(self, tile: Tile) -> Array: ...

    def log_density(self, y: Any, covariates: Covariates | None = None) -> Array:
        with jax.numpy_rank_promotion("allow"):
            return self._log_densities(Tile.single(y * 1.0, covariates))[0, :, 0]


@eqx.filter_jit
@jax.numpy_rank_promotion("allow")
def log_densities(emission: Emission, tile: Tile) -> Array:
    return emission._log_densities(tile)
