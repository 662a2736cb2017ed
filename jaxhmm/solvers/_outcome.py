"""Choosing the best of the runs on one data set, and sorting its states, in NumPy or JAX."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxhmm._tracing import Alike, namespace
from jaxhmm.chains import LatentClasses, reorder_classes
from jaxhmm.emissions import permute_class_emissions
from jaxhmm.models import permute_states
from jaxhmm.parameters import replace
from jaxhmm.solvers._collapse import RunMask, Visits, find_collapsed
from jaxhmm.solvers._layout import Columns, Layout, Points
from jaxhmm.solvers._solver import CONVERGED, FAILED, STALLED, Run, Solver, em_still_gains
from jaxhmm.solvers._summary import DataSummary

SAME_MAXIMUM = 0.01
"""Two values of the objective that are this close count as the same maximum."""


class Scores(NamedTuple):
    """How each run ended. `value` is the objective: the log-likelihood plus the log-prior."""

    value: Float[Alike, "*stack run"]
    log_likelihood: Float[Alike, "*stack run"]
    iterations: Int[Alike, "*stack run"]
    status: Int[Alike, "*stack run"]
    collapsed: RunMask


class Outcome(NamedTuple):
    """The scores of all runs and the winner's estimates, for one data set or a stack of them."""

    scores: Scores
    winner: Int[Alike, "*stack"]
    point: Points
    visits: Visits | None

    def of_winner(self, scores: np.ndarray) -> np.ndarray:
        """Select the winner's element from an array whose last axis is over the runs."""
        return np.take_along_axis(scores, np.expand_dims(self.winner, -1), -1)[..., 0]


def choose_winner(layout: Layout, summary: DataSummary, runs: Run) -> Outcome:
    """Choose the winning run.

    Sound fits are preferred to collapsed ones, whose likelihood is set by the floor on a scale.
    """
    xp, best = namespace(runs), runs.best
    collapsed, sound = find_collapsed(layout, summary, best)
    winner = xp.where(sound | ~sound.any(), best.value, -np.inf).argmax()
    iterations = xp.maximum(runs.iterations, 0)
    scores = Scores(best.value, best.log_likelihood, iterations, runs.status, collapsed)
    visits = None if best.visits is None else best.visits[winner]
    return Outcome(scores, winner, best.point[winner], visits)


def sort_states(layout: Layout, means: Columns, found: Outcome) -> Outcome:
    """Sort the winner's states by level, and its latent classes by weight.

    Levels and weights are taken with the regression terms at their `means`.
    """
    xp, model, visits = namespace(found), layout.model(found.point), found.visits
    if layout.classes_are_exchangeable and isinstance(chain := model.chain, LatentClasses):
        weights = chain.class_weights_at(dict(zip(layout.terms, means, strict=True)))
        order = xp.argsort(-xp.asarray(weights), stable=True)
        emission = permute_class_emissions(model.emission, order)
        model = replace(model, chain=reorder_classes(chain, order), emission=emission)
    levels = model.emission.state_levels({t: means[j : j + 1] for j, t in enumerate(layout.terms)})
    if levels.shape != (layout.states,):
        return found
    order = xp.argsort(xp.asarray(levels), stable=True)
    if visits is not None:
        parts = xp.split(visits, [layout.histories])
        for i, rank in enumerate((layout.order, layout.order + 1)):
            parts[i] = parts[i].reshape((layout.states,) * rank)[xp.ix_(*[order] * rank)].ravel()
        visits = xp.concatenate(parts)
    return found._replace(point=layout.point(permute_states(model, order)), visits=visits)


def confirm_and_sort(
    solver: Solver,
    found: Outcome,
    tolerance: float,
    may_sort: Bool[Alike, "*stack"],
    sort: Callable[[Outcome], Outcome],
    step_from: Callable[[Points], tuple[np.ndarray, Visits | None]],
) -> Outcome:
    """Confirm the winner's convergence and sort its states, for one data set or a stack, in NumPy.

    If an optimizer other than EM reported convergence, but one EM step still gains, the status
    becomes STALLED. `sort` is applied only where `may_sort` is true.

    `step_from` takes one step of `solver.em_checker` from a point. It returns the objective before
    and after the step, and the expected counts.
    """
    scores = found.scores
    converged = found.of_winner(scores.status) == CONVERGED
    if solver.em_checker not in (None, solver) and (
        converged.ndim or scores.status[found.winner] < FAILED
    ):
        values, visits = step_from(found.point)
        short = converged & em_still_gains(values[..., 0], values[..., 1], tolerance)
        is_winner = np.arange(scores.status.shape[-1]) == found.winner[..., None]
        status = np.where(is_winner & short[..., None], STALLED, scores.status)
        found = found._replace(scores=scores._replace(status=status), visits=visits)
    if not np.any(may_sort):
        return found
    ordered = sort(found)
    # Which axes of a user's arrays run over states is a guess, so the sorted model is kept only
    # if its objective is unchanged.
    if solver.layout.is_plain.any():
        value = step_from(ordered.point)[0][..., 0]
        may_sort = may_sort & np.isclose(value, found.of_winner(scores.value), rtol=1e-6)
    point, visits = jax.tree.map(
        partial(np.where, np.expand_dims(may_sort, -1)),
        (ordered.point, ordered.visits),
        (found.point, found.visits),
    )
    return found._replace(point=point, visits=visits)
