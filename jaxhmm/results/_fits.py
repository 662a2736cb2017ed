"""`Fits` holds the fits of many series, as stacked arrays."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, PyTree

from jaxhmm._shown import Reported
from jaxhmm.data import Data, as_panel, labels_of, select_units, unit_as_series, with_units
from jaxhmm.execution import Placement, Source, for_each_unit
from jaxhmm.inference import Plan
from jaxhmm.models import HMM, Forecast, checked, forecast_each
from jaxhmm.results import _estimates, _over_time
from jaxhmm.results._ahead import compiled_forecast
from jaxhmm.results._conclusion import concluded
from jaxhmm.results._curvature import Curvature, check_size
from jaxhmm.results._entry import Entry, join_to_fitted, with_initial_distribution
from jaxhmm.results._fit import Fit
from jaxhmm.solvers import (
    CONVERGED,
    ORIGINS,
    STATUSES,
    DataSummary,
    Layout,
    Outcome,
    Sample,
    Sums,
    hessian,
    log_likelihood,
)


@dataclass(frozen=True, eq=False, repr=False)
class Fits(Sequence, Reported):
    """What `fit_many` returns. `fits[i]` is the `Fit` of series i, or raises why it has none.

    Each frame is that of the single fits, one under the other, with the series' label as an outer
    level of the index. A series that failed has no rows. `data` is by default what was fitted;
    other series are matched to the fits by label, or by position if they have none. `begin` is as
    in `Fit`.
    """

    _form: HMM
    labels: pd.Index
    """The labels of the series, in order."""
    _outcome: Outcome
    _origins: Int[np.ndarray, "series start"]
    _summary: DataSummary
    _traces: Float[np.ndarray, " value"]
    _trace_bounds: Int[np.ndarray, "series 2"]
    _errors: dict[int, str]
    _recursion: str
    _dtype: str
    _source: Source | None

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, position: Any) -> Any:
        if isinstance(position, slice):
            return [self[i] for i in range(len(self))[position]]
        if not hasattr(position, "__index__"):
            raise TypeError(f"fits go by position: use fits[fits.labels.get_loc({position!r})]")
        i = range(len(self))[position]
        if i in self._errors:
            label = self.labels[[i]].tolist()[0]
            raise ValueError(f"series {label!r} has no fit: {self._errors[i]}")
        outcome, summary = jax.tree.map(itemgetter(i), (self._outcome, self._summary))
        source, summary = None, summary._replace(sample=Sample.empty(summary))
        if self._source is not None:
            placement = Placement(self._placement.devices[:1])
            source = Source(unit_as_series(self.data, i), placement, None, self._dtype)
            summary = source.summary(self._layout)
        origins = [ORIGINS[code] for code in self._origins[i]]
        details = self._traces[slice(*self._trace_bounds[i])], source, self._recursion, self._dtype
        return concluded(self._layout, summary, outcome, origins, *details)[0]

    def __iter__(self) -> Iterator:
        """Yield every fit in order, and None for a series that failed."""
        return (None if i in self._errors else self[i] for i in range(len(self)))

    @property
    def model(self) -> HMM:
        """One model whose arrays are stacked by series, for `jax.vmap`. A failed series is NaN."""
        return self._layout.model(self._outcome.point)

    @property
    def data(self) -> Data:
        if self._source is None or self._source.data is None:
            raise ValueError("these fits were saved without their data; pass data")
        return self._source.data

    @property
    def log_likelihood(self) -> np.ndarray:
        return self._of_winners(self._outcome.scores.log_likelihood, np.nan)

    @property
    def status(self) -> np.ndarray:
        return np.array(STATUSES, object)[self._outcome.of_winner(self._outcome.scores.status)]

    @property
    def converged(self) -> np.ndarray:
        return self._outcome.of_winner(self._outcome.scores.status) == CONVERGED

    @property
    def iterations(self) -> np.ndarray:
        return self._of_winners(self._outcome.scores.iterations, 0).astype(int)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each series. One that failed has status "failed" and its `error`."""
        errors = np.full(len(self), "", object)
        errors[list(self._errors)] = list(self._errors.values())
        occasions = np.where(self._fitted, self._summary.occasions, 1)
        columns = {
            "log_likelihood": self.log_likelihood,
            "bic": self._layout.count * np.log(occasions) - 2 * self.log_likelihood,
            "status": self.status,
            "iterations": self.iterations,
            "collapsed": self._of_winners(self._outcome.scores.collapsed, False),
            "error": errors,
        }
        return pd.DataFrame(columns, self.labels)

    def score(self, data: Any, *, begin: str = "auto") -> pd.Series:
        """Return the log-likelihood of other data, with each series under its own model."""
        found, rows, chosen = self._entry(data, begin)
        scores = np.where(chosen, 0, np.nan)
        for sign, part, among in (
            (1, found.whole, chosen),
            (-1, found.history, chosen & (found.prefix_lengths > 0)),
        ):
            for units, values in (
                self._each(log_likelihood, part, rows, among, begin) if among.any() else ()
            ):
                scores[units] += sign * values
        return pd.Series(scores, found.data.units, name="log_likelihood")

    def smooth(self, data: Any = None, *, begin: str = "auto") -> pd.DataFrame:
        """Return `Fit.smooth` of every series, in one frame."""
        return _over_time.by_state(*self._rows(_over_time.SMOOTHED, data, begin))

    def filter(self, data: Any = None, *, begin: str = "auto") -> pd.DataFrame:
        """Return `Fit.filter` of every series, in one frame."""
        return _over_time.by_state(*self._rows(_over_time.FILTERED, data, begin))

    def decode(
        self, data: Any = None, method: str = "viterbi", *, begin: str = "auto"
    ) -> pd.Series:
        """Return `Fit.decode` of every series, end to end."""
        return pd.Series(
            *self._rows(_over_time.rows_for_decoding(method), data, begin), name="state"
        )

    def forecast(
        self,
        steps: int = 1,
        covariates: Any = None,
        *,
        data: Any = None,
        plug_in: bool = False,
        begin: str = "auto",
    ) -> Forecast:
        """Forecast every series. Arrays lead with an axis of series, and a failed one is NaN."""
        found, rows, chosen = self._entry(data, begin)
        stack = with_initial_distribution(self._layout.model(self._outcome.point[rows]), begin)
        plan = Plan(self._recursion)
        with self._placement.active():
            return forecast_each(
                stack, found.whole, chosen, steps, covariates, plug_in, plan, compiled_forecast
            )

    def estimates(
        self, method: str = "hessian", level: float = 0.95, *, replicates: int = 200, seed: int = 0
    ) -> pd.DataFrame:
        """Return `Fit.estimates` of every series. A bootstrap takes the series one at a time."""
        _estimates.check_request(method, level)
        data, rows, chosen = self._matched(None)
        layout, points, labels = self._layout, self._outcome.point, self.labels[chosen]
        if method != "hessian":
            options = {"replicates": replicates, "seed": seed}
            tables = [self[i].estimates(method, level, **options) for i in rows[chosen]]
            return pd.concat(tables).set_axis(pd.MultiIndex.from_product([labels, tables[0].index]))
        check_size(layout)
        errors, flags = np.empty(points.shape), np.empty(points.shape, int)
        for units, hessians in self._each(hessian, data, rows, chosen):
            summary = jax.tree.map(itemgetter(units), self._summary)
            errors[units], flags[units] = Curvature(
                layout, summary, points[units], hessians
            ).errors()
        found = points[chosen], errors[chosen], flags[chosen]
        return _estimates.table(layout, *found, level, labels=labels)

    def __repr__(self) -> str:
        return f"Fits({pd.Series(self.status).value_counts().to_dict()})"

    @cached_property
    def _layout(self) -> Layout:
        return Layout(self._form)

    @cached_property
    def _fitted(self) -> Bool[np.ndarray, " series"]:
        return ~np.isin(np.arange(len(self)), list(self._errors))

    @property
    def _placement(self) -> Placement:
        return Placement() if self._source is None else self._source.placement

    def _of_winners(self, scores: np.ndarray, if_failed: float) -> np.ndarray:
        return np.where(self._fitted, self._outcome.of_winner(scores), if_failed)

    def _matched(self, data: Any) -> tuple[Data, Int[np.ndarray, " unit"], np.ndarray]:
        """Return the data as a panel, the position of each unit's fit, and whether it has one."""
        data, errors = (self.data, {}) if data is None else as_panel(data)
        rows = np.arange(len(self))
        if labels_of(data)[0] is None and data.n_units != len(self):
            raise ValueError(f"there are {len(self)} fits, but {data.n_units} unlabelled series")
        if labels_of(data)[0] is None:
            data = with_units(data, self.labels)
        elif not data.units.equals(self.labels):
            rows = self.labels.get_indexer(data.units)
            for label in data.units[rows < 0][:1].tolist():
                raise ValueError(
                    f"no series was fitted under the label {label!r}: leave it out, or fit these "
                    "data with the fits as the start"
                )
        if not (chosen := self._fitted[rows]).any():
            raise ValueError(f"no series has a fit; of the first, {self._errors[rows[0]]}")
        for i in (i for i in errors if chosen[i]):
            raise ValueError(f"series {data.units[[i]].tolist()[0]!r} cannot be read: {errors[i]}")
        checked(self._form, select_units(data, chosen))
        return data, rows, chosen

    def _entry(self, given: Any, begin: str) -> tuple[Entry, Int[np.ndarray, " unit"], np.ndarray]:
        with_initial_distribution(self._form, begin)
        data, rows, chosen = self._matched(given)
        if given is None:
            if begin == "continue":
                raise ValueError('begin="continue" is for later data; pass them as data')
            return Entry.direct(data), rows, chosen
        fitted = None if self._source is None else with_units(self.data, self.labels)
        return join_to_fitted(self._form, fitted, data, begin, True), rows, chosen

    def _each(
        self, kind: Sums, data: Data, rows: np.ndarray, chosen: np.ndarray, begin: str = "initial"
    ) -> list[tuple[np.ndarray, PyTree]]:
        layout, points = self._layout, self._outcome.point[rows]
        if begin == "stationary":
            stack, layout = (
                with_initial_distribution(layout.model(points), begin),
                Layout(with_initial_distribution(self._form, begin)),
            )
            points = layout.point(stack)
        return for_each_unit(kind, layout, points, data, chosen, self._recursion, self._placement)

    def _rows(
        self, kind: _over_time.RowResult, data: Any, begin: str
    ) -> tuple[np.ndarray, pd.Index]:
        found, rows, chosen = self._entry(data, begin)

        def of(kind: _over_time.RowResult) -> np.ndarray:
            parts = self._each(kind, found.whole, rows, chosen, begin)
            parts = [(units, kind.finish(values)) for units, values in parts]
            return _over_time.join_unpadded(parts, found.whole.lengths * chosen)[
                found.new_rows(chosen)
            ]

        values, index = of(kind), select_units(found.data, chosen).index
        _over_time.warn_if_impossible(values, index, lambda: of(_over_time.FILTERED))
        return values, index


Result = TypeVar("Result", Fit, Fits)


def source_of(result: Fit | Fits) -> Source | None:
    return result._source


def without_data(result: Result) -> Result:
    return replace(result, _source=None)
