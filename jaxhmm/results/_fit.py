"""`Fit` holds a fitted model and how it was reached, and gives labelled results from it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm._arguments import check_choice
from jaxhmm._shown import Reported
from jaxhmm._warnings import no_repeated_warnings
from jaxhmm.chains import LatentClasses
from jaxhmm.data import Data, as_data, notes_of, unit_as_series
from jaxhmm.execution import Placement, Source, compiling_ahead, total
from jaxhmm.inference import Plan
from jaxhmm.models import (
    HMM,
    Forecast,
    Stream,
    adapt_data_to_model,
    checked,
    forecast,
    with_indicator_terms,
    with_labels,
)
from jaxhmm.results import _bootstrap, _derived, _estimates, _over_time, _summary
from jaxhmm.results._ahead import compiled_forecast, compiled_stream
from jaxhmm.results._curvature import Curvature, check_size, prepare_derivatives
from jaxhmm.results._entry import Entry, join_to_fitted, with_initial_distribution
from jaxhmm.results._findings import Finding
from jaxhmm.solvers import DataSummary, Layout, entropy, hessian, log_likelihood, score_products


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Reported):
    """The result of `fit`. A method that takes `data` uses the fitted data by default.

    All methods compute in float64.

    `begin` says how the chain enters other data: by its "initial" distribution, by its "stationary"
    distribution, or with "continue" from the end of each unit's fitted data. "auto" continues where
    the times show that the data follow, and otherwise takes the initial distribution.
    """

    model: HMM
    log_likelihood: float
    n_observations: float
    """The number of occasions at which anything was observed, counted by their weights."""
    n_units: float
    status: str
    """One of "converged", "max_iterations", "stalled" or "interrupted"."""
    iterations: int
    trace: np.ndarray
    """The best objective so far, at the start and after each iteration. It includes any prior."""
    starts: pd.DataFrame
    """Every start of the search, with its score and whether it reached the best."""
    warnings: tuple[str, ...]
    _source: Source | None = None
    _recursion: str = "auto"
    _findings: tuple[Finding, ...] = ()
    """The code and the data of each warning."""

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def n_parameters(self) -> int:
        return self.model.n_parameters

    @property
    def aic(self) -> float:
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """BIC with the observed occasions as the sample size, as in the paper."""
        return float(np.log(self.n_observations)) * self.n_parameters - 2 * self.log_likelihood

    @property
    def bic_units(self) -> float:
        """BIC with the units as the sample size, as LMest has it for panels."""
        return float(np.log(self.n_units)) * self.n_parameters - 2 * self.log_likelihood

    @cached_property
    def icl(self) -> float:
        """BIC plus twice the entropy of the posterior over whole paths."""
        return self.bic + 2 * float(total(entropy, self._layout, self._training, self._recursion))

    @property
    def data(self) -> Data:
        if self._training.data is None:
            raise ValueError("the fitted data came in parts; pass one of them as data")
        return self._training.data

    def score(self, data: Any, *, begin: str = "auto") -> float:
        """Return the log-likelihood of other data, given the fitted data if they continue them."""
        layout, placement = self._entering(begin), placement_of(self)

        def of(data: Any) -> float:
            return float(
                total(log_likelihood, layout, Source(data, placement, once=True), self._recursion)
            )

        if (whole := Source(data, placement, once=True).data) is None:
            if begin == "continue":
                raise ValueError('begin="continue" needs the data whole, not in parts')
            return of(data)
        with no_repeated_warnings():
            found = entry_of(self, whole, begin)
            return of(found.whole) - (of(found.history) if found.prefix_lengths.any() else 0)

    def smooth(self, data: Any = None, *, begin: str = "auto") -> pd.DataFrame:
        """Return P(state | all the unit's data), with a row an occasion and a column a state."""
        return _over_time.by_state(
            *self._rows(_over_time.SMOOTHED, entry_of(self, data, begin), begin)
        )

    def filter(self, data: Any = None, *, begin: str = "auto") -> pd.DataFrame:
        """Return P(state | the data up to that occasion), in a frame like that of `smooth`."""
        return _over_time.by_state(
            *self._rows(_over_time.FILTERED, entry_of(self, data, begin), begin)
        )

    def decode(
        self, data: Any = None, method: str = "viterbi", *, begin: str = "auto"
    ) -> pd.Series:
        """Return the Viterbi path, or with "local" the likeliest state at each occasion."""
        kind = _over_time.rows_for_decoding(method)
        return pd.Series(*self._rows(kind, entry_of(self, data, begin), begin), name="state")

    def classes(self, data: Any = None, *, begin: str = "auto") -> pd.DataFrame:
        """Return P(latent class | the unit's data), with a row a unit and a column a class."""
        if not isinstance(self.model.chain, LatentClasses):
            raise ValueError("this model has no latent classes; fit it with classes=")
        found = entry_of(self, data, begin)
        values = self._rows(_over_time.CLASSES, found, begin)[0][np.cumsum(found.data.lengths) - 1]
        return pd.DataFrame(values, found.data.units).rename_axis(columns="class")

    def forecast(
        self,
        steps: int = 1,
        covariates: Any = None,
        *,
        data: Any = None,
        plug_in: bool = False,
        begin: str = "auto",
    ) -> Forecast:
        """Forecast from the end of the data, as `HMM.forecast` does."""
        model, found = with_initial_distribution(self.model, begin), entry_of(self, data, begin)
        with placement_of(self).active():
            whole, plan = checked(model, found.whole), Plan(self._recursion)
            result = forecast(model, whole, steps, covariates, plug_in, plan, compiled_forecast)
        return with_labels(result, self.model, found.data.units)

    def one_step_forecasts(self, data: Any = None, *, begin: str = "auto") -> Forecast:
        """Forecast every occasion from the ones before it, in the order of `data.index`."""
        return _over_time.one_step_forecasts(
            with_initial_distribution(self.model, begin),
            entry_of(self, data, begin),
            self._recursion,
        )

    def residuals(self, data: Any = None, seed: int = 0, *, begin: str = "auto") -> pd.DataFrame:
        """Return the forecast pseudo-residuals, which are i.i.d. N(0, 1) if the model is right.

        Those of a discrete response are randomised within their step, by `seed`.
        """
        model, found = with_initial_distribution(self.model, begin), entry_of(self, data, begin)
        return _over_time.residuals(model, found, self._recursion, seed)

    def stream(self, unit: Any = None, *, begin: str = "continue") -> Stream:
        """Return an online filter that carries on from the fitted data, or from one `unit`'s."""
        model = with_initial_distribution(self.model, begin)
        if begin in ("initial", "stationary"):
            return model.stream()
        if unit is None and self.data.n_units > 1:
            raise ValueError('say which unit the stream carries on from, or pass begin="initial"')
        if unit is not None and unit not in self.data.units:
            check_choice(unit, self.data.units, "unit")
        series = unit_as_series(self.data, 0 if unit is None else self.data.units.get_loc(unit))
        with placement_of(self).active():
            return compiled_stream(model, series, Plan(self._recursion))

    def stationary(self, covariates: dict[str, Any] | None = None) -> pd.Series:
        """Return the long-run share of time in each state, for each latent class if any."""
        return _derived.by_state(
            self.model.chain.stationary(with_indicator_terms(self.model, covariates)), "share"
        )

    def durations(self, covariates: dict[str, Any] | None = None) -> pd.Series:
        """Return the mean stay in each state, in occasions or in units of continuous time."""
        return _derived.by_state(
            self.model.chain.durations(with_indicator_terms(self.model, covariates)), "duration"
        )

    def intervals(
        self,
        quantity: str | Callable[..., Any],
        covariates: Any = None,
        *,
        interval: float = 1,
        method: str = "hessian",
        level: float = 0.95,
        replicates: int = 200,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Return a table like that of `estimates` for a function of the parameters.

        `quantity` is "stationary", "durations", "transition" (over an `interval` of time),
        "class_weights", or a function of the model that JAX can differentiate. `covariates` is
        `{name: value}`, where a value may be a grid; one that is left out stands at its mean.
        `method` is as in `estimates`.
        """
        _estimates.check_request(method, level)
        layout, means = self._layout, self._data_summary.terms.mean
        asked = _derived.Request.of(layout, quantity, covariates, means, interval)
        if method == "bootstrap":
            arguments = whole_data(self), placement_of(self), self._recursion, replicates, seed
            return asked.by_percentiles(
                _bootstrap.bootstrap_points(self.model, *arguments)[0], level
            )
        errors = partial(
            self._curvature.errors_of_functions, score_products=self._score_products(method)
        )
        return asked.by_delta_method(errors, level)

    def estimates(
        self, method: str = "hessian", level: float = 0.95, *, replicates: int = 200, seed: int = 0
    ) -> pd.DataFrame:
        """Return a frame of `parameter`, `estimate`, `standard_error`, `lower`, `upper` and `flag`.

        `method` is "hessian" (observed information), "sandwich" (robust, by unit) or "bootstrap"
        (parametric). Wherever a standard error is NaN, `flag` says why: "fixed", "boundary",
        "separated" or "unidentified".
        """
        _estimates.check_request(method, level)
        if method == "bootstrap":
            arguments = (
                whole_data(self),
                placement_of(self),
                self._recursion,
                level,
                replicates,
                seed,
            )
            return _bootstrap.estimates(self.model, *arguments)
        layout, errors = self._layout, self._curvature.errors(self._score_products(method))
        return _estimates.table(layout, layout.template_point[None], *errors, level)

    def summary(self, method: str = "hessian", level: float = 0.95) -> str:
        """Return the fit and its estimates as text."""
        notes = () if self._training.data is None else notes_of(self.data)
        return _summary.summary(self, self.estimates(method, level), method, level, notes)

    def __repr__(self) -> str:
        return (
            f"Fit(states={self.model.states}, order={self.model.order}, "
            f"log_likelihood={self.log_likelihood:.3f}, bic={self.bic:.2f}, status={self.status!r})"
        )

    @property
    def _training(self) -> Source:
        if self._source is None:
            raise ValueError("this fit was saved without its data; pass data, or refit with start=")
        return self._source

    @cached_property
    def _layout(self) -> Layout:
        return Layout(self.model)

    @cached_property
    def _data_summary(self) -> DataSummary:
        with placement_of(self).active():
            return self._training.summary(self._layout)

    @cached_property
    def _curvature(self) -> Curvature:
        check_size(layout := self._layout)
        with compiling_ahead() as start:
            start(partial(prepare_derivatives, layout))
            matrix = total(hessian, layout, self._training, self._recursion)
        return Curvature(layout, self._data_summary, layout.template_point[None], matrix[None])

    def _score_products(self, method: str) -> np.ndarray | None:
        if method != "sandwich":
            return None
        if self._data_summary.sequences < 2:
            raise ValueError("sandwich errors are by unit, so they need a panel")
        return total(score_products, self._layout, self._training, self._recursion)[None]

    def _entering(self, begin: str) -> Layout:
        model = with_initial_distribution(self.model, begin)
        return self._layout if model is self.model else Layout(model)

    def _rows(
        self, kind: _over_time.RowResult, found: Entry, begin: str
    ) -> tuple[np.ndarray, pd.Index]:
        def of(kind: _over_time.RowResult) -> np.ndarray:
            details = self._entering(begin), found.whole, self._recursion, placement_of(self)
            return _over_time.rows(kind, *details)[found.new_rows()]

        values, index = of(kind), found.data.index
        _over_time.warn_if_impossible(values, index, partial(of, _over_time.FILTERED))
        return values, index


def entry_of(fit: Fit, data: Any, begin: str) -> Entry:
    if data is None:
        if begin == "continue":
            raise ValueError('begin="continue" is for later data; pass them as data')
        return Entry.direct(fit.data)
    fitted = None if fit._source is None else fit._source.data
    is_one = (fit.n_units if fitted is None else fitted.n_units) == 1
    return join_to_fitted(fit.model, fitted, as_data(data), begin, is_one)


def data_or_own(fit: Fit, data: Any) -> Data:
    return fit.data if data is None else adapt_data_to_model(fit.model, as_data(data))


def placement_of(fit: Fit) -> Placement:
    """Return the fit's devices in this process, for work that involves no other process."""
    return Placement() if fit._source is None else fit._source.placement.local


def findings_of(fit: Fit) -> tuple[Finding, ...]:
    return fit._findings


def recursion_of(fit: Fit) -> str:
    return fit._recursion


def whole_data(fit: Fit) -> Data:
    if fit._training.placement.distributed:
        raise ValueError("a bootstrap needs all the units in one process")
    return fit.data
