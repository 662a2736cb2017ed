"""An initial distribution and transitions that are multinomial logits of covariates."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from jaxhmm._arguments import as_names
from jaxhmm.chains._transitions import Transitions, check_square
from jaxhmm.data import Tile
from jaxhmm.parameters import STATE, Logit, Values, as_values, replace


class LogitInitial(eqx.Module):
    """An initial distribution that depends on the covariates of a unit's first row.

    `coefficients` is `(k,)*h + (1 + p,)`, with the intercept first, and is 0 for the first history.
    """

    _logit: Logit

    def __init__(self, coefficients: Any, covariates: Sequence[str]) -> None:
        value = as_values(coefficients, "coefficients")
        history = value.shape[:-1]
        check_square(history, f"coefficients {value.shape}", "(k,)*h + (1 + p,) for h >= 1")
        first = np.arange(np.prod(history)).reshape(history) == 0
        axes, terms = (STATE,) * len(history), tuple(as_names(covariates))
        self._logit = Logit.build(value, "initial_coefficients", axes, terms, first, len(history))

    def resembling(self, probabilities: Values) -> Self:
        """Return starting values for a fit, whose intercepts give these probabilities."""
        return replace(self, _logit=self._logit.with_intercepts(probabilities))

    def _design(self, tile: Tile) -> Float[Array, "1 term lanes"]:
        return tile.first_row().design(self._logit.covariates)

    def log_tables(self, tile: Tile) -> Float[Array, "*history lanes"]:
        return jnp.asarray(self._logit.log_probabilities(self._design(tile))[0])

    def statistics(self, tile: Tile, counts: Array) -> PyTree:
        return self._logit.statistics(self._design(tile), counts)

    def maximized(self, statistics: PyTree, step: ArrayLike) -> Self:
        return replace(self, _logit=self._logit.maximized(statistics, step))


class LogitTransitions(Transitions):
    """Transitions that depend on covariates. The covariates of row t drive the move into row t.

    `coefficients` is `(k,)*(h+1) + (1 + p,)`, with the intercept first, and is 0 for staying (at
    order 0, for the first state). An intercept of -inf forbids a move.
    """

    homogeneous: ClassVar[bool] = False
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
    def closed_form(self) -> bool:
        return False

    @property
    def shape(self) -> tuple[int, ...]:
        return self._logit.shape[:-1]

    @property
    def log_table(self) -> Values:
        return self._logit.log_at_zero

    def log_tables(self, tile: Tile) -> Float[Array, "time *moves lanes"]:
        return jnp.asarray(self._logit.log_probabilities(tile.design(self._logit.covariates)))

    def statistics(self, tile: Tile, counts: Array) -> PyTree:
        return self._logit.statistics(tile.design(self._logit.covariates), counts)

    def maximized(self, statistics: PyTree, step: ArrayLike) -> Self:
        return replace(self, _logit=self._logit.maximized(statistics, step))

    def resembling(self, table: Values, interval: ArrayLike = 1) -> Self:
        return replace(self, _logit=self._logit.with_intercepts(table))
