"""The table of estimates."""

import numpy as np
import pandas as pd
import scipy

from jaxhmm._arguments import check_choice
from jaxhmm.parameters import STATE, Covariance, Logit, Parameter, PositiveParameter, Simplex
from jaxhmm.results._curvature import FLAGS, Entries, Flags
from jaxhmm.results._diagnosis import names
from jaxhmm.solvers import Layout


def check_request(method: str, level: float) -> None:
    check_choice(method, ("hessian", "sandwich", "bootstrap"), "method")
    if not 0 < level < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, not {level}")


def _is_listed(p: Parameter) -> np.ndarray:
    """Return which entries of a parameter get a row in the table.

    Those that say nothing are left out: the mirror image in a covariance matrix, a logit's
    baseline, the diagonal of a table between states that is not of probabilities, and transition
    tables by time that are never used.
    """
    if isinstance(p, Covariance):
        return (np.eye if p.diagonal else np.tri)(p.raw.shape[-1], dtype=bool)
    if isinstance(p, Logit):
        return (p.held_values != 0).any(-1, keepdims=True)
    if p.axes[:2] == (STATE, STATE) and not isinstance(p, Simplex):
        return ~np.eye(len(p.raw), dtype=bool).reshape(p.shape[:2] + (1,) * (p.raw.ndim - 2))
    if p.name.endswith("transition") and p.axes[0] == "index":
        return (np.arange(len(p.raw)) >= p.raw.ndim - 2).reshape(-1, *[1] * (p.raw.ndim - 1))
    return np.array(p.raw.ndim > 0 or not isinstance(p, Simplex))


def _is_positive(p: Parameter) -> np.ndarray | bool:
    if isinstance(p, Covariance):
        return np.eye(p.raw.shape[-1], dtype=bool)
    return isinstance(p, PositiveParameter)


def table(
    layout: Layout,
    points: Entries,
    errors: Entries,
    flags: Flags,
    level: float,
    interval: np.ndarray | None = None,
    labels: pd.Index | None = None,
) -> pd.DataFrame:
    """Return the table of estimates, with a row for each listed entry of each fit.

    Unless `interval` is given, the intervals are Wald intervals. Those of probabilities are
    computed on the logit scale, and those of positive values on the log scale, so that they stay in
    range. For a stack of fits, `labels` become an outer level of the index.
    """
    values, listed = (
        layout.natural(points),
        layout.per_entry(lambda p: _is_listed(p) & ~p.copies_first_state),
    )
    if interval is None:
        half_widths = np.array([[[-1]], [[1]]]) * scipy.special.ndtri((1 + level) / 2) * errors
        with np.errstate(all="ignore"):
            log_odds = scipy.special.logit(values) + half_widths / (values * (1 - values))
            ends = [scipy.special.expit(log_odds), values * np.exp(half_widths / values)]
        interval = np.select(
            [layout.is_share, layout.per_entry(_is_positive)], ends, values + half_widths
        )
    columns = {"parameter": names(layout), "estimate": values, "standard_error": errors}
    columns |= {"lower": interval[0], "upper": interval[1], "flag": FLAGS[flags]}
    rows = {
        name: np.broadcast_to(x, values.shape)[:, listed].ravel() for name, x in columns.items()
    }
    index: pd.Index = pd.RangeIndex(listed.sum())
    index = index if labels is None else pd.MultiIndex.from_product([labels, index])
    return pd.DataFrame(rows, index).astype({"parameter": str, "flag": str})
