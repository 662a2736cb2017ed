"""From the outcome of a search to a `Fit`, with what should be said of it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxhmm.execution import Source
from jaxhmm.results._diagnosis import Finding, findings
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
_UNFINISHED = {
    CAPPED: "the fit did not converge: it stopped at the cap of max_iterations",
    STALLED: "the fit did not converge: the optimizer stopped making progress short of a maximum",
    INTERRUPTED: "the fit was interrupted; pass it as start to go on",
}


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
    """The fit, and those of its warnings that are grave."""
    scores, winner, point = outcome.scores, outcome.winner, outcome.point.astype(float)
    status, value = scores.status[winner], scores.value[winner]
    if value == -np.inf:
        raise ValueError(IMPOSSIBLE)
    found = [Finding(_UNFINISHED[status])] if status in _UNFINISHED else []
    found += findings(layout, summary, point, outcome.visits, dtype)
    if passed_over := (scores.value > value + SAME_MAXIMUM).sum():
        message = f"{passed_over} of {len(origins)} starts scored higher only by a collapsed "
        found.append(Finding(message + "variance, and were set aside", False))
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
    )
    return fit, [finding.message for finding in found if finding.is_grave]
