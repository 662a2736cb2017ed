"""Standard errors on the natural scale, from the exact Hessian."""

from collections.abc import Callable
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy

from jaxhmm.fitting import _diagnosis, _programs
from jaxhmm.fitting._devices import compiled
from jaxhmm.fitting._layout import Layout
from jaxhmm.fitting._objective import Objective
from jaxhmm.fitting._source import Source
from jaxhmm.fitting._survey import survey
from jaxhmm.models import HMM
from jaxhmm.parameters import Covariance, Logit, Parameter, PositiveParameter, Simplex, natural

FIXED, BOUNDARY, SEPARATED, UNIDENTIFIED = "fixed", "boundary", "separated", "unidentified"

_NO_INFORMATION = 1e-3
"""In a coordinate without units. It amounts to a standard error above 30."""
_FLAT = 1e-10
"""An eigenvalue of the information's correlation matrix."""
_FAR = 100
"""A covariate's mean, in its standard deviations."""
_MOST_PARAMETERS = 5000


@lru_cache(64)
def _derivatives(layout: Layout) -> Callable:
    """The Jacobian of the natural values, and the Hessian of the prior."""

    def prior(point: jax.Array) -> jax.Array:
        return jnp.asarray(layout.model(point).log_prior(), point.dtype)

    return compiled(
        lambda x: (jax.jacfwd(lambda x: natural(layout.model(x)))(x), jax.hessian(prior)(x))
    )


class Curvature:
    """The inverse information over the coordinates that the data determine; flags for the rest."""

    def __init__(self, model: HMM, source: Source, recursion: str) -> None:
        self._layout = layout = Layout(model)
        self._point = point = layout.vector(model)
        if len(point) > _MOST_PARAMETERS:
            raise ValueError(
                f"standard errors are limited to {_MOST_PARAMETERS:,} parameters, not "
                f"{len(point):,}"
            )
        source = source.in_float64()
        self._objective = Objective(layout, source, recursion)
        with jax.enable_x64(True):
            self._survey = survey(layout, source)
            self._jacobian, prior = map(np.asarray, _derivatives(layout)(point))
            information = -(
                self._objective.total(_programs.hessian, point).reshape(prior.shape) + prior
            )
        self._scales = scales = self._survey.scales(layout)
        values = natural(model)
        # A covariate far from 0 makes its slope and intercept all but collinear, until centred.
        spread, terms = self._survey.responses.spread, self._survey.terms
        far = terms.mean * (abs(terms.mean) > _FAR * terms.spread)
        self._basis = layout.scales(spread, terms.spread, far).coordinates._replace(
            unit=np.ones(len(point))
        )
        information = self._centred(information)
        self._jacobian = self._basis.gradient(self._jacobian)

        unit = np.where(layout.is_plain, max(1, *spread), scales.unit)
        silent = abs(np.diag(information)) * unit**2 < _NO_INFORMATION
        self._is_logit = layout.per_entry(lambda p: isinstance(p, Logit))
        at_zero = silent & layout.may_vanish & (values < 1e-3)
        at_limit = (
            (point <= scales.lower + 0.1)
            | (point >= scales.upper - 0.1)
            | (silent & np.isfinite(scales.upper))
        )
        self._flags = np.select(
            [
                ~layout.free,
                at_zero | at_limit,
                silent & self._is_logit & (abs(point) > scales.unit),
                silent,
            ],
            [FIXED, BOUNDARY, SEPARATED, UNIDENTIFIED],
            "",
        ).astype(object)
        self._kept = kept = (self._flags == "") & ~self._references(values)

        scale = 1 / np.sqrt(abs(np.diag(information)[kept]))
        eigenvalues, vectors = np.linalg.eigh(
            information[np.ix_(kept, kept)] * np.outer(scale, scale)
        )
        firm, vectors = eigenvalues > _FLAT, vectors * scale[:, None]
        self._covariance = (vectors[:, firm] / eigenvalues[firm]) @ vectors[:, firm].T
        # A value is unidentified if it moves along a direction that is flat or not a maximum.
        moves = (self._jacobian[:, kept] @ vectors) ** 2
        loose = moves[:, ~firm].sum(1) > 1e-4 * moves.sum(1)
        twins = np.isin(layout.state, _diagnosis.twins(layout, scales, point))
        self._flags[(loose | twins) & (self._flags == "")] = UNIDENTIFIED

    def _centred(self, matrix: np.ndarray) -> np.ndarray:
        return self._basis.gradient(self._basis.gradient(matrix).T)

    def _references(self, values: np.ndarray) -> np.ndarray:
        """The largest free entry of each row of probabilities, which the others determine."""
        layout = self._layout
        references = np.zeros(len(values), bool)
        parts = zip(
            layout.parameters, *map(layout.split, (values, self._flags, references)), strict=True
        )
        for p, value, flags, reference in parts:
            if not isinstance(p, Simplex):
                continue
            width = p.raw.size if p.joint else p.raw.shape[-1]
            value, flags, reference = (
                a.reshape(-1, width) for a in (np.where(p.free, value, -1), flags, reference)
            )
            for row, largest in enumerate(value.argmax(1)):
                others = set(np.delete(flags[row], largest))
                reference[row, largest] = True
                flags[row, largest] = next(
                    (f for f in ("", UNIDENTIFIED, BOUNDARY) if f in others), FIXED
                )
        return references

    def errors(self, covariance: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The standard error and the flag of every entry."""
        layout, jacobian = self._layout, self._jacobian[:, self._kept]
        variances = (
            (jacobian @ (self._covariance if covariance is None else covariance)) * jacobian
        ).sum(1)
        errors, flags = np.sqrt(np.maximum(variances, 0)), self._flags.copy()
        vague = (
            self._is_logit
            & layout.is_slope
            & (errors > self._scales.unit / np.sqrt(_NO_INFORMATION))
        )
        flags[vague & (flags == "")] = SEPARATED
        flags[layout.per_entry(lambda p: isinstance(p, Simplex)) & (errors > 1) & (flags == "")] = (
            UNIDENTIFIED
        )
        return np.where(flags == "", errors, np.nan), flags

    def sandwich_errors(self) -> tuple[np.ndarray, np.ndarray]:
        if self._survey.lanes < 2:
            raise ValueError("sandwich errors are by unit, so they need a panel")
        with jax.enable_x64(True):
            products = self._objective.total(_programs.score_products, self._point)
        meat = self._centred(products.reshape(len(self._point), -1))[np.ix_(self._kept, self._kept)]
        return self.errors(self._covariance @ meat @ self._covariance)


def _is_listed(p: Parameter) -> np.ndarray:
    """Entries that say nothing are left out: mirror images, baselines and unused tables."""
    if isinstance(p, Covariance):
        return (np.eye if p.diagonal else np.tri)(p.raw.shape[-1], dtype=bool)
    if isinstance(p, Logit):
        return (p.held_values != 0).any(-1, keepdims=True)
    if p.name == "transition" and p.axes[0] == "index":
        return (np.arange(len(p.raw)) >= p.raw.ndim - 2).reshape(-1, *[1] * (p.raw.ndim - 1))
    return np.array(p.raw.ndim > 0 or not isinstance(p, Simplex))


def table(
    model: HMM,
    errors: np.ndarray,
    flags: np.ndarray,
    level: float,
    interval: np.ndarray | None = None,
) -> pd.DataFrame:
    """Unless given, intervals are Wald's on the logit or log scale, so that they stay in range."""
    layout, values = Layout(model), natural(model)
    if interval is None:
        reach = np.array([[-1], [1]]) * scipy.stats.norm.ppf((1 + level) / 2) * errors
        is_share = layout.per_entry(lambda p: isinstance(p, Simplex))
        is_positive = layout.per_entry(
            lambda p: (
                np.eye(p.raw.shape[-1], dtype=bool)
                if isinstance(p, Covariance)
                else isinstance(p, PositiveParameter)
            )
        )
        with np.errstate(all="ignore"):
            shares = scipy.special.expit(
                scipy.special.logit(values) + reach / (values * (1 - values))
            )
            interval = np.select(
                [is_share, is_positive], [shares, values * np.exp(reach / values)], values + reach
            )
    columns = {"parameter": _diagnosis.names(layout), "estimate": values, "standard_error": errors}
    frame = pd.DataFrame({**columns, "lower": interval[0], "upper": interval[1], "flag": flags})
    return (
        frame[layout.per_entry(_is_listed)]
        .astype({"parameter": str, "flag": str})
        .reset_index(drop=True)
    )
