"""Transitions in continuous time."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from jaxhmm._arguments import as_names
from jaxhmm._tracing import is_traced, namespace, numpy_rules
from jaxhmm.chains._exponential import log_exponential
from jaxhmm.chains._transitions import Transitions
from jaxhmm.data import ELAPSED, Tile
from jaxhmm.parameters import (
    STATE,
    TERM,
    PositiveParameter,
    RealParameter,
    Values,
    as_values,
    newton_direction,
    replace,
    step_limit_factor,
)

Rates = Float[Array, "state state time lanes"]
_LARGEST_MOVE = 2.0
"""The most that one step changes a log rate, as a root mean square over the time at risk."""


class RateTransitions(Transitions):
    """Transitions in continuous time, whose table is exp(Q dt) between rows that are dt apart.

    `rates` is `(k, k)`, from the row's state to the column's, per unit of the time column (per day,
    for dates). The diagonal is ignored, and a 0 stays 0. With `covariates`, `coefficients` is
    `(k, k, p)` and acts on the log rates. The covariates of row t apply to the interval that ends
    at row t.
    """

    homogeneous: ClassVar[bool] = False
    timed: ClassVar[bool] = True
    _rates: PositiveParameter
    _slopes: RealParameter | None

    def __init__(
        self, rates: Any, coefficients: Any = None, covariates: Sequence[str] = ()
    ) -> None:
        value, terms = as_values(rates, "rates"), tuple(as_names(covariates))
        if value.ndim != 2 or not 0 < len(value) == value.shape[1]:
            raise ValueError(f"rates must have shape (k, k), not {value.shape}")
        value = namespace(value).where(diagonal := np.eye(len(value), dtype=bool), 0, value)
        held = np.where(diagonal if is_traced(value) else value == 0, 0, np.nan)
        own = PositiveParameter.of(value, "rates", (STATE, STATE), may_vanish=True).with_held(held)
        self._rates, self._slopes = (
            replace(own, may_vanish=not terms, is_intercept=bool(terms)),
            None,
        )
        if terms or coefficients is not None:
            shape = (*value.shape, len(terms))
            given = np.zeros(shape, value.dtype) if coefficients is None else coefficients
            if (slopes := as_values(given, "coefficients")).shape != shape:
                raise ValueError(f"coefficients must have shape {shape}, not {slopes.shape}")
            self._slopes = RealParameter.of(
                slopes, "transition_coefficients", (STATE, STATE, TERM), labels=terms
            ).with_held(held[..., None])

    @property
    def covariates(self) -> tuple[str, ...]:
        return () if self._slopes is None else self._slopes.labels

    @property
    def closed_form(self) -> bool:
        return self._slopes is None

    @property
    def shape(self) -> tuple[int, ...]:
        return self._rates.shape

    @property
    def log_table(self) -> Values:
        return self.log_table_over(self._rates.value, 1.0)

    def rates_at(self, covariates: Mapping[str, Any]) -> Float[Values, "state state *cells"]:
        cell_axes = (..., *[None] * max(map(np.ndim, covariates.values()), default=0))
        if self._slopes is None:
            return self._rates.value[cell_axes]
        slopes = self._slopes.value
        effect = sum(
            slopes[..., j][cell_axes] * covariates[t] for j, t in enumerate(self.covariates)
        )
        return namespace(self, covariates).exp(self._rates.log[cell_axes] + effect)

    @staticmethod
    def log_table_over(rates: Float[Values, "*stack state state"], interval: float) -> Values:
        """Return the log transition table over a time `interval`, in NumPy for NumPy inputs."""
        if namespace(rates, interval) is jnp:
            return _log_table(rates * interval)
        with jax.enable_x64(True):
            return np.asarray(_log_table(rates * interval))

    @staticmethod
    def uniformised(rates: Float[Values, "state state *cells"]) -> Values:
        """Return a discrete-time table with the same stationary distribution as the rates."""
        xp, exits = namespace(rates), rates.sum(1, keepdims=True)
        clock_rate = xp.where(exits.max(0) > 0, 2 * exits.max(0), 1)
        identity = np.eye(len(rates), dtype=rates.dtype).reshape(
            rates.shape[:2] + (1,) * (rates.ndim - 2)
        )
        return rates / clock_rate + identity * (1 - exits / clock_rate)

    def first_tables(self, tile: Tile) -> Float[Array, "state state #lanes"]:
        return jnp.asarray(self.uniformised(self.rates_at(tile.first_row().covariates)))[:, :, 0]

    def _expected_moves(self, tile: Tile) -> Rates:
        """Return the rates times the length of each interval.

        Entry (i, j) is the expected number of jumps to j if the whole interval is spent in i.
        """
        return jnp.asarray(self.rates_at(tile.covariates)) * tile.covariates[ELAPSED]

    def log_tables(self, tile: Tile) -> Float[Array, "time state state lanes"]:
        moves = self._expected_moves(tile)
        return _log_tables(moves, moves.sum(1))

    def statistics(self, tile: Tile, counts: Array) -> PyTree:
        """Return the expected jumps and the expected time in each state.

        Both come from derivatives of the matrix exponential. With covariates, return instead the
        gradient and the information matrix of a Poisson regression for each rate.
        """
        moves = self._expected_moves(tile)
        by_moves, by_exits = jax.vjp(_log_tables, moves, moves.sum(1))[1](counts)
        jumps, shares = by_moves * moves, -by_exits[:, None]
        if self._slopes is None:
            return jumps.sum((2, 3)), (shares * tile.covariates[ELAPSED]).sum((2, 3))
        x, expected = tile.design(self.covariates), shares * moves
        return (
            jnp.einsum("ijtl,tql->ijq", jumps - expected, x, precision="highest"),
            jnp.einsum(
                "ijtl,tqrl->ijqr", expected, x[:, :, None] * x[:, None], precision="highest"
            ),
        )

    def maximized(self, statistics: PyTree, step: ArrayLike) -> Self:
        if self._slopes is None:
            jumps, time = statistics
            return replace(
                self, _rates=self._rates.set(jumps / jnp.where(time > 0, time, 1), time > 0)
            )
        gradient, information = statistics  # Of a Poisson regression for each rate.
        free = np.concatenate([self._rates.free[..., None], self._slopes.free], -1)
        move = newton_direction(information, gradient, free)
        squares = (move[..., None] * information * move[..., None, :]).sum((2, 3))
        move *= (
            step * step_limit_factor(squares, _LARGEST_MOVE**2 * information[..., 0, 0])[..., None]
        )
        return replace(
            self,
            _rates=replace(self._rates, raw=self._rates.raw + move[..., 0]),
            _slopes=replace(self._slopes, raw=self._slopes.raw + move[..., 1:]),
        )

    def resembling(self, table: Values, interval: ArrayLike = 1) -> Self:
        slopes = self._slopes and self._slopes.set(0 * self._slopes.raw)
        return replace(self, _rates=self._rates.set(table / interval), _slopes=slopes)


def _log_tables(moves: Rates, exits: Array) -> Float[Array, "time state state lanes"]:
    states = len(moves)
    logs = log_exponential(moves.reshape(states, states, -1), exits.reshape(states, -1))
    return jnp.moveaxis(logs.reshape(moves.shape), 2, 0)


@jax.jit
@numpy_rules()
def _log_table(moves: Float[Array, "*stack state state"]) -> Float[Array, "*stack state state"]:
    cells = jnp.moveaxis(moves.reshape(-1, *moves.shape[-2:]), 0, -1)
    return jnp.moveaxis(log_exponential(cells, cells.sum(1)), -1, 0).reshape(moves.shape)
