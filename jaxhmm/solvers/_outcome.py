"""From the runs on one data set to their winner, with its states in order. NumPy or JAX."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxhmm._tracing import Alike, namespace
from jaxhmm.emissions import compiled_log_densities
from jaxhmm.models import relabelled
from jaxhmm.parameters import SCALE_FLOOR
from jaxhmm.solvers._layout import Columns, Layout, Marks, Points
from jaxhmm.solvers._solver import CONVERGED, FAILED, STALLED, Best, Run, Solver, falls_short
from jaxhmm.solvers._summary import DataSummary

Visits = Float[Alike, "*stack move"]
Verdicts = Bool[Alike, "*stack run"]

SAME_MAXIMUM = 0.01
"""Two scores this close count as one maximum."""
NEAR_BOUND = 0.1
_POINT_MASS_SHARE, _POINT_MASS_COUNT = 0.1, 10


class Scores(NamedTuple):
    """An entry for each run."""

    value: Float[Alike, "*stack run"]
    log_likelihood: Float[Alike, "*stack run"]
    iterations: Int[Alike, "*stack run"]
    status: Int[Alike, "*stack run"]
    collapsed: Verdicts


class Outcome(NamedTuple):
    """For one data set, or a stack of them."""

    scores: Scores
    winner: Int[Alike, "*stack"]
    point: Points
    visits: Visits | None

    def of_winner(self, scores: np.ndarray) -> np.ndarray:
        return np.take_along_axis(scores, np.expand_dims(self.winner, -1), -1)[..., 0]


def at_floor(layout: Layout, summary: DataSummary, points: Points) -> Marks:
    """Entries at the floor of a scale, or at a limit where the density is a spike."""
    scales = summary.scales(layout)
    at_limit = layout.collapses_at_limit & (points >= scales.upper - NEAR_BOUND)
    return layout.free & ((points <= scales.lower + NEAR_BOUND) | at_limit)


def spikes(layout: Layout, summary: DataSummary, points: Points) -> Marks:
    """A family may have no floor. Its state has collapsed if it peaks as with a scale near one."""
    xp = namespace(points)
    if layout.traits.regular or not len(summary.sample.y):
        return xp.zeros(points.shape, bool)
    if points.ndim > 1:
        if xp is np:
            return np.array([spikes(layout, summary, point) for point in points])
        return jax.lax.map(lambda point: spikes(layout, summary, point), points)
    densities = compiled_log_densities(layout.model(points).emission, summary.sample.tile(layout))
    ceiling = -np.log(10 * SCALE_FLOOR) - xp.log(summary.responses.spread).sum()
    peaked = xp.asarray(densities).max((0, 2)) > xp.maximum(ceiling, 0)
    return layout.free & layout.in_emission & (layout.state >= 0) & peaked[layout.state]


def occupancy(layout: Layout, visits: Visits) -> Float[Alike, "*stack state"]:
    """The expected occasions in each state."""
    stack, k = visits.shape[:-1], layout.states
    total = visits[..., layout.histories :].reshape(*stack, -1, k).sum(-2)
    for before in range(layout.order):
        starts = visits[..., : layout.histories].reshape(*stack, k**before, k, -1)
        total = total + starts.sum((-3, -1))
    return total


def judged(layout: Layout, summary: DataSummary, best: Best) -> tuple[Verdicts, Verdicts]:
    """For each run, whether it has collapsed, and whether it is sound.

    A state that collapses on a large share of equal values has found something real, and counts.
    """
    xp = namespace(best)
    entries = at_floor(layout, summary, best.point) | spikes(layout, summary, best.point)
    faults = entries
    if best.visits is not None:
        held = occupancy(layout, best.visits)
        least = xp.maximum(_POINT_MASS_SHARE * held.sum(-1, keepdims=True), _POINT_MASS_COUNT)
        faults = entries & (layout.state >= 0) & (held < least)[..., layout.state]
    return entries.any(-1), ~faults.any(-1) & (best.value > -np.inf)


def outcome(layout: Layout, summary: DataSummary, runs: Run) -> Outcome:
    """Sound fits come before collapsed ones, whose likelihood is set by the floor."""
    xp, best = namespace(runs), runs.best
    collapsed, sound = judged(layout, summary, best)
    winner = xp.where(sound | ~sound.any(), best.value, -np.inf).argmax()
    iterations = xp.maximum(runs.iterations, 0)
    scores = Scores(best.value, best.log_likelihood, iterations, runs.status, collapsed)
    visits = None if best.visits is None else best.visits[winner]
    return Outcome(scores, winner, best.point[winner], visits)


def in_order(layout: Layout, means: Columns, found: Outcome) -> Outcome:
    """With the states sorted by their levels at the `means` of the regression terms."""
    xp, model, visits = namespace(found), layout.model(found.point), found.visits
    levels = model.emission.state_levels({t: means[j : j + 1] for j, t in enumerate(layout.terms)})
    if levels.shape != (layout.states,):
        return found
    order = xp.argsort(xp.asarray(levels), stable=True)
    if visits is not None:
        parts = xp.split(visits, [layout.histories])
        for i, rank in enumerate((layout.order, layout.order + 1)):
            parts[i] = parts[i].reshape((layout.states,) * rank)[xp.ix_(*[order] * rank)].ravel()
        visits = xp.concatenate(parts)
    return found._replace(point=layout.point(relabelled(model, order)), visits=visits)


def verified(
    solver: Solver,
    found: Outcome,
    tolerance: float,
    may_sort: Bool[Alike, "*stack"],
    sort: Callable[[Outcome], Outcome],
    step_from: Callable[[Points], tuple[np.ndarray, Visits | None]],
) -> Outcome:
    """With a truthful status and its states in order, in NumPy, for one data set or a stack.

    `step_from` takes one step of the solver's checker from a point, and gives the objective before
    and after, and the visits.
    """
    scores = found.scores
    converged = found.of_winner(scores.status) == CONVERGED
    if solver.checker not in (None, solver) and (
        converged.ndim or scores.status[found.winner] < FAILED
    ):
        values, visits = step_from(found.point)
        short = converged & falls_short(values[..., 0], values[..., 1], tolerance)
        is_winner = np.arange(scores.status.shape[-1]) == found.winner[..., None]
        status = np.where(is_winner & short[..., None], STALLED, scores.status)
        found = found._replace(scores=scores._replace(status=status), visits=visits)
    if not np.any(may_sort):
        return found
    ordered = sort(found)
    if solver.layout.is_plain.any():  # Which axes of a user's arrays run over states is a guess.
        value = step_from(ordered.point)[0][..., 0]
        may_sort = may_sort & np.isclose(value, found.of_winner(scores.value), rtol=1e-6)
    point, visits = jax.tree.map(
        partial(np.where, np.expand_dims(may_sort, -1)),
        (ordered.point, ordered.visits),
        (found.point, found.visits),
    )
    return found._replace(point=point, visits=visits)
