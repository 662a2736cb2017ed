"""Transitions that are a mixture over the lags."""

from functools import reduce
from operator import add
from typing import Any, Self

from jax.typing import ArrayLike
from jaxtyping import PyTree

from jaxhmm._tracing import namespace
from jaxhmm.chains._transitions import Transitions
from jaxhmm.parameters import (
    LABEL,
    STATE,
    Simplex,
    Values,
    as_values,
    finite_log,
    replace,
    restore_log_zero,
)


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
    def lag_weights(self) -> Values:
        return self._weights.value

    @property
    def lag_transition(self) -> Values:
        return self._table.value

    @property
    def shape(self) -> tuple[int, ...]:
        return self._table.shape[:1] * (self._weights.shape[0] + 1)

    def _other_lags(self) -> list[tuple[int, ...]]:
        """Return, for each lag from 1 to h, the axes of the full table that hold the other lags."""
        history = range(-len(self.shape), -1)
        return [tuple(a for a in history if a != axis) for axis in reversed(history)]

    def _weighted_lag_tables(self) -> list[Values]:
        """Return each lag's weighted table, shaped to broadcast against the full table."""
        xp, weights, table = namespace(self), self.lag_weights, self.lag_transition
        return [
            xp.expand_dims(weights[..., i, None, None] * table, axes)
            for i, axes in enumerate(self._other_lags())
        ]

    @property
    def log_table(self) -> Values:
        return restore_log_zero(finite_log(reduce(add, self._weighted_lag_tables())))

    def maximized(self, statistics: PyTree, step: ArrayLike) -> Self:
        """Take one EM step, in which the missing datum is the lag that produced each move."""
        xp, parts = namespace(self, statistics), self._weighted_lag_tables()
        ratio = statistics / xp.where(sum(parts) > 0, sum(parts), 1)
        by_lag = xp.stack(
            [(ratio * p).sum(a) for p, a in zip(parts, self._other_lags(), strict=True)]
        )
        weights = self._weights.maximized(by_lag.sum((1, 2)))
        return replace(self, _weights=weights, _table=self._table.maximized(by_lag.sum(0)))

    def resembling(self, table: Values, interval: ArrayLike = 1) -> Self:
        """Start from the lag-1 margin of `table`, and weight each lag by its influence in it."""
        pairs = [table.mean(axes) for axes in self._other_lags()]
        influence = namespace(table).stack([pair.std(0).sum() + 0.1 for pair in pairs])
        return replace(
            self,
            _weights=self._weights.maximized(influence),
            _table=self._table.maximized(pairs[0]),
        )
