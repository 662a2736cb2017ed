"""The multivariate normal. Missing coordinates are integrated out."""

from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray, PyTree

from jaxhmm._arguments import check_choice
from jaxhmm._tracing import all_across_vmap, namespace
from jaxhmm.data import Tile
from jaxhmm.emissions import _products
from jaxhmm.emissions._base import (
    ByState,
    Columns,
    Covariates,
    Distribution,
    Family,
    Rows,
    StateWeights,
    Traits,
)
from jaxhmm.emissions._columnwise import weighted_moments, with_lane_axis
from jaxhmm.emissions._conditioning import condition_on_observed
from jaxhmm.emissions._normal import LOG_ROOT_TWO_PI
from jaxhmm.inference import sum_time_and_lanes
from jaxhmm.parameters import (
    STATE,
    Covariance,
    Location,
    Values,
    as_values,
    newton_direction,
    replace,
)


class MultivariateNormal(Family):
    """Multivariate normal responses. Missing coordinates are integrated out.

    `mean` is `(k, d)`. `covariance` is `(k, d, d)`, or `(d, d)` if tied, or `(k, d)` if diagonal.
    `structure` is "full", "tied" or "diagonal". It is needed only where the shape is ambiguous.
    """

    mean: Location
    _covariance: Covariance

    def __init__(self, mean: Any, covariance: Any, structure: str | None = None) -> None:
        mean, covariance = as_values(mean, "mean"), as_values(covariance, "covariance")
        if mean.ndim != 2:
            raise ValueError(f"mean must have shape (k, d), not {mean.shape}")
        k, d = mean.shape
        shapes = {"full": (k, d, d), "tied": (d, d), "diagonal": (k, d)}
        if structure is not None:
            check_choice(structure, shapes, "covariance structure")
            shapes = {structure: shapes[structure]}
        matching = [name for name, shape in shapes.items() if shape == covariance.shape]
        if not matching:
            raise ValueError(f"covariance must have a shape in {shapes}, not {covariance.shape}")
        if len(matching) > 1:
            raise ValueError('with as many states as columns, say structure="tied" or "diagonal"')
        diagonal = matching == ["diagonal"]
        self.declare_values(mean=mean)
        matrices = covariance[..., None] * np.eye(d, dtype=bool)[None] if diagonal else covariance
        self._covariance = Covariance.of(matrices, diagonal)

    @property
    def covariance(self) -> Values:
        """The covariance matrices, `(k, d, d)`, or `(d, d)` if tied."""
        return self._covariance.value

    def _per_state(self, matrix: Values) -> Values:
        return namespace(matrix).broadcast_to(matrix, (*self._sizes, self._sizes[1]))

    def sample(self, key: PRNGKeyArray, covariates: Covariates) -> Float[Array, "state response"]:
        noise = jax.random.normal(key, self._sizes, jnp.asarray(self.mean).dtype)
        return self.mean + (self._per_state(self._covariance.cholesky) * noise[:, None]).sum(-1)

    def marginal(self, column: int, covariates: Covariates) -> Distribution:
        variance = self.covariance[..., column, column]
        variance = variance[..., None] if self._is_tied else variance
        return scipy.stats.norm(self.mean[..., column], np.sqrt(variance))

    def state_levels(self, covariates: Covariates) -> Values:
        return self.mean[:, 0]

    @property
    def _is_tied(self) -> bool:
        return STATE not in self._covariance.axes

    @classmethod
    def for_columns(  # type: ignore[override]
        cls, states: int, columns: Columns, covariance: str = "full"
    ) -> Self:  # type: ignore[override]
        d = len(columns)
        blanks = {
            "full": np.tile(np.eye(d), (states, 1, 1)),
            "tied": np.eye(d),
            "diagonal": np.ones((states, d)),
        }
        check_choice(covariance, blanks, "covariance structure")
        return cls(np.zeros((states, d)), blanks[covariance], covariance)

    def initial_guess(self, y: Rows, weights: StateWeights) -> Self:
        mean, variance = weighted_moments(y, weights)
        z, shares = jnp.nan_to_num(y - mean[:, None]), weights / weights.sum(0)
        matrices = jnp.einsum("rs,sri,srj->sij", shares, z, z, precision="highest")
        matrices = 0.8 * matrices + 0.2 * jax.vmap(jnp.diag)(variance)
        covariance = self._covariance.set(matrices.mean(0) if self._is_tied else matrices)
        return replace(self, _covariance=covariance).with_values(mean=mean)

    @property
    def _sizes(self) -> tuple[int, int]:
        return self.declared_parameter("mean").shape

    def describe(self) -> Traits:
        return Traits(*self._sizes, closed_form=True, regular=True, stackable=True)

    def _residuals(self, tile: Tile) -> Float[Array, "time state response lanes"]:
        """Return y minus each state's mean, with 0 where y is missing."""
        y = tile.y[:, None]
        return jnp.where(jnp.isnan(y), 0, jnp.nan_to_num(y) - with_lane_axis(self.mean))

    def _whitener(self) -> tuple[Array, Array]:
        """Return the inverse and the log-determinant of each state's Cholesky factor."""
        factor = self._per_state(jnp.asarray(self._covariance.cholesky))
        identity = self._per_state(jnp.eye(self._sizes[1], dtype=factor.dtype))
        return solve_triangular(factor, identity, lower=True), jnp.log(
            jnp.diagonal(factor, 0, 1, 2)
        ).sum(1)

    def _condition_each_row(self, tile: Tile, residual: Array) -> tuple[Array, Array, Array]:
        """Apply `condition_on_observed` to every row of a tile, in every state."""
        states = jax.vmap(condition_on_observed, (0, 0, 0, None))
        function = jax.vmap(
            jax.vmap(lambda r, y: states(*self._whitener(), r, jnp.isnan(y)), -1, -1)
        )
        return function(residual, tile.y)

    def log_densities(self, tile: Tile) -> ByState:
        def of_state(state: tuple[Array, Array, Array]) -> Array:
            mean, whitener, log_volume = state
            z = jnp.matmul(
                _products.mask_and_values(tile, mean)[1], whitener.T, precision="highest"
            )
            return -0.5 * (z**2).sum(-1) - (log_volume + self._sizes[1] * LOG_ROOT_TWO_PI)

        values = jax.lax.cond(
            _has_no_partial_rows(tile),
            lambda: jax.lax.map(of_state, (jnp.asarray(self.mean), *self._whitener())).swapaxes(
                0, 1
            ),
            lambda: self._condition_each_row(tile, self._residuals(tile))[0],
        )
        return jnp.where(jnp.isnan(tile.y).all(1, keepdims=True), 0, values)

    def expected_statistics(self, tile: Tile, weights: ByState) -> PyTree:
        """Return each state's total weight, and its first two moments about the current mean."""
        weights = jnp.where(jnp.isnan(tile.y).all(1, keepdims=True), 0, weights)

        def moments(residual: Array, weights: Float[Array, "time lanes"]) -> tuple[Array, Array]:
            products = partial(jnp.einsum, precision="highest")
            squares = products("tli,tlj->ij", weights[..., None] * residual, residual)
            return products("tl,tli->i", weights, residual), squares

        def complete() -> tuple[Array, Array]:
            states = jnp.asarray(self.mean), weights.swapaxes(0, 1)
            return jax.lax.map(
                lambda s: moments(_products.mask_and_values(tile, s[0])[1], s[1]), states
            )

        def imputed() -> tuple[Array, Array]:
            _, completed, covariance = self._condition_each_row(tile, self._residuals(tile))
            first, second = jax.vmap(moments, 1)(completed.swapaxes(2, 3), weights)
            return first, second + (weights[:, :, None, None] * covariance).sum((0, -1))

        return *sum_time_and_lanes(weights), *jax.lax.cond(
            _has_no_partial_rows(tile), complete, imputed
        )

    def m_step(self, statistics: PyTree, step: ArrayLike) -> Self:
        total, first, second = statistics
        gap = shift = first / jnp.where(total > 0, total, 1)[:, None]
        free = self.declared_parameter("mean").free
        if not free.all():  # Maximise over the free means, given the held ones and the covariance.
            whitener, _ = self._whitener()
            precision = (whitener[..., None] * whitener[..., None, :]).sum(1)
            shift = newton_direction(precision, (precision * gap[:, None]).sum(-1), free)
        remaining, total = gap - shift, total[:, None, None]
        scatter = second + total * (
            remaining[..., None] * remaining[:, None] - gap[..., None] * gap[:, None]
        )
        if self._is_tied:
            scatter, total = scatter.sum(0), total.sum(0)
        covariance = self._covariance.set(scatter / jnp.where(total > 0, total, 1), total > 0)
        return replace(self, _covariance=covariance).with_values(mean=self.mean + shift)


def _has_no_partial_rows(tile: Tile) -> Array:
    """Return whether every row is either fully observed or fully missing."""
    missing = jnp.isnan(tile.y)
    return all_across_vmap(missing.all(1) | ~missing.any(1))
