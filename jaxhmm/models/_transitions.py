"""The forms that the law of a state given the h states before it can take."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhmm.data._schema import as_names
from jaxhmm.models._logit import Logit
from jaxhmm.models._parameters import (
    INDEX,
    LABEL,
    STATE,
    Simplex,
    as_values,
    exact_log,
    finite_log,
    namespace,
    replace,
)
from jaxhmm.models._tile import Tile


def check_square(shape: tuple[int, ...], name: str, expected: str) -> None:
    if len(set(shape)) != 1 or 0 in shape:
        raise ValueError(f"{name} must have shape {expected}, with one size k for every state axis")


class Transitions(eqx.Module):
    homogeneous: ClassVar[bool] = True
    closed_form: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def log_table(self) -> Any: ...

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """(k,)*(h+1)."""

    @abc.abstractmethod
    def maximized(self, statistics: Any, step: Any) -> Self: ...

    @abc.abstractmethod
    def resembling(self, table: np.ndarray) -> Self:
        """A start for fitting that is like a homogeneous table."""

    @property
    def table(self) -> Any:
        return namespace(self).exp(self.log_table)

    def log_tables(self, tile: Tile) -> Array:
        """The `log_transition` of each lane, or one for all."""
        return jnp.asarray(self.log_table)[..., None]

    def statistics(self, tile: Tile, counts: Array) -> Any:
        return counts.sum(-1)


class TableTransitions(Transitions):
    probabilities: Simplex

    def __init__(self, table: Any) -> None:
        check_square(table.shape, f"transition {table.shape}", "(k,)*(h+1)")
        self.probabilities = Simplex.of(table, "transition", (STATE,) * table.ndim)

    @property
    def log_table(self) -> Any:
        return self.probabilities.log

    @property
    def table(self) -> Any:
        return self.probabilities.value

    @property
    def shape(self) -> tuple[int, ...]:
        return self.probabilities.shape

    def maximized(self, statistics: Any, step: Any) -> Self:
        return replace(self, probabilities=self.probabilities.maximized(statistics))

    def resembling(self, table: np.ndarray) -> Self:
        return self.maximized(np.broadcast_to(table, self.probabilities.raw.shape), 1)


class TransitionsByTime(TableTransitions):
    """A free table for each occasion. The first h are unused, and held uniform."""

    homogeneous: ClassVar[bool] = False

    def __init__(self, tables: Any) -> None:
        check_square(tables.shape[1:], f"transition {tables.shape}", "(T,) + (k,)*(h+1)")
        unused = (np.arange(len(tables)) < tables.ndim - 2).reshape(-1, *[1] * (tables.ndim - 1))
        uniform = 1 / tables.shape[-1]
        tables = namespace(tables).where(unused, uniform, tables)
        simplex = Simplex.of(tables, "transition", (INDEX,) + (STATE,) * (tables.ndim - 1))
        self.probabilities = simplex.with_held(np.where(unused, uniform, simplex.held_values))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.probabilities.shape[1:]

    def _occasions(self, tile: Tile) -> Array:
        return jnp.arange(len(tile.y))[:, None] + tile.offsets

    def log_tables(self, tile: Tile) -> Array:
        tables = jnp.asarray(self.log_table).at[self._occasions(tile)]
        return jnp.moveaxis(tables.get(mode="fill", fill_value=np.nan), 1, -1)

    def statistics(self, tile: Tile, counts: Array) -> Array:
        zeros = jnp.zeros_like(counts, shape=self.probabilities.raw.shape)
        return zeros.at[self._occasions(tile)].add(jnp.moveaxis(counts, -1, 1), mode="drop")


class MixtureTransitions(Transitions):
    """Raftery's mixture transition distribution, with h - 1 + k (k - 1) parameters.

    P(u_t | history) is the sum over lags of `weights[lag - 1] * table[u_{t-lag}, u_t]`.
    """

    _weights: Simplex
    _table: Simplex

    def __init__(self, weights: Any, table: Any) -> None:
        weights, table = as_values(weights, "weights"), as_values(table, "table")
        if weights.ndim != 1 or table.ndim != 2 or len(table) != table.shape[1]:
            raise ValueError(
                "weights and table must have shapes (h,) and (k, k), "
                f"not {weights.shape} and {table.shape}"
            )
        lags = tuple(range(1, len(weights) + 1))
        self._weights = Simplex.of(weights, "lag_weights", (LABEL,), labels=lags)
        self._table = Simplex.of(table, "lag_transition", (STATE, STATE))

    @property
    def lag_weights(self) -> Any:
        return self._weights.value

    @property
    def lag_transition(self) -> Any:
        return self._table.value

    @property
    def shape(self) -> tuple[int, ...]:
        return self._table.shape[:1] * (self._weights.shape[0] + 1)

    def _other_lags(self) -> list[tuple[int, ...]]:
        history = range(-len(self.shape), -1)
        return [tuple(a for a in history if a != axis) for axis in reversed(history)]

    def _parts(self) -> list[Any]:
        xp, weights, table = namespace(self), self.lag_weights, self.lag_transition
        return [
            xp.expand_dims(weights[..., i, None, None] * table, axes)
            for i, axes in enumerate(self._other_lags())
        ]

    @property
    def log_table(self) -> Any:
        return exact_log(finite_log(sum(self._parts())))

    def maximized(self, statistics: Any, step: Any) -> Self:
        """One EM step in which the lag that made each move is the missing datum."""
        xp, parts = namespace(self, statistics), self._parts()
        ratio = statistics / xp.where(sum(parts) > 0, sum(parts), 1)
        by_lag = xp.stack(
            [(ratio * p).sum(a) for p, a in zip(parts, self._other_lags(), strict=True)]
        )
        weights = self._weights.maximized(by_lag.sum((1, 2)))
        return replace(self, _weights=weights, _table=self._table.maximized(by_lag.sum(0)))

    def resembling(self, table: np.ndarray) -> Self:
        pairs = [table.mean(axes) for axes in self._other_lags()]
        sway = np.array([pair.std(0).sum() + 0.1 for pair in pairs])
        return replace(
            self, _weights=self._weights.maximized(sway), _table=self._table.maximized(pairs[0])
        )


class LogitTransitions(Transitions):
    """Transitions that depend on covariates. Row t of them drives the move into time t.

    `coefficients` is `(k,)*(h+1) + (1 + p,)`, with the intercept first, and is 0 for staying
    (at order 0, for the first state). An intercept of -inf forbids a move.
    """

    homogeneous: ClassVar[bool] = False
    closed_form: ClassVar[bool] = False
    _logit: Logit

    def __init__(self, coefficients: Any, covariates: Sequence[str]) -> None:
        value = as_values(coefficients, "coefficients")
        check_square(value.shape[:-1], f"coefficients {value.shape}", "(k,)*(h+1) + (1 + p,)")
        staying = np.eye(len(value), dtype=bool)
        self._logit = Logit.build(
            value,
            "transition_coefficients",
            (STATE,) * (value.ndim - 1),
            tuple(as_names(covariates)),
            staying if value.ndim > 2 else staying[0],
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return self._logit.shape[:-1]

    @property
    def log_table(self) -> Any:
        return self._logit.log_at_zero

    def log_tables(self, tile: Tile) -> Array:
        return self._logit.log_probabilities(tile.design(self._logit.covariates))

    def statistics(self, tile: Tile, counts: Array) -> Any:
        return self._logit.statistics(tile.design(self._logit.covariates), counts)

    def maximized(self, statistics: Any, step: Any) -> Self:
        return replace(self, _logit=self._logit.maximized(statistics, step))

    def resembling(self, table: np.ndarray) -> Self:
        return replace(self, _logit=self._logit.with_intercepts(table))
