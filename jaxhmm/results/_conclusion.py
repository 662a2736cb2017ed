"""Building a `Fit`, with its findings, from the outcome of a search."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxhmm.execution import Source
from jaxhmm.results._diagnosis import diagnose
from jaxhmm.results._findings import Finding
from jaxhmm.results._fit import Fit
from jaxhmm.solvers import (
    CAPPED,
    INTERRUPTED,
    SAME_MAXIMUM,
    STALLED,
    STATUSES,
    DataSummary,
    Layout,
    Outcome,
)

IMPOSSIBLE = (
    "the data are impossible, or have no finite likelihood, under every start: check structural "
    "zeros, known states, fixed values and the emission's support"
)


def concluded(
    layout: Layout,
    summary: DataSummary,
    outcome: Outcome,
    origins: Sequence[str],
    trace: np.ndarray,
    source: Source | None,
    recursion: str,
    dtype: str,
) -> tuple[Fit, list[str]]:
    """Return the fit, and the messages of those findings that should be raised as warnings."""
    scores, winner, point = outcome.scores, outcome.winner, outcome.point.astype(float)
    status, value = scores.status[winner], scores.value[winner]
    if value == -np.inf:
        raise ValueError(IMPOSSIBLE)
    found = [Finding.of(STATUSES[status])] if status in (CAPPED, STALLED, INTERRUPTED) else []
    found += diagnose(layout, summary, point, outcome.visits, dtype)
    if passed_over := int((scores.value > value + SAME_MAXIMUM).sum()):
        found.append(Finding.of("collapsed_starts", count=passed_over, starts=len(origins)))
    starts = {
        "origin": list(origins),
        "log_likelihood": scores.log_likelihood.astype(float),
        "iterations": scores.iterations.astype(int),
        "status": [STATUSES[code] for code in scores.status],
        "collapsed": scores.collapsed,
        "reached_best": abs(scores.value - value) < SAME_MAXIMUM,
    }
    fit = Fit(
        model=layout.model(point),
        log_likelihood=float(scores.log_likelihood[winner]),
        n_observations=float(summary.occasions),
        n_units=float(summary.units),
        status=STATUSES[status],
        iterations=int(scores.iterations[winner]),
        trace=trace,
        starts=pd.DataFrame(starts).rename_axis("start"),
        warnings=tuple(finding.message for finding in found),
        _source=source,
        _recursion=recursion,
        _findings=tuple(found),
    )
    return fit, [finding.message for finding in found if finding.is_grave]
