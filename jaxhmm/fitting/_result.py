"""`Fit`: a fitted model, how it was reached, and labelled results from it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxhmm import inference
from jaxhmm._arguments import require
from jaxhmm.data import Data, as_data
from jaxhmm.fitting import _bootstrap, _occasions, _programs, _summary, _uncertainty
from jaxhmm.fitting._devices import Placement
from jaxhmm.fitting._driver import CONVERGED
from jaxhmm.fitting._objective import measure
from jaxhmm.fitting._source import Source
from jaxhmm.models import HMM, Forecast, as_terms, decoder
from jaxhmm.parameters import replace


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
        return self.status == CONVERGED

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
        return self.bic + 2 * measure(_programs.entropy, self.model, self._training)

    @property
    def data(self) -> Data:
        if self._training.data is None:
            raise ValueError("the fitted data came in parts; pass one of them as data")
        return self._training.data

    def score(self, data: Any) -> float:
        """The log-likelihood of other data."""
        return measure(_programs.log_likelihood, self.model, Source(data, Placement()))

    def smooth(self, data: Any = None) -> pd.DataFrame:
        """P(state | all the unit's data): a row for each occasion and a column for each state."""
        return self._by_state(data, inference.smooth, recursion=self._recursion)

    def filter(self, data: Any = None) -> pd.DataFrame:
        """P(state | the data up to then)."""
        return self._by_state(data, inference.filter)

    def decode(self, data: Any = None, method: str = "viterbi") -> pd.Series:
        """The likeliest path, or with "local" the likeliest state at each occasion."""
        data = self._or_own(data)
        return pd.Series(
            _occasions.rows(decoder(method), self.model, data), data.index, name="state"
        )

    def forecast(
        self, steps: int = 1, covariates: Any = None, *, data: Any = None, plug_in: bool = False
    ) -> Forecast:
        """As `HMM.forecast`."""
        data = self._or_own(data)
        with jax.enable_x64(True):
            result = jax.device_get(self.model.forecast(data, steps, covariates, plug_in=plug_in))
        return replace(result, _model=self.model, _units=data.units)

    def one_step_forecasts(self, data: Any = None) -> Forecast:
        """For every occasion, in the order of `data.index`, its forecast from the ones before."""
        return _occasions.one_step_forecasts(self.model, self._or_own(data))

    def residuals(self, data: Any = None, seed: int = 0) -> pd.DataFrame:
        """Forecast pseudo-residuals: independent standard normal if the model is right.

        Those of a discrete response are randomised within their step, by `seed`.
        """
        return _occasions.residuals(self.model, self._or_own(data), seed)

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
        require(method, ("hessian", "sandwich", "bootstrap"), "method")
        if not 0 < level < 1:
            raise ValueError(f"level must lie strictly between 0 and 1, not {level}")
        if method == "bootstrap":
            data, flags = self._whole_data, self._errors[1]
            return _bootstrap.estimates(self.model, data, flags, level, replicates, seed)
        errors = self._errors if method == "hessian" else self._curvature.sandwich_errors()
        return _uncertainty.table(self.model, *errors, level)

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

    @property
    def _whole_data(self) -> Data:
        if self._training.placement.distributed:
            raise ValueError("a bootstrap needs all the units in one process")
        return self.data

    @cached_property
    def _curvature(self) -> _uncertainty.Curvature:
        return _uncertainty.Curvature(self.model, self._training, self._recursion)

    @cached_property
    def _errors(self) -> tuple[np.ndarray, np.ndarray]:
        return self._curvature.errors()

    def _or_own(self, data: Any) -> Data:
        return self.data if data is None else as_data(data)

    def _by_state(self, data: Any, function: Callable, **options: Any) -> pd.DataFrame:
        data = self._or_own(data)
        values = _occasions.rows(function, self.model, data, "marginals", **options)
        return pd.DataFrame(values, data.index).rename_axis(columns="state")
