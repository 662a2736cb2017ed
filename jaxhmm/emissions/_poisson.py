"""Poisson counts, with an optional log-linear regression on covariates."""

import math
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Self

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray, PyTree

from jaxhmm._tracing import namespace
from jaxhmm.data import Tile
from jaxhmm.emissions import _fields, _products, _regression, _samplers
from jaxhmm.emissions._base import (
    ByState,
    Columns,
    Covariates,
    Distribution,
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
from jaxhmm.inference import Summand, sum_time_and_lanes
from jaxhmm.parameters import (
    LARGEST_LOG_MOVE,
    RESPONSE,
    Declared,
    Positive,
    RealParameter,
    Values,
    replace,
    step_limit_factor,
)

_FACTORIAL_TABLE_SIZE = 128
"""Log-factorials of counts below this come from a table."""


def is_count(y: Values) -> Values:
    return (y >= 0) & (namespace(y).floor(y) == y) & (y < np.inf)


def log_factorial(counts: Array) -> Array:
    """Return log(n!) from a table, and beyond the table by Stirling's series.

    `gammaln` takes ten times as long.
    """
    table = jnp.array([math.lgamma(n + 1) for n in range(_FACTORIAL_TABLE_SIZE)], counts.dtype)
    n = jnp.maximum(counts, _FACTORIAL_TABLE_SIZE)
    series = (n + 0.5) * jnp.log(n) - n + (1 / 12 - (1 / 360 - 1 / 1260 / n**2) / n**2) / n
    known = table.take(counts.astype(jnp.int32), mode="clip")
    return jnp.where(counts < _FACTORIAL_TABLE_SIZE, known, series + math.log(2 * math.pi) / 2)


def _large_count_log_density(counts: Array, log_mean: Array) -> Array:
    """Return a large count's log-probability, without large terms that cancel (Loader 2000)."""
    n = jnp.maximum(counts, _FACTORIAL_TABLE_SIZE)
    log_ratio = jnp.where(log_mean > -jnp.inf, log_mean, 0) - jnp.log(n)
    density = n * (log_ratio - jnp.expm1(log_ratio)) - jnp.log(2 * math.pi * n) / 2 - 1 / (12 * n)
    return jnp.where(log_mean > -jnp.inf, density, -jnp.inf)


def _event_terms(y: Array, _: None, weights: Array) -> tuple[Array, Array]:
    """Return what each observation adds to the total weight and to the weighted count."""
    weights, y = zero_where_missing(weights, y)
    return weights, weights * y


class Poisson(Columnwise):
    """Poisson counts. `rate` is `(k,)`, or `(k, d)` for independent columns.

    With `covariates`, the mean is `rate * exp(coefficients @ x)`.
    """

    rate: Annotated[Positive, Declared(is_intercept=True, may_vanish=True)]
    _slopes: RealParameter | None

    def __init__(self, rate: Any, coefficients: Any = None, covariates: Sequence[str] = ()) -> None:
        self.declare_values(rate=rate)
        if len(covariates):  # The intercept of a regression cannot be log 0.
            rate = _fields.in_one_shape({"rate": rate}, strict=True)["rate"]
            self._rate = self._declarations["rate"].build("rate", rate, True, may_vanish=False)
        self._slopes = _regression.slopes(coefficients, covariates, self.declared_parameter("rate"))

    @property
    def coefficients(self) -> Values | None:
        return None if self._slopes is None else self._slopes.value

    @property
    def covariates(self) -> tuple[str, ...]:
        return () if self._slopes is None else self._slopes.labels

    def _log_mean(self, covariates: Covariates, arrange: Callable) -> Values:
        """Return the log-mean given the covariates. `arrange` reshapes a parameter to match."""
        return arrange(self.declared_parameter("rate").log) + _regression.effect(
            self._slopes, covariates, arrange
        )

    def sample(self, key: PRNGKeyArray, covariates: Covariates) -> Float[Array, "state response"]:
        return _samplers.poisson(key, jnp.exp(self._log_mean(covariates, as_matrix)))

    def marginal(self, column: int, covariates: Covariates) -> Distribution:
        rate = self.declared_parameter("rate")
        log_rate = rate.log if RESPONSE not in rate.axes else rate.log[..., column]
        effect = _regression.effect_on(column, self._slopes, covariates)
        return scipy.stats.poisson(np.exp(log_rate + effect))

    def state_levels(self, covariates: Covariates) -> Values:
        return self._log_mean(covariates, as_matrix)[:, 0]

    @classmethod
    def for_columns(  # type: ignore[override]
        cls, states: int, columns: Columns, covariates: Sequence[str] = ()
    ) -> Self:
        return cls(np.ones(blank_shape(states, columns)), None, covariates)

    def initial_guess(self, y: Rows, weights: StateWeights) -> Self:
        without_slopes = replace(
            self, _slopes=self._slopes and self._slopes.set(0 * self._slopes.raw)
        )
        return without_slopes.with_values(rate=jnp.maximum(weighted_moments(y, weights)[0], 1e-3))

    def describe(self) -> Traits:
        return (
            super()
            .describe()
            ._replace(supports=self._uniform_supports("count"), closed_form=self._slopes is None)
        )

    def _log_items(self, y: Items, covariates: Covariates) -> Items:
        log_mean = self._log_mean(covariates, with_lane_axis)
        density = y * jnp.where(y > 0, log_mean, 0) - jnp.exp(log_mean) - log_factorial(y)
        if y.dtype != jnp.float64:
            density = jnp.where(
                y < _FACTORIAL_TABLE_SIZE,
                density,
                _large_count_log_density(y, jnp.asarray(log_mean)),
            )
        return jnp.where(is_count(y), density, -jnp.inf)

    @property
    def _uses_products(self) -> bool:
        """Whether sums are taken as matrix products, for many columns and no covariates."""
        return self._slopes is None and self._sizes[1] >= _products.MANY_COLUMNS

    def log_densities(self, tile: Tile) -> ByState:
        if not self._uses_products:
            return super().log_densities(tile)
        (seen, y), log_rate = (
            _products.mask_and_values(tile),
            self._log_with_lane_axis("rate")[..., 0],
        )
        # A huge negative number stands for log 0, because a count of 0 times it must give 0.
        lowest = jnp.finfo(y.dtype).min
        finite_log_rate = jnp.where(log_rate == -jnp.inf, lowest / 2, log_rate)
        values = _products.sum_over_columns((y, finite_log_rate), (seen, -jnp.exp(log_rate)))
        log_factorials = jnp.where(is_count(y), log_factorial(y), jnp.inf).sum(-1)[:, None]
        return jnp.where(
            (values > lowest / 4) & (log_factorials < jnp.inf), values - log_factorials, -jnp.inf
        )

    def expected_statistics(self, tile: Tile, weights: ByState) -> PyTree:
        if self._uses_products:
            return _products.sum_over_rows(weights, *_products.mask_and_values(tile))
        weights, events = _event_terms(tile.y, None, weights)
        if self._slopes is None:
            return sum_time_and_lanes(weights, events)
        mean = jnp.exp(self._log_mean(broadcast_covariates(tile.covariates), with_lane_axis))
        expected = weights * jnp.where(weights > 0, mean, 0)
        return _regression.normal_equations(
            tile.design(self.covariates), expected, events - expected
        )

    def _summand(self, tile: Tile) -> Summand | None:
        return (
            Summand(_event_terms, tile.y)
            if self._slopes is None and not self._uses_products
            else None
        )

    def m_step(self, statistics: PyTree, step: ArrayLike) -> Self:
        if self._slopes is not None:
            information, gradient = statistics
            move = _regression.newton_move(
                self.declared_parameter("rate"), self._slopes, information, gradient
            )
            # Limit the step by its mean square effect on the log-mean, which does not depend on
            # the location or scale of the covariates.
            most = LARGEST_LOG_MOVE**2 * information[..., 0, 0]
            move = step * move * step_limit_factor((move * gradient).sum(-1), most)[..., None]
            rate, new_slopes = _regression.apply_move(
                self.declared_parameter("rate"), self._slopes, move
            )
            return replace(self, _rate=rate, _slopes=new_slopes)
        total, events = statistics
        return self.with_values(total > 0, rate=events / jnp.where(total > 0, total, 1))
