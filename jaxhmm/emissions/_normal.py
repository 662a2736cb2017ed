"""Normal responses, with an optional regression on covariates."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray, PyTree

from jaxhmm._tracing import all_across_vmap, constant
from jaxhmm.data import Tile
from jaxhmm.emissions import _products, _regression
from jaxhmm.emissions._base import (
    ByState,
    Columns,
    Covariates,
    Distribution,
    Emission,
    Rows,
    StateWeights,
    Traits,
)
from jaxhmm.emissions._columnwise import (
    Columnwise,
    Items,
    as_matrix,
    blank_shape,
    broadcast_covariates,
    weighted_moments,
    with_lane_axis,
    zero_where_missing,
)
from jaxhmm.inference import Densities, Summand, sum_leading, sum_time_and_lanes
from jaxhmm.parameters import Declared, Location, RealParameter, Scale, Values, replace

T = TypeVar("T")
E = TypeVar("E", bound=Emission)

LOG_ROOT_TWO_PI = float(np.log(2 * np.pi) / 2)


def normal_log_density(residual: Array, log_scale: Array) -> Array:
    """Return the log-density of a normal distribution with mean 0."""
    return -0.5 * (residual * jnp.exp(-log_scale)) ** 2 - (log_scale + LOG_ROOT_TWO_PI)


def normal_densities(tile: Tile, mean: Array | None, log_scale: Array) -> Densities:
    """Return row-by-row log-densities for independent normal columns without covariates.

    A `mean` of None stands for 0.
    """
    constants = mean, jnp.exp(-log_scale), log_scale + LOG_ROOT_TWO_PI
    return Densities(
        _row_log_density, tile.y, jax.tree.map(lambda x: x.astype(tile.y.dtype), constants)
    )


def _row_log_density(
    y: Float[Array, "response lanes"], constants: tuple
) -> Float[Array, "state lanes"]:
    (mean, inverse_scale, log_normaliser), is_missing = constants, jnp.isnan(y)
    residual = jnp.where(is_missing, 0, y) - (0 if mean is None else mean)
    items = -0.5 * (residual * inverse_scale) ** 2 - log_normaliser
    return sum_leading(jnp.where(is_missing, 0, items).swapaxes(0, 1))


def weighted_powers(weights: Array, residual: Array) -> tuple[Array, ...]:
    """Return the weights times the residual to the powers 0, 1 and 2.

    Residuals are taken about the current mean, so that data far from 0 lose no precision.
    """
    return weights, weights * residual, weights * residual**2


def _moment_terms(y: Array, mean: Array, weights: Array) -> tuple[Array, ...]:
    """Return what each observation adds to the sufficient statistics."""
    weights, y = zero_where_missing(weights, y)
    return weighted_powers(weights, y - mean)


def with_fitted_scale(family: E, total: Array, squares: Array) -> E:
    """Take the M-step for `scale`, from the total weight and the weighted sum of squares."""
    variance = squares / jnp.where(total > 0, total, 1)
    scale = jnp.sqrt(jnp.where(variance > 0, variance, 1)) * (variance > 0)
    return family.with_values(total > 0, scale=scale)


def with_fitted_mean_and_scale(family: E, sums: tuple[Array, ...]) -> E:
    """Take the M-step for `mean` and `scale`, from the sums of `weighted_powers`."""
    mean = family.declared_parameter("mean")
    total, first, second = (x.reshape(mean.shape) for x in sums)
    shift = jnp.where(mean.free, first / jnp.where(total > 0, total, 1), 0)
    updated = family.with_values(mean=mean.value + shift)
    return with_fitted_scale(updated, total, second - shift * first)


class Normal(Columnwise):
    """Normal responses. `mean` and `scale` are `(k,)`, or `(k, d)` for independent columns.

    With `covariates`, `mean` is the intercept, and `coefficients` has one more axis, which runs
    over the covariates.
    """

    mean: Annotated[Location, Declared(is_intercept=True)]
    scale: Scale
    _slopes: RealParameter | None

    def __init__(
        self,
        mean: Any,
        scale: Any,
        coefficients: Any = None,
        covariates: Sequence[str] = (),
    ) -> None:
        self.declare_values(mean=mean, scale=scale)
        self._slopes = _regression.slopes(coefficients, covariates, self.declared_parameter("mean"))

    @property
    def coefficients(self) -> Values | None:
        return None if self._slopes is None else self._slopes.value

    @property
    def covariates(self) -> tuple[str, ...]:
        return () if self._slopes is None else self._slopes.labels

    def _location(self, covariates: Covariates, arrange: Callable) -> Values:
        """Return the mean given the covariates. `arrange` reshapes a parameter to match them."""
        return arrange(self.mean) + _regression.effect(self._slopes, covariates, arrange)

    def sample(self, key: PRNGKeyArray, covariates: Covariates) -> Float[Array, "state response"]:
        noise = jax.random.normal(key, self._sizes, jnp.asarray(self.mean).dtype)
        return noise * as_matrix(self.scale) + self._location(covariates, as_matrix)

    def marginal(self, column: int, covariates: Covariates) -> Distribution:
        mean, scale = self._of_response(column, "mean", "scale")
        return scipy.stats.norm(
            mean + _regression.effect_on(column, self._slopes, covariates), scale
        )

    def state_levels(self, covariates: Covariates) -> Values:
        return self._location(covariates, as_matrix)[:, 0]

    @classmethod
    def for_columns(  # type: ignore[override]
        cls, states: int, columns: Columns, covariates: Sequence[str] = ()
    ) -> Self:
        return cls(np.zeros(blank_shape(states, columns)), 1, None, covariates)

    def initial_guess(self, y: Rows, weights: StateWeights) -> Self:
        mean, variance = weighted_moments(y, weights)
        without_slopes = replace(
            self, _slopes=self._slopes and self._slopes.set(0 * self._slopes.raw)
        )
        return without_slopes.with_values(mean=mean, scale=variance**0.5)

    def describe(self) -> Traits:
        return super().describe()._replace(closed_form=True)

    def _log_items(self, y: Items, covariates: Covariates) -> Items:
        return normal_log_density(
            y - self._location(covariates, with_lane_axis), self._log_with_lane_axis("scale")
        )

    def log_densities(self, tile: Tile) -> ByState:
        def expanded(seen: Array, z: Array, gap: Array) -> ByState:
            log_scale = self._log_with_lane_axis("scale")[..., 0]
            precision = jnp.exp(-2 * log_scale)
            terms = (z, gap * precision), (z**2, -precision / 2)
            return _products.sum_over_columns((seen, normal_log_density(gap, log_scale)), *terms)

        return self._expanded_or_direct(
            tile, expanded, lambda: Columnwise.log_densities(self, tile)
        )

    def _expanded_or_direct(
        self, tile: Tile, expanded: Callable[..., T], direct: Callable[[], T]
    ) -> T:
        """Return `expanded(...)`, which uses matrix products, if that pays, or else `direct()`.

        With many columns it is faster to expand the squares about the centre of the states' means.
        The expansion loses precision in proportion to (mean - centre)^2 / variance, so it is used
        only where that is small. `expanded` takes the mask of observed values, y - centre and mean
        - centre.
        """
        if self._slopes is not None or self._sizes[1] < _products.MANY_COLUMNS:
            return direct()
        mean = with_lane_axis(self.mean)[..., 0]
        gap = mean - (centre := constant(mean).mean(0))
        loss = constant((gap / as_matrix(self.scale)) ** 2).sum(1)
        return jax.lax.cond(
            all_across_vmap(loss < jnp.finfo(tile.y.dtype).eps ** (-1 / 3)),
            lambda: expanded(*_products.mask_and_values(tile, centre), gap),
            jax.checkpoint(direct),
        )

    def expected_statistics(self, tile: Tile, weights: ByState) -> PyTree:
        def expanded(seen: Array, z: Array, gap: Array) -> tuple[Array, ...]:
            total, first, second = _products.sum_over_rows(weights, seen, z, z**2)
            return total, first - gap * total, second - gap * (2 * first - gap * total)

        if self._slopes is None:
            return self._expanded_or_direct(
                tile,
                expanded,
                lambda: sum_time_and_lanes(
                    *_moment_terms(tile.y, with_lane_axis(self.mean), weights)
                ),
            )
        residual = tile.y[:, None] - self._location(
            broadcast_covariates(tile.covariates), with_lane_axis
        )
        weights = jnp.where(jnp.isnan(residual), 0, weights[:, :, None])
        residual, x = jnp.nan_to_num(residual), tile.design(self.covariates)
        return *_regression.normal_equations(x, weights, weights * residual), *sum_time_and_lanes(
            weights * residual**2
        )

    @property
    def _has_rowwise_form(self) -> bool:
        return self._slopes is None and self._sizes[1] < _products.MANY_COLUMNS

    def _densities(self, tile: Tile) -> Densities | None:
        if not self._has_rowwise_form:
            return None
        return normal_densities(tile, with_lane_axis(self.mean), self._log_with_lane_axis("scale"))

    def _summand(self, tile: Tile) -> Summand | None:
        if not self._has_rowwise_form:
            return None
        return Summand(_moment_terms, tile.y, with_lane_axis(self.mean).astype(tile.y.dtype))

    def m_step(self, statistics: PyTree, step: ArrayLike) -> Self:
        if self._slopes is None:
            return with_fitted_mean_and_scale(self, statistics)
        (gram, cross, squares), mean = statistics, self.declared_parameter("mean")
        move = _regression.newton_move(mean, self._slopes, gram, cross)  # Least squares.
        mean, slopes = _regression.apply_move(mean, self._slopes, move)
        updated = replace(self, _mean=mean, _slopes=slopes)
        return with_fitted_scale(updated, gram[..., 0, 0], squares - (move * cross).sum(-1))
