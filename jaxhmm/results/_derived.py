"""Confidence intervals for functions of the parameters, such as the stationary distribution."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy
from jax import Array

from jaxhmm._arguments import check_choice
from jaxhmm.chains import LatentClasses
from jaxhmm.execution import Placement, program
from jaxhmm.models import fitted_schema, with_indicator_terms
from jaxhmm.solvers import Layout

_QUANTITIES: dict[str, Callable[..., Array]] = {
    "stationary": lambda chain, terms, interval: chain.stationary(terms),
    "durations": lambda chain, terms, interval: chain.durations(terms),
    "transition": lambda chain, terms, interval: chain.transition_at(terms, interval),
    "class_weights": lambda chain, terms, interval: chain.class_weights_at(terms),
}


def by_state(values: Any, name: str) -> pd.Series:
    """Return the values as a series indexed by state, or by class and state."""
    names = ["class", "state"][-values.ndim :]
    index = pd.MultiIndex.from_product(list(map(range, values.shape)), names=names)
    return pd.Series(
        np.ravel(values),
        index if values.ndim > 1 else pd.RangeIndex(len(values), name="state"),
        name=name,
    )


@dataclass(frozen=True)
class _Quantity:
    """This class evaluates a derived quantity at a point, for each of `rows` rows of terms.

    `function` is a key of `_QUANTITIES` or the user's own function. Instances are hashable, so that
    they can describe a compiled program.
    """

    layout: Layout
    function: str | Callable
    interval: float | None
    rows: int

    def __call__(self, point: Array, terms: dict[str, Array]) -> Array:
        model = self.layout.model(point)

        def at(row: dict[str, Array]) -> Array:
            if callable(self.function):
                return jnp.asarray(self.function(model, row))
            return _QUANTITIES[self.function](model.chain, row, self.interval)

        return jax.vmap(at, axis_size=self.rows)(terms)


@program
def _with_slopes(quantity: _Quantity) -> Callable:
    """Build the program that returns the quantity and its Jacobian with respect to the point."""
    return lambda point, terms: (quantity(point, terms), jax.jacfwd(quantity)(point, terms))


@program
def _at_points(quantity: _Quantity) -> Callable:
    """Build the program that evaluates the quantity at each of a stack of points."""
    return jax.vmap(quantity, (0, None))


class Request(NamedTuple):
    """This class holds what `Fit.intervals` was asked for: a quantity on a grid of covariates."""

    layout: Layout
    name: str
    quantity: _Quantity
    terms: dict[str, np.ndarray]
    """The regression terms at each row of `grid`."""
    grid: pd.DataFrame

    @classmethod
    def of(
        cls, layout: Layout, quantity: Any, covariates: Any, means: np.ndarray, interval: float
    ) -> "Request":
        """Check the arguments of `Fit.intervals`. A term that is not given is held at its mean."""
        if not callable(quantity):
            check_choice(quantity, _QUANTITIES, "quantity")
        if quantity == "class_weights" and not isinstance(layout.template.chain, LatentClasses):
            raise ValueError("this model has no latent classes; fit it with classes=")
        grid, term_means = _grid(layout, covariates), dict(zip(layout.terms, means, strict=True))
        rows = [
            term_means | (with_indicator_terms(layout.template, row) or {})
            for row in grid.to_dict("records") or [{}]
        ]
        terms = {term: np.array([row[term] for row in rows], float) for term in layout.terms}

        if callable(quantity):
            # Wrap the user's function anew, so that it is compiled again. It may read variables
            # that have changed since the last call.
            own = partial(quantity) if len(grid.columns) else lambda model, _: quantity(model)
            return cls(layout, "value", _Quantity(layout, own, None, len(rows)), terms, grid)
        named = _Quantity(layout, quantity, np.asarray(interval).item(), len(rows))
        return cls(layout, quantity, named, terms, grid)

    def by_delta_method(self, errors_of_functions: Callable, level: float) -> pd.DataFrame:
        """Return the table with delta-method intervals.

        Those of probabilities are computed on the logit scale, and those of durations on the log
        scale, so that they stay in range. `errors_of_functions` is `Curvature.errors_of_functions`.
        """
        with Placement().active():
            both = _with_slopes(self.quantity)
            values, slopes = jax.device_get(both(self.layout.template_point, self.terms))
        slopes = np.where(np.isfinite(values)[..., None], slopes, 0)
        errors, flags = errors_of_functions(values.ravel(), slopes.reshape(values.size, -1))
        errors = errors.reshape(values.shape)
        half_widths = np.multiply.outer([-1, 1], scipy.special.ndtri((1 + level) / 2) * errors)
        with np.errstate(all="ignore"):
            log_odds = scipy.special.logit(values) + half_widths / (values * (1 - values))
            ends = {
                "value": values + half_widths,
                "durations": values * np.exp(half_widths / values),
            }
        return self._frame(
            values, errors, *ends.get(self.name, scipy.special.expit(log_odds))
        ).assign(flag=flags)

    def by_percentiles(self, points: np.ndarray, level: float) -> pd.DataFrame:
        """Return the table with percentile intervals, from the bootstrap replicates' `points`."""
        with Placement().active():
            stack = np.vstack([self.layout.template_point, points])
            values = np.asarray(_at_points(self.quantity)(stack, self.terms))
        with np.errstate(invalid="ignore"):
            ends = np.quantile(values[1:], [(1 - level) / 2, (1 + level) / 2], 0, method="nearest")
            return self._frame(values[0], values[1:].std(0, ddof=1), *ends).assign(flag="")

    def _frame(self, *columns: np.ndarray) -> pd.DataFrame:
        """Build the table from the estimates, standard errors, lower ends and upper ends."""
        shape = columns[0].shape[1:]
        names = [self.name + f"[{','.join(map(str, i))}]" * bool(i) for i in np.ndindex(shape)]
        heads = "estimate", "standard_error", "lower", "upper"
        frame = pd.DataFrame(
            {"parameter": names * len(columns[0])}
            | {h: x.ravel() for h, x in zip(heads, columns, strict=True)}
        )
        if not len(self.grid.columns):
            return frame
        varied = [name for name in self.grid if self.grid[name].nunique() > 1] or list(self.grid)
        return frame.set_axis(self.grid.set_index(varied).index.repeat(len(names)))


def _grid(layout: Layout, covariates: Any) -> pd.DataFrame:
    """Return a row for each combination of the covariates' values. A frame keeps its rows."""
    if isinstance(covariates, Mapping) and covariates:
        values = [np.atleast_1d(x) for x in covariates.values()]
        covariates = pd.MultiIndex.from_product(values, names=list(covariates)).to_frame()
    grid, schema = pd.DataFrame(covariates).reset_index(drop=True), fitted_schema(layout.template)
    used = [
        c.name for c in (schema.covariates if schema else ()) if set(c.terms) & set(layout.terms)
    ]
    for name in grid:
        check_choice(name, dict.fromkeys([*used, *layout.terms]), "covariate of the model")
    return grid
