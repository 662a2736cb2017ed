"""Berchtold's (1999) double chain: a categorical response that also depends on its last values."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray, PyTree

from jaxhmm._arguments import check_whole
from jaxhmm._tracing import Alike, namespace
from jaxhmm.data import Tile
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
from jaxhmm.emissions._categorical import Categorical, category_values
from jaxhmm.emissions._mixture import Mixture
from jaxhmm.emissions._past import earlier_response
from jaxhmm.parameters import LABEL, STATE, Simplex, Values, as_values, replace

_MOST_CELLS = 100_000


class DoubleChain(Family):
    """A categorical response that depends on the state and on its own last p values.

    `probabilities` is `(k,) + (C,)*(p+1)`. Its axes are the state, the last p responses from the
    oldest, and the new response. The likelihood conditions on the first p rows. The C `categories`
    are as in `Categorical`.
    """

    one_response: ClassVar[bool] = True
    _table: Simplex
    categories: tuple = eqx.field(static=True)

    def __init__(self, probabilities: Any, categories: Sequence[Any] | None = None) -> None:
        value = as_values(probabilities, "probabilities")
        if value.ndim < 3 or len(set(value.shape[1:])) > 1:
            raise ValueError(f"probabilities must have shape (k,) + (C,)*(p+1), not {value.shape}")
        size, axes = value.shape[-1], (STATE, *[LABEL] * (value.ndim - 1))
        self.categories = Categorical(np.full((1, size), 1 / size), categories).categories
        self._table = Simplex.of(value, "probabilities", axes, labels=self.categories)

    @property
    def probabilities(self) -> Values:
        return self._table.value

    @property
    def _lags(self) -> int:
        return len(self._table.axes) - 2

    def _history(self, covariates: Covariates) -> Alike:
        """Encode the last p responses as one index. A missing one counts as the first category."""
        xp, size = namespace(covariates), len(self.categories)
        codes = (
            xp.nan_to_num(covariates[earlier_response(n + 1)]) * size**n for n in range(self._lags)
        )
        return xp.asarray(sum(codes)).astype(np.int32)

    def _cells(self, tile: Tile) -> Array:
        """Return each row's index into a state's flattened table, out of range if y is missing."""
        y, size = tile.y[:, 0], len(self.categories)
        cells = self._history(tile.covariates) * size + jnp.nan_to_num(y).astype(jnp.int32)
        return jnp.where(y >= 0, cells, size ** (self._lags + 1))

    def log_densities(self, tile: Tile) -> ByState:
        table = jnp.asarray(self._table.log).reshape(self._table.shape[0], -1)
        found = table.at[:, self._cells(tile)].get(mode="fill", fill_value=-np.inf)
        return jnp.where(jnp.isnan(tile.y), 0, found.swapaxes(0, 1))

    def expected_statistics(self, tile: Tile, weights: ByState) -> PyTree:
        zeros = jnp.zeros_like(weights, shape=self._table.shape).reshape(weights.shape[1], -1)
        counts = zeros.at[:, self._cells(tile)].add(weights.swapaxes(0, 1), mode="drop")
        return counts.reshape(self._table.shape)

    def m_step(self, statistics: PyTree, step: ArrayLike) -> Self:
        return replace(self, _table=self._table.maximized(statistics))

    def _next_probabilities(self, covariates: Covariates) -> Alike:
        """Return each state's probabilities of the next response, given the earlier ones."""
        value, size = self.probabilities, len(self.categories)
        table = value.reshape(*value.shape[: value.ndim - self._lags - 1], -1, size)
        is_history = self._history(covariates)[..., None] == np.arange(table.shape[-2])
        return (table * is_history[..., None]).sum(-2)

    def sample(self, key: PRNGKeyArray, covariates: Covariates) -> Float[Array, "state response"]:
        logits = jnp.log(self._next_probabilities(covariates))
        return jax.random.categorical(key, logits)[:, None].astype(logits.dtype)

    def marginal(self, column: int, covariates: Covariates) -> Distribution:
        # This makes the distribution NaN wherever an earlier response is missing.
        zero_or_nan = 0 * sum(covariates[earlier_response(n + 1)] for n in range(self._lags))
        shares = self._next_probabilities(covariates) + np.asarray(zero_or_nan)[..., None]
        return Mixture(shares, scipy.stats.bernoulli(0, loc=category_values(self.categories)))

    def state_levels(self, covariates: Covariates) -> Values:
        means = (self.probabilities * category_values(self.categories)).sum(-1)
        return means.reshape(len(means), -1).mean(1)

    @classmethod
    def for_columns(  # type: ignore[override]
        cls,
        states: int,
        columns: Columns,
        lags: int = 1,
        categories: int | Sequence[Any] | None = None,
    ) -> Self:
        check_whole("lags", lags, 1)
        labels = Categorical.for_columns(1, columns, categories).categories
        if len(labels) ** (lags + 1) > _MOST_CELLS or lags > 16:
            raise ValueError(
                f"{len(labels)} categories at {lags} lags are over the limit of "
                f"{_MOST_CELLS:,} cells"
            )
        return cls(np.full((states, *[len(labels)] * (lags + 1)), 1 / len(labels)), labels)

    def initial_guess(self, y: Rows, weights: StateWeights) -> Self:
        earlier = {earlier_response(n): jnp.roll(y, n, 0) for n in range(1, self._lags + 1)}
        counts = self.expected_statistics(
            Tile(y[..., None], earlier, jnp.zeros(1)), weights[..., None]
        )
        return self.m_step(counts + 0.2 * counts.mean(0) + 0.1, 1)

    def describe(self) -> Traits:
        return Traits(
            self._table.shape[0], 1, (), {0: self.categories},
            closed_form=True, regular=True, stackable=True, lags={0: self._lags},
        )  # fmt: skip
