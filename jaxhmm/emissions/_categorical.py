"""One categorical response, with an optional multinomial logit on covariates."""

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

from jaxhmm._arguments import as_names
from jaxhmm._tracing import namespace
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
from jaxhmm.emissions._mixture import Mixture
from jaxhmm.inference import Summand, sum_time_and_lanes
from jaxhmm.parameters import INDEX, LABEL, STATE, Logit, Simplex, Values, as_values, replace

_MOST_CATEGORIES = 10_000
_MOST_ONE_HOT = 16
"""Beyond this many categories, indexing is faster than comparing with each category."""


class Categorical(Family):
    """A categorical response with C categories.

    `probabilities` is `(k, C)`. `categories` are the C labels, by default 0 to C - 1.

    With `covariates`, give `coefficients` instead: `(k, C, 1 + p)`, with the intercept first, and 0
    for the first category. The attribute `probabilities` then gives the probabilities when every
    covariate is 0.
    """

    one_response: ClassVar[bool] = True
    _table: Simplex | Logit
    categories: tuple = eqx.field(static=True)

    def __init__(
        self,
        probabilities: Any = None,
        categories: Sequence[Any] | None = None,
        coefficients: Any = None,
        covariates: Sequence[str] = (),
    ) -> None:
        if (probabilities is None) == (coefficients is None) or (
            len(covariates) and coefficients is None
        ):
            raise ValueError("give either probabilities, or coefficients with their covariates")
        plain = coefficients is None
        name, expected = ("probabilities", "(k, C)") if plain else ("coefficients", "(k, C, 1 + p)")
        value = as_values(probabilities if plain else coefficients, name)
        if value.ndim != (2 if plain else 3):
            raise ValueError(f"{name} must have shape {expected}, not {value.shape}")
        size = value.shape[1]
        labels = range(size) if categories is None else categories
        self.categories = tuple(c.item() if isinstance(c, np.generic) else c for c in labels)
        if len(self.categories) != size or len(set(self.categories)) != size:
            raise ValueError(f"categories must be {size} distinct labels, not {self.categories}")
        if plain:
            self._table = Simplex.of(value, name, (STATE, LABEL), labels=self.categories)
        else:
            terms = tuple(as_names(covariates))
            self._table = Logit.build(value, name, (STATE, INDEX), terms, np.arange(size) == 0)

    @property
    def probabilities(self) -> Values:
        table = self._table
        return (
            table.value if isinstance(table, Simplex) else namespace(table).exp(table.log_at_zero)
        )

    @property
    def coefficients(self) -> Values | None:
        return self._table.value if isinstance(self._table, Logit) else None

    @property
    def covariates(self) -> tuple[str, ...]:
        return self._table.covariates if isinstance(self._table, Logit) else ()

    def _log_tables(self, tile: Tile) -> Float[Array, "#time state category #lanes"]:
        if isinstance(self._table, Logit):
            return jnp.asarray(self._table.log_probabilities(tile.design(self.covariates)))
        return jnp.asarray(self._table.log)[None, ..., None]

    def sample(self, key: PRNGKeyArray, covariates: Covariates) -> Float[Array, "state response"]:
        logits = self._log_tables(Tile.single(0.0, covariates))[0]
        return jax.random.categorical(key, logits, 1).astype(logits.dtype)

    def marginal(self, column: int, covariates: Covariates) -> Distribution:
        shares = self.probabilities
        if isinstance(self._table, Logit):
            x = np.stack(np.broadcast_arrays(1, *(covariates[t] for t in self.covariates)), -1)
            table = self._table.value
            logits = table[..., 0] + (table[..., 1:] * x[..., None, 1:]).sum(-1)
            shares = scipy.special.softmax(logits, -1)
        # Each component is a point mass at one category's value.
        return Mixture(shares, scipy.stats.bernoulli(0, loc=category_values(self.categories)))

    @classmethod
    def for_columns(  # type: ignore[override]
        cls,
        states: int,
        columns: Columns,
        categories: int | Sequence[Any] | None = None,
        covariates: Sequence[str] = (),
    ) -> Self:
        ((column, distinct),) = columns.items()
        if categories is None:
            categories = column.levels or [int(v) if v % 1 == 0 else v for v in distinct()]
        is_number = isinstance(categories, int)
        labels = list(range(min(categories, _MOST_CATEGORIES + 1)) if is_number else categories)  # type: ignore[arg-type,type-var]
        if len(labels) > _MOST_CATEGORIES:
            raise ValueError(
                f"{column.name!r} has over {_MOST_CATEGORIES:,} categories: is it continuous?"
            )
        if covariates:
            return cls(
                None, labels, np.zeros((states, len(labels), 1 + len(covariates))), covariates
            )
        return cls(np.full((states, len(labels)), 1 / len(labels)), labels)

    def initial_guess(self, y: Rows, weights: StateWeights) -> Self:
        counts = self._counts(Tile(y[..., None], {}, jnp.zeros(1)), weights[..., None])
        counts += 0.05 * counts.mean(0) + 1e-3
        table = self._table
        if isinstance(table, Logit):
            return replace(self, _table=table.with_intercepts(counts))
        return replace(self, _table=table.maximized(counts))

    def state_levels(self, covariates: Covariates) -> Values:
        shares = self.probabilities
        if isinstance(self._table, Logit):
            xp = namespace(self, covariates)
            design = xp.concatenate([xp.ones(1), *(covariates[t] for t in self.covariates)])
            shares = xp.exp(self._table.log_probabilities(design[None, :, None])[0, ..., 0])
        return (shares * category_values(self.categories)).sum(-1)

    def describe(self) -> Traits:
        return Traits(
            self._table.shape[0],
            1,
            self.covariates,
            {0: self.categories},
            closed_form=isinstance(self._table, Simplex),
            regular=True,
            stackable=True,
        )

    @property
    def _uses_indexing(self) -> bool:
        return len(self.categories) > _MOST_ONE_HOT

    def _codes(self, tile: Tile) -> Array:
        """Return `(time, lanes)` category indices, out of range for a value that is not one."""
        y = tile.y[:, 0]
        return jnp.where((y >= 0) & (y % 1 == 0), y, len(self.categories)).astype(jnp.int32)

    def log_densities(self, tile: Tile) -> ByState:
        tables = self._log_tables(tile)
        if isinstance(self._table, Simplex) and self._uses_indexing:
            found = tables[0, ..., 0].at[:, self._codes(tile)].get(mode="fill", fill_value=-np.inf)
            return jnp.where(jnp.isnan(tile.y), 0, found.swapaxes(0, 1))
        values = jnp.where(jnp.isnan(tile.y), 0, jnp.full((), -jnp.inf, tables.dtype))
        for code in range(len(self.categories)):
            values = jnp.where(tile.y == code, tables[:, :, code], values)
        return values

    def _by_category(self, tile: Tile, weights: ByState) -> list[ByState]:
        """Return, for each category, the weights of the rows that have it, and 0 elsewhere."""
        return [jnp.where(tile.y == code, weights, 0) for code in range(len(self.categories))]

    def _counts(self, tile: Tile, weights: ByState) -> Float[Array, "state category"]:
        if not self._uses_indexing:
            return jnp.stack(sum_time_and_lanes(*self._by_category(tile, weights)), 1)
        zeros = jnp.zeros_like(weights, shape=self._table.shape[:2])
        return zeros.at[:, self._codes(tile)].add(weights.swapaxes(0, 1), mode="drop")

    def expected_statistics(self, tile: Tile, weights: ByState) -> PyTree:
        if isinstance(self._table, Simplex):
            return self._counts(tile, weights)
        counts = jnp.stack(self._by_category(tile, weights), 2)
        return self._table.statistics(tile.design(self.covariates), counts)

    def _summand(self, tile: Tile) -> Summand | None:
        if not isinstance(self._table, Simplex) or self._uses_indexing:
            return None
        codes = jnp.arange(len(self.categories), dtype=tile.y.dtype)[:, None]
        return Summand(_category_terms, tile.y, codes)

    def m_step(self, statistics: PyTree, step: ArrayLike) -> Self:
        if isinstance(self._table, Logit):
            return replace(self, _table=self._table.maximized(statistics, step))
        return replace(self, _table=self._table.maximized(statistics))


def _category_terms(
    y: Float[Array, "1 lanes"], codes: Array, weights: Float[Array, "state lanes"]
) -> Float[Array, "state category lanes"]:
    """Return what one row adds to the expected count of each state and category."""
    return jnp.where(y == codes, weights[:, None], 0)


def is_text(categories: tuple) -> bool:
    return any(isinstance(label, str) for label in categories)


def category_values(categories: tuple) -> np.ndarray:
    """Return the number that stands for each category: its label, or for text its position."""
    return np.array(range(len(categories)) if is_text(categories) else categories, float)
