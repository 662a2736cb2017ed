"""The parametric bootstrap: simulated data sets, refitted as one batch."""

import warnings
from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd
import scipy

from jaxhmm._arguments import check_whole
from jaxhmm.data import Data, blocks_of, is_panel, longest, schema_of
from jaxhmm.fitting import _diagnosis, _uncertainty
from jaxhmm.fitting._batch import BatchObjective
from jaxhmm.fitting._devices import Placement
from jaxhmm.fitting._driver import CONVERGED, FAILED, Run, drive
from jaxhmm.fitting._layout import Layout
from jaxhmm.fitting._neighbours import revived
from jaxhmm.fitting._progress import Progress
from jaxhmm.fitting._settings import Settings
from jaxhmm.fitting._source import Source
from jaxhmm.fitting._starts import is_symmetric
from jaxhmm.fitting._survey import Survey, survey
from jaxhmm.models import HMM
from jaxhmm.parameters import natural

_SETTINGS = Settings(tolerance=1e-4, max_iterations=2000)
_MOST_CELLS = 2**28


def replicated(model: HMM, data: Data, replicates: int, seed: int) -> list[Data]:
    """A unit of weight w becomes w units, each simulated apart."""
    check_whole("replicates", replicates, 2)
    if (data.weights % 1).any():
        raise ValueError("a bootstrap needs weights that are whole numbers of units")
    if (cells := replicates * data.weights @ data.lengths) > _MOST_CELLS:
        raise ValueError(
            f"a bootstrap of {cells:,.0f} occasions is over the limit of {_MOST_CELLS:,}"
        )
    blocks = [
        b.take(np.repeat(np.arange(len(b.y)), np.asarray(b.weights, int))) for b in blocks_of(data)
    ]
    blocks = [b._replace(weights=np.ones(len(b.y))) for b in blocks if len(b.y)]
    expanded = Data(tuple(blocks), schema_of(data), longest(data), is_panel(data))
    return [
        model.replicate(key, expanded) for key in jax.random.split(jax.random.key(seed), replicates)
    ]


def refitted(
    layout: Layout,
    found: Survey,
    replicates: Sequence[Data],
    starts: Sequence[Sequence[np.ndarray]],
) -> list[Run]:
    """The best run on each replicate, from that replicate's starts."""
    objective = BatchObjective.of_replicates(layout, replicates, _SETTINGS, len(starts[0]))
    scales = found.scales(layout)
    runs = [
        [Run(objective, _SETTINGS, scales, found.occasions, point, "", member) for point in points]
        for member, points in enumerate(starts)
    ]
    with Progress(None) as progress:
        progress.label = "Bootstrap"
        drive(objective, _SETTINGS, [run for own in runs for run in own], progress)
    best = [max(own, key=lambda run: _diagnosis.rank(layout, scales, run.best)) for own in runs]
    if unfinished := sum(run.status != CONVERGED for run in best):
        message = f"{unfinished} of {len(best)} bootstrap fits did not converge"
        warnings.warn(message, _diagnosis.FitWarning, stacklevel=4)
    return best


def estimates(
    model: HMM, data: Data, flags: np.ndarray, level: float, replicates: int, seed: int
) -> pd.DataFrame:
    """Percentile intervals. Each replicate's states are matched to the model's by emission."""
    layout = Layout(model)
    with jax.enable_x64(True):
        found = survey(layout, Source(data, Placement()))
        starts = [[layout.vector(revived(model))]] * replicates
        runs = refitted(layout, found, replicated(model, data, replicates, seed), starts)
    scales, symmetric = found.scales(layout), is_symmetric(layout, found)
    target = _diagnosis.emission_profiles(layout, scales, layout.vector(model))

    def aligned(point: np.ndarray) -> HMM:
        if not symmetric:
            return layout.model(point)
        distances = scipy.spatial.distance.cdist(
            target, _diagnosis.emission_profiles(layout, scales, point), "sqeuclidean"
        )
        return layout.model(point).relabel(scipy.optimize.linear_sum_assignment(distances)[1])

    draws = np.array([natural(aligned(run.best.point)) for run in runs if run.status != FAILED])
    interval = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return _uncertainty.table(
        model, np.where(layout.free, draws.std(0, ddof=1), np.nan), flags, level, interval
    )
