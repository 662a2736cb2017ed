"""`Fit`: a fitted model, how it was reached, and labelled results from it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxhmm.data import Data, as_data
from jaxhmm.execution import Placement, Source, total
from jaxhmm.models import HMM, Forecast, as_terms, with_labels
from jaxhmm.results import _bootstrap, _estimates, _over_time, _summary
from jaxhmm.results._curvature import Curvature, check_size
from jaxhmm.solvers import DataSummary, Layout, entropy, hessian, log_likelihood, score_products


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Methods that take `data` use the fitted data by default. All compute in float64."""

    model: HMM
    log_likelihood: float
    n_observations: float
    """Occasions with anything observed, counted by weight."""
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
        """By observed occasions, as in the paper."""
        return float(np.log(self.n_observations)) * self.n_parameters - 2 * self.log_likelihood

    @property
    def bic_units(self) -> float:
        """By units, as LMest has it for panels."""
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

    def score(self, data: Any) -> float:
        """The log-likelihood of other data."""
        source = Source(data, placement_of(self), once=True)
        return float(total(log_likelihood, self._layout, source, self._recursion))

    def smooth(self, data: Any = None) -> pd.DataFrame:
        """P(state | all the unit's data): a row for each occasion and a column for each state."""
        return _over_time.by_state(*self._rows(_over_time.SMOOTHED, data))

    def filter(self, data: Any = None) -> pd.DataFrame:
        """P(state | the data up to then)."""
        return _over_time.by_state(*self._rows(_over_time.FILTERED, data))

    def decode(self, data: Any = None, method: str = "viterbi") -> pd.Series:
        """The likeliest path, or with "local" the likeliest state at each occasion."""
        return pd.Series(*self._rows(_over_time.decoded(method), data), name="state")

    def forecast(
        self, steps: int = 1, covariates: Any = None, *, data: Any = None, plug_in: bool = False
    ) -> Forecast:
        """As `HMM.forecast`."""
        data = data_or_own(self, data)
        with placement_of(self).active():
            result = jax.device_get(self.model.forecast(data, steps, covariates, plug_in=plug_in))
        return with_labels(result, self.model, data.units)

    def one_step_forecasts(self, data: Any = None) -> Forecast:
        """For every occasion, in the order of `data.index`, its forecast from the ones before."""
        return _over_time.one_step_forecasts(self.model, data_or_own(self, data))

    def residuals(self, data: Any = None, seed: int = 0) -> pd.DataFrame:
        """Forecast pseudo-residuals: independent standard normal if the model is right.

        Those of a discrete response are randomised within their step, by `seed`.
        """
        return _over_time.residuals(self.model, data_or_own(self, data), seed)

    def stationary(self, covariates: dict[str, Any] | None = None) -> pd.Series:
        """The long-run share of time in each state."""
        shares = self.model.chain.stationary(as_terms(self.model, covariates))
        return pd.Series(shares, name="share").rename_axis("state")

    def durations(self, covariates: dict[str, Any] | None = None) -> pd.Series:
        """The mean length of a visit to each state."""
        lengths = self.model.chain.durations(as_terms(self.model, covariates))
        return pd.Series(lengths, name="duration").rename_axis("state")

    def estimates(
        self, method: str = "hessian", level: float = 0.95, *, replicates: int = 200, seed: int = 0
    ) -> pd.DataFrame:
        """`parameter`, `estimate`, `standard_error`, `lower`, `upper` and `flag`.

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
        layout, products = self._layout, None
        if method == "sandwich":
            if self._data_summary.sequences < 2:
                raise ValueError("sandwich errors are by unit, so they need a panel")
            products = total(score_products, self._layout, self._training, self._recursion)[None]
        errors = self._curvature.errors(products)
        return _estimates.table(layout, layout.own_point[None], *errors, level)

    def summary(self, method: str = "hessian", level: float = 0.95) -> str:
        """The fit and its estimates, as text."""
        return _summary.summary(self, self.estimates(method, level), method, level)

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
        matrix = total(hessian, self._layout, self._training, self._recursion)
        return Curvature(layout, self._data_summary, layout.own_point[None], matrix[None])

    def _rows(self, kind: _over_time.Rows, data: Any) -> tuple[np.ndarray, pd.Index]:
        data = data_or_own(self, data)
        return _over_time.rows(
            kind, self._layout, data, self._recursion, placement_of(self)
        ), data.index


def data_or_own(fit: Fit, data: Any) -> Data:
    return fit.data if data is None else as_data(data)


def placement_of(fit: Fit) -> Placement:
    """For work that involves no other process."""
    return Placement() if fit._source is None else fit._source.placement.local


def recursion_of(fit: Fit) -> str:
    return fit._recursion


def whole_data(fit: Fit) -> Data:
    if fit._training.placement.distributed:
        raise ValueError("a bootstrap needs all the units in one process")
    return fit.data
