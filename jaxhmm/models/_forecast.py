"""The predictive distribution of future observations, which is a mixture over the states."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxhmm._tracing import Alike, Values
from jaxhmm.data import Tile
from jaxhmm.emissions import Emission, Mixture, compiled_log_densities, is_text, stacked_marginal
from jaxhmm.models import _future, _reading
from jaxhmm.models._model import Model, response_labels
from jaxhmm.parameters import replace


class Forecast(eqx.Module):
    """The predictive distribution of future states and observations.

    Summaries such as `mean` have shape `(steps,)`, or `(n, steps)` for a panel. With several
    responses they gain a last axis. All but `states` are computed with SciPy, outside `jit`. A text
    category counts as its position among the categories.
    """

    _model: Model
    _weights: Float[Values, "*steps paths state"]
    """The mixture weights. A path is an emission's context or, with lags, a simulated future."""
    _terms: Mapping[str, Float[Values, "*steps paths"]]
    """The values that the emission reads as covariates, at each step of each path."""
    _is_panel: bool = eqx.field(static=True)
    _units: pd.Index | None = None
    _is_stack: bool = eqx.field(static=True, default=False)
    """Whether each unit has a model of its own. The forecast of a unit without one is NaN."""

    @property
    def states(self) -> Float[Values, "*steps state"]:
        """The probability of each state at each step, of shape `(..., k)`."""
        return self._weights.sum(-2)

    @property
    def mean(self) -> np.ndarray:
        return self._each(lambda distribution, _: distribution.mean())

    @property
    def variance(self) -> np.ndarray:
        return self._each(lambda distribution, _: distribution.var())

    def quantile(self, level: Any) -> np.ndarray:
        """Return the quantile at `level`. An array of levels adds a first axis."""
        level = np.asarray(level, float)
        if not ((level > 0) & (level < 1)).all():
            raise ValueError(f"a quantile's level must lie strictly between 0 and 1, not {level}")
        level = level.reshape(level.shape + (1,) * (self._weights.ndim - 2))
        return self._each(lambda distribution, _: distribution.ppf(level))

    def value_at_risk(self, level: float = 0.01) -> np.ndarray:
        """Return the loss that is exceeded with probability `level`, as a positive number."""
        return -self.quantile(level)

    def cdf(self, y: Any) -> np.ndarray:
        """Return the marginal probability P(Y <= y) of each response."""
        y = self._observations(y)
        return self._each(lambda distribution, j: distribution.cdf(y[..., j]))

    def density(self, y: Any) -> np.ndarray:
        """Return the joint density or probability of `y`, which is broadcast against the steps."""
        y, model = self._observations(y)[..., None, :], self._model
        shape = np.broadcast_shapes(y.shape[:-1], self._weights.shape[:-1])
        # Each model of a stack reads its own rows.
        axis, count = (-3, shape[-3]) if self._is_stack else (0, 1)

        def grouped(x: Values, *columns: int) -> Alike:
            moved = np.moveaxis(np.broadcast_to(x, shape + columns), axis % len(shape), 0)
            return moved.reshape(count, -1, *columns, 1)

        rows, schema = grouped(y, y.shape[-1]), _future.schema_for_model(model, y.shape[-1])
        coded = _reading.coded_responses(model, schema, rows.reshape(-1, *rows.shape[2:]))
        terms = {name: grouped(x) for name, x in self._terms.items()}
        tile = Tile(coded.reshape(rows.shape), terms, np.zeros((count, 1), int))  # type: ignore[arg-type]
        with jax.enable_x64(True):
            values = np.asarray(_log_densities(model.emission, tile, self._is_stack))
        values = values.reshape(*np.moveaxis(np.empty(shape, bool), axis, 0).shape, -1)
        values = np.moveaxis(values, 0, axis % len(shape))
        nan_if_missing = sum(0 * np.asarray(x).sum(-1) for x in self._terms.values())
        return (np.asarray(self._weights) * np.exp(values)).sum((-1, -2)) + nan_if_missing

    def to_frame(self, quantiles: Sequence[float] = (0.05, 0.5, 0.95)) -> pd.DataFrame:
        """Return state probabilities and a summary of each response, with a row for each step."""
        states = np.asarray(self.states)
        index: pd.Index = pd.RangeIndex(1, states.shape[-2] + 1, name="step")
        if self._is_panel:
            units = pd.RangeIndex(len(states), name="unit") if self._units is None else self._units
            index = pd.MultiIndex.from_product([units, index])
        columns = {f"state_{i}": states[..., i] for i in range(states.shape[-1])}
        for j, name in enumerate(response_labels(self._model)):
            distribution, labels = (
                predictive_distribution(self, j),
                self._model.emission.describe().categories.get(j, ()),
            )
            if is_text(labels):
                summaries = {
                    f"P({c})": distribution.cdf(i) - distribution.cdf(i - 1)
                    for i, c in enumerate(labels)
                }
            else:
                summaries = {"mean": distribution.mean(), "variance": distribution.var()}
                summaries |= {f"q{level:g}": distribution.ppf(level) for level in quantiles}
            columns |= {
                f"{name}_{key}" if self._width > 1 else key: v for key, v in summaries.items()
            }
        frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
        return frame[~np.isnan(states[..., 0]).ravel()] if self._is_stack else frame

    def __repr__(self) -> str:
        return f"Forecast(states of shape {self.states.shape}; see .to_frame())"

    @property
    def _width(self) -> int:
        return len(response_labels(self._model))

    def _observations(self, y: Any) -> np.ndarray:
        y = np.asarray(_future.as_responses(self._model, y), float)
        return y[..., None] if self._width == 1 else y

    def _each(self, function: Callable[[Mixture, int], np.ndarray]) -> np.ndarray:
        """Apply `function` to each response's predictive distribution, and stack the results."""
        values = [function(predictive_distribution(self, j), j) for j in range(self._width)]
        return values[0] if len(values) == 1 else np.stack(values, -1)


@eqx.filter_jit
def _log_densities(emission: Emission, tiles: Tile, is_stack: bool) -> Values:
    axes = jax.tree.map(lambda x: 0 if is_stack and eqx.is_inexact_array(x) else None, emission)
    return eqx.filter_vmap(compiled_log_densities, in_axes=(axes, 0))(emission, tiles)


def with_labels(forecast: Forecast, model: Model, units: pd.Index) -> Forecast:
    """Return the forecast with the given model and the given labels for its units."""
    return replace(forecast, _model=model, _units=units)


def predictive_distribution(forecast: Forecast, column: int) -> Mixture:
    """Return the marginal predictive distribution of one response, as a mixture in NumPy."""
    emission, terms = jax.tree.map(
        lambda a: np.asarray(a) if eqx.is_array(a) else a,
        (forecast._model.emission, forecast._terms),
    )
    terms = {name: x[..., None] for name, x in terms.items()}
    if forecast._is_stack:
        parts = stacked_marginal(emission, column, terms, forecast._weights.shape)
    else:
        parts = emission.marginal(column, terms)
    return Mixture(np.asarray(forecast._weights, float), parts, 2)
