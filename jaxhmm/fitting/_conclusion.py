"""From finished runs to a `Fit`: the winner, its states in order, and a truthful status."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxhmm.data import Data
from jaxhmm.emissions import MOST_NEWTON_PARAMETERS
from jaxhmm.fitting import _diagnosis
from jaxhmm.fitting._driver import CAPPED, CONVERGED, FAILED, GIVEN, INTERRUPTED, STALLED, Run
from jaxhmm.fitting._layout import Layout
from jaxhmm.fitting._objective import Objective, Request
from jaxhmm.fitting._result import Fit
from jaxhmm.fitting._search import SAME_MAXIMUM
from jaxhmm.fitting._settings import Settings
from jaxhmm.fitting._starts import is_symmetric
from jaxhmm.fitting._survey import Survey
from jaxhmm.models import terms_of

_UNFINISHED = {
    CAPPED: "the fit did not converge: it stopped at the cap of max_iterations",
    STALLED: "the fit did not converge: the optimizer stopped making progress short of a maximum",
    INTERRUPTED: "the fit was interrupted; pass it as start to go on",
}
_EM_GAIN_AT_A_MAXIMUM = 2e-3


def conclude(
    objective: Objective,
    survey: Survey,
    settings: Settings,
    runs: Sequence[Run],
    *,
    data: Data | None = None,
) -> tuple[Fit, list[str]]:
    """The fit, and those of its warnings that are grave."""
    layout = objective.layout
    ranks = [_diagnosis.rank(layout, run.scales, run.best) for run in runs]
    winner = runs[max(range(len(runs)), key=ranks.__getitem__)]
    if winner.status == FAILED:
        raise ValueError(
            "the data are impossible, or have no finite likelihood, under every start: check "
            "structural zeros, known states, fixed values and the emission's support"
        )
    status, expected = verified(objective, settings, winner)
    model = layout.model(winner.best.point)
    if winner.origin != GIVEN and is_symmetric(layout, survey):
        order = _state_order(objective, survey, winner)
        model = model.relabel(order)
        expected = None if expected is None else _relabelled(layout, expected, order)

    found = list(_diagnosis.findings(model, survey, expected, objective.source.dtype))
    if status in _UNFINISHED:
        found.insert(0, (_UNFINISHED[status], True))
    passed_over = sum(run.best.value > winner.best.value + SAME_MAXIMUM for run in runs)
    if passed_over:
        found.append(
            (
                f"{passed_over} of {len(runs)} starts scored higher only by a collapsed "
                "variance, and were set aside",
                False,
            )
        )
    table = pd.DataFrame(
        {
            "origin": [run.origin for run in runs],
            "log_likelihood": [run.best.log_likelihood for run in runs],
            "iterations": [run.iterations for run in runs],
            "status": [status if run is winner else run.status for run in runs],
            "collapsed": [
                bool(_diagnosis.collapsed(layout, run.scales, run.best.point).any()) for run in runs
            ],
            "reached_best": [
                abs(run.best.value - winner.best.value) < SAME_MAXIMUM for run in runs
            ],
        }
    ).rename_axis("start")
    result = Fit(
        model=model,
        log_likelihood=winner.best.log_likelihood,
        n_observations=survey.occasions,
        n_units=survey.units,
        status=status,
        iterations=winner.iterations,
        trace=np.array(winner.trace),
        starts=table,
        warnings=tuple(message for message, _ in found),
        _source=objective.source if data is None else objective.source.holding(data),
        _recursion=settings.recursion,
    )
    return result, [message for message, grave in found if grave]


def verified(objective: Objective, settings: Settings, run: Run) -> tuple[str, np.ndarray | None]:
    """The status and the expected visits. An optimizer's plateau must also stop an EM step."""
    layout, status = objective.layout, str(run.status)
    too_large = (
        not layout.template.emission.describe().closed_form
        and layout.in_emission.sum() > MOST_NEWTON_PARAMETERS
    )
    if settings.optimizer == "em" or status in (INTERRUPTED, FAILED) or too_large:
        return status, run.best.visits
    (here,) = objective.evaluate(True, [Request(run.best.point)], [run.member])
    onward = np.clip(here.onward, run.scales.lower, run.scales.upper)
    (after,) = objective.evaluate(True, [Request(onward, speculative=True)], [run.member])
    noise = 16 * np.finfo(objective.source.dtype).eps * abs(here.value)
    short = after.value - here.value > max(_EM_GAIN_AT_A_MAXIMUM, settings.tolerance, noise)
    return STALLED if status == CONVERGED and short else status, here.visits


def _state_order(objective: Objective, survey: Survey, run: Run) -> np.ndarray:
    layout = objective.layout
    model, unchanged = layout.model(run.best.point), np.arange(layout.states)
    typical = {
        name: np.array([x]) for name, x in zip(terms_of(model), survey.terms.mean, strict=True)
    }
    levels = model.emission.state_levels(typical)
    if levels.shape != unchanged.shape:
        return unchanged
    order = np.argsort(levels, kind="stable")
    if layout.is_plain.any():  # Which axes of a user's arrays run over states is only a guess.
        request = Request(layout.vector(model.relabel(order)))
        (moved,) = objective.evaluate(run.best.visits is not None, [request], [run.member])
        return order if np.isclose(moved.value, run.best.value, rtol=1e-6) else unchanged
    return order


def _relabelled(layout: Layout, visits: np.ndarray, order: np.ndarray) -> np.ndarray:
    rank = layout.template.order
    parts = zip(np.split(visits, [layout.histories]), (rank, rank + 1), strict=True)
    return np.concatenate(
        [p.reshape((len(order),) * n)[np.ix_(*[order] * n)].ravel() for p, n in parts]
    )
