"""A scikit-learn estimator. It needs the `sklearn` extra."""

import inspect
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from numbers import Integral
from typing import Any, Self

import jax
import numpy as np
import pandas as pd

from jaxhmm import fitting
from jaxhmm._arguments import as_floats, as_names, check_choice, check_whole
from jaxhmm._warnings import warn
from jaxhmm.data import Data
from jaxhmm.models import HMM
from jaxhmm.results import with_initial_distribution

if find_spec("sklearn") is None:
    raise ModuleNotFoundError('jaxhmm.sklearn needs scikit-learn: pip install "jaxhmm[sklearn]"')

from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["HMMEstimator"]

_BEGINNINGS = ("auto", "initial", "stationary")
_NOT_FOR_FIT = ("covariates", "unit", "begin", "random_state", "options")


class HMMEstimator(DensityMixin, BaseEstimator):
    """`jaxhmm.fit` as an estimator. The rows of `X` are occasions in order, and NaN is missing.

    `X` is one sequence, or several: end to end with `lengths=`, or told apart by a `unit` column.
    The columns of an array are called x0, x1, ...

    Args:
        states, order, emission, emission_options, transition, initial, pseudocounts, starts,
            max_iterations, tolerance: As in `jaxhmm.fit`.
        covariates: The columns that are covariates rather than responses. `options` says where
            they act, as in `{"emission_covariates": ["x"]}`.
        unit: The column that names each row's sequence. Unlike `lengths`, it stays valid when
            cross-validation splits the rows.
        begin: The distribution of the first state of data that are scored or decoded: the model's
            "initial" or its "stationary" one. A fit to one series learns only which state that
            series began in. So after such a fit, "auto" means "stationary" for data that do not
            begin with the same rows. Otherwise it means "initial".
        random_state: The seed of the search, and of `sample`.
        options: Any other keywords of `jaxhmm.fit`.

    Attributes:
        fit_: The `Fit`, with its estimates, forecasts and warnings.
        model_: Its `HMM`.
    """

    def __init__(
        self,
        states: int = 2,
        order: int = 1,
        *,
        emission: Any = "normal",
        emission_options: Mapping[str, Any] | None = None,
        transition: str = "free",
        initial: str = "free",
        pseudocounts: float | Mapping[str, float] = 0.0,
        starts: int | None = None,
        max_iterations: int = 10_000,
        tolerance: float = 1e-6,
        covariates: Sequence[str] = (),
        unit: str | None = None,
        begin: str = "auto",
        random_state: Any = 0,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.states, self.order = states, order
        self.emission, self.emission_options = emission, emission_options
        self.transition, self.initial, self.pseudocounts = transition, initial, pseudocounts
        self.starts, self.max_iterations, self.tolerance = starts, max_iterations, tolerance
        self.covariates, self.unit, self.begin = covariates, unit, begin
        self.random_state, self.options = random_state, options

    def fit(self, X: Any, y: Any = None, lengths: Any = None) -> Self:
        """Fit the model to `X`, and return the estimator.

        A `y` with an entry for each row is ignored. Any other `y` is taken as `lengths`.
        """
        check_choice(self.begin, _BEGINNINGS, "begin")
        named = {k: v for k, v in self.get_params(deep=False).items() if k not in _NOT_FOR_FIT}
        for name in self.options or {}:
            if name in named or name == "seed":
                own = "random_state" if name == "seed" else name
                raise ValueError(f"give {name!r} as the estimator's own {own}=, not in options")
            check_choice(name, inspect.signature(fitting.fit).parameters, "option")
        data, _ = self._read(X, y, lengths, reset=True)
        self.fit_ = fitting.fit(data, **named, seed=_seed(self.random_state), **self.options or {})
        return self

    @property
    def model_(self) -> HMM:
        check_is_fitted(self)
        return self.fit_.model

    def predict(self, X: Any, lengths: Any = None) -> np.ndarray:
        """Return the likeliest (Viterbi) path, with a state for each row."""
        data, rows = self._read(X, None, lengths)
        with jax.enable_x64(True):
            return _in_row_order(self._model_for(data).decode(data), data, rows)

    def predict_proba(self, X: Any, lengths: Any = None) -> np.ndarray:
        """Return P(state | the row's whole sequence, later rows too), with a column per state."""
        data, rows = self._read(X, None, lengths)
        with jax.enable_x64(True):
            return _in_row_order(self._model_for(data).smooth(data).marginals, data, rows)

    def score(self, X: Any, y: Any = None, lengths: Any = None) -> float:
        """Return the total log-likelihood of `X`. `y` is treated as in `fit`."""
        return self._score(self._read(X, y, lengths)[0])

    def aic(self, X: Any = None, lengths: Any = None) -> float:
        """Return the AIC of `X`, or by default of the fitted data."""
        check_is_fitted(self)
        if X is None:
            return self.fit_.aic
        return 2 * self.fit_.n_parameters - 2 * self.score(X, lengths=lengths)

    def bic(self, X: Any = None, lengths: Any = None) -> float:
        """Return the BIC of `X`, or by default of the fitted data.

        The sample size is the number of rows with any response observed.
        """
        check_is_fitted(self)
        if X is None:
            return self.fit_.bic
        data, _ = self._read(X, None, lengths)
        observed = data.to_frame()[self._responses()].notna().any(axis=1).sum()
        if not observed:
            raise ValueError("X has no BIC: all its responses are missing")
        return float(np.log(observed)) * self.fit_.n_parameters - 2 * self._score(data)

    def sample(
        self, n_samples: int = 1, random_state: Any = None, covariates: Any = None
    ) -> tuple[np.ndarray | pd.DataFrame, np.ndarray]:
        """Simulate one sequence, and return its responses and its states.

        The responses are a frame if the estimator was fitted to a frame. `covariates` is as in
        `HMM.simulate`.
        """
        check_whole("n_samples", n_samples, 1)
        seed = _seed(self.random_state if random_state is None else random_state)
        with jax.enable_x64(True):
            drawn = self.model_.simulate(jax.random.key(seed), n_samples, covariates=covariates)
        values = np.array(drawn.observations).reshape(n_samples, -1)
        frame = pd.DataFrame(values, columns=self._responses())
        for j, labels in self.model_.emission.describe().categories.items():
            if any(isinstance(label, str) for label in labels):
                frame[frame.columns[j]] = np.array(labels, object)[values[:, j].astype(int)]
        frame = frame[[name for name in self.fit_.data.responses if name in frame]]
        X = frame if hasattr(self, "feature_names_in_") else frame.to_numpy(copy=True)
        return X, np.array(drawn.states)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fit_")

    def _responses(self) -> list[str]:
        """Return the names of the responses, in the order that the model has them."""
        return list(getattr(self.model_.emission, "columns", self.fit_.data.responses))

    def _read(self, X: Any, y: Any, lengths: Any, reset: bool = False) -> tuple[Data, pd.Index]:
        """Convert `X` to `Data`. Also return the label of each row of `X` in `data.index`."""
        if not reset:
            check_is_fitted(self)
        X = X.to_frame() if isinstance(X, pd.Series) else X
        if isinstance(X, pd.DataFrame):  # It may hold text.
            validate_data(self, X, reset=reset, skip_check_array=True)
        else:
            X = validate_data(self, X, reset=reset, dtype=float, ensure_all_finite="allow-nan")
        names = list(getattr(self, "feature_names_in_", (f"x{j}" for j in range(X.shape[1]))))
        frame, covariates = pd.DataFrame(X).set_axis(names, axis=1), as_names(self.covariates)
        responses = [name for name in names if name not in (*covariates, self.unit)]

        unit, time = self.unit, _unused_name("row", names)
        if (lengths := _lengths(y, lengths, len(frame))) is not None:
            if unit is not None:
                raise ValueError(f"column {unit!r} already tells the sequences apart: drop lengths")
            unit = _unused_name("sequence", names)
            frame = frame.assign(**{unit: np.arange(len(lengths)).repeat(lengths)})
        if unit is None:
            frame = frame.assign(**{time: np.arange(len(frame))})
        else:
            check_choice(unit, frame.columns, "column")
            within = frame.groupby(unit, dropna=False, observed=True).cumcount()
            frame = frame.assign(**{time: within.to_numpy()})
        data = Data.from_frame(frame, responses, unit, time, covariates=covariates)
        return data, frame.set_index([time] if unit is None else [unit, time]).index

    def _score(self, data: Data) -> float:
        with jax.enable_x64(True):
            return float(self._model_for(data).log_likelihood(data))

    def _model_for(self, data: Data) -> HMM:
        """Return the model with the initial distribution that `begin` chooses for these data."""
        check_choice(self.begin, _BEGINNINGS, "begin")
        fitted = self.fit_.data
        knows_the_start = fitted.n_units > 1 or _begin_alike(fitted, data)
        if self.begin == "initial" or (self.begin == "auto" and knows_the_start):
            return self.model_
        return with_initial_distribution(self.model_, "stationary")


def _in_row_order(padded: jax.Array, data: Data, rows: pd.Index) -> np.ndarray:
    """Rearrange a model's padded results by unit and time into the order of the rows of `X`."""
    values = np.asarray(padded)
    if rows.nlevels > 1:
        values = values[np.arange(values.shape[1]) < data.lengths[:, None]]
    return values[data.index.get_indexer(rows)]


def _begin_alike(fitted: Data, data: Data) -> bool:
    """Say whether one series is the beginning of the other, wherever both are observed."""
    if data.n_units > 1:
        return False
    rows = min(fitted.lengths[0], data.lengths[0])
    first, second = (d.to_frame()[:rows].astype(object).to_numpy() for d in (fitted, data))
    known = pd.notna(first) & pd.notna(second)
    return bool(known.any() and (first[known] == second[known]).all())


def _lengths(y: Any, lengths: Any, rows: int) -> np.ndarray | None:
    """Return the checked lengths of the sequences, or None if none were given.

    They may arrive as `y`: a Pipeline passes a target as the second argument, but hmmlearn's users
    pass lengths there.
    """
    what = "lengths"
    if y is not None and np.shape(y := np.asarray(y))[:1] != (rows,):
        if lengths is not None:
            raise ValueError(f"y must have an entry for each of {rows} rows, not shape {y.shape}")
        lengths, what = y, "y does not have an entry for each row, so it is taken as lengths, which"
    elif y is not None and lengths is None and rows > 1 and y.dtype.kind == "i" and (y == 1).all():
        warn("y is all ones, and is ignored as a target; for sequences of one row, pass lengths=")
    if lengths is None:
        return None
    lengths = np.asarray(as_floats(lengths, what))
    if lengths.ndim != 1 or not ((lengths >= 1) & (lengths == np.floor(lengths))).all():
        raise ValueError(f"{what} must be a list of whole numbers from 1")
    if lengths.sum() != rows:
        raise ValueError(
            f"{what} must add up to the {rows} rows of X, not {lengths.sum():.0f}; "
            "to cross-validate over sequences, name a column as unit="
        )
    return lengths.astype(int)


def _unused_name(name: str, names: list[str]) -> str:
    """Append underscores to `name` until it is not among `names`."""
    return _unused_name(f"{name}_", names) if name in names else name


def _seed(random_state: Any) -> int:
    if isinstance(random_state, Integral):
        return int(random_state)
    return int(check_random_state(random_state).randint(2**31 - 1))
