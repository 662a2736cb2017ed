"""Detecting degenerate maxima, whose likelihood comes from a few observations, in NumPy or JAX.

A state has *collapsed* if its density has narrowed to a spike. A maximum with no such state is
*sound*.
"""

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxhmm._tracing import Alike, namespace
from jaxhmm.emissions import compiled_log_densities
from jaxhmm.parameters import SCALE_FLOOR, RealParameter
from jaxhmm.solvers._layout import EntryMask, Layout, Points, Scales
from jaxhmm.solvers._solver import Best
from jaxhmm.solvers._summary import DataSummary

Visits = Float[Alike, "*stack move"]
"""Expected counts of initial histories and then of transitions, as in `Best.visits`."""
RunMask = Bool[Alike, "*stack run"]

NEAR_BOUND = 0.1
"""An entry that is this close to a bound, on the unconstrained scale, counts as being at it."""
_POINT_MASS_SHARE, _POINT_MASS_COUNT = 0.1, 10
_POINTS_PER_COEFFICIENT, _NARROW = 4, 0.15
_ALIKE = 0.02


def at_floor(layout: Layout, summary: DataSummary, points: Points) -> EntryMask:
    """Mark the entries at the floor of a scale, or at a limit where the density is a spike."""
    scales = summary.scales(layout)
    at_limit = layout.collapses_at_limit & (points >= scales.upper - NEAR_BOUND)
    return layout.free & ((points <= scales.lower + NEAR_BOUND) | at_limit)


def spike_entries(layout: Layout, summary: DataSummary, points: Points) -> EntryMask:
    """Mark the emission entries of each state whose density has a spike on the sample.

    This finds collapse in families that may declare no floor. A spike is a density as high as a
    scale near the floor would give.
    """
    xp = namespace(points)
    if layout.traits.regular or not len(summary.sample.y):
        return xp.zeros(points.shape, bool)
    if points.ndim > 1:
        if xp is np:
            return np.array([spike_entries(layout, summary, point) for point in points])
        return jax.lax.map(lambda point: spike_entries(layout, summary, point), points)
    densities = compiled_log_densities(layout.model(points).emission, summary.sample.tile(layout))
    ceiling = -np.log(10 * SCALE_FLOOR) - xp.log(summary.responses.spread).sum()
    peaked = xp.asarray(densities).max((0, 2)) > xp.maximum(ceiling, 0)
    return layout.free & layout.in_emission & (layout.state >= 0) & peaked[layout.state]


def occupancy(layout: Layout, visits: Visits) -> Float[Alike, "*stack state"]:
    """Return the expected number of occasions in each state."""
    stack, k = visits.shape[:-1], layout.states
    total = visits[..., layout.histories :].reshape(*stack, -1, k).sum(-2)
    for before in range(layout.order):
        starts = visits[..., : layout.histories].reshape(*stack, k**before, k, -1)
        total = total + starts.sum((-3, -1))
    return total


def overfitted_scales(
    layout: Layout, summary: DataSummary, points: Points, visits: Visits
) -> EntryMask:
    """Mark the scales of states that are narrow from having few observations per coefficient."""
    xp, floor, occupied = (
        namespace(points, visits),
        summary.scales(layout).lower,
        occupancy(layout, visits),
    )
    is_own = layout.free & layout.in_emission & (layout.state == np.arange(layout.states)[:, None])
    is_real = layout.per_entry(lambda p: isinstance(p, RealParameter))
    is_scale = is_own.any(0) & layout.per_entry(lambda p: p.in_response_units) & xp.isfinite(floor)
    coefficients = (is_own & is_real).sum(1) / len(layout.responses) / layout.traits.classes
    is_few = occupied < _POINTS_PER_COEFFICIENT * coefficients - 1.5
    logs, weights = xp.where(is_scale, points - floor, 0), occupied[..., layout.state] * is_scale
    usual = (logs * weights).sum(-1, keepdims=True) / xp.maximum(weights.sum(-1, keepdims=True), 1)
    is_used = occupied[..., layout.state] > 0.5
    return is_scale & is_used & is_few[..., layout.state] & (logs < usual + np.log(_NARROW))


def emission_profiles(
    layout: Layout, scales: Scales, points: Points
) -> Float[Alike, "*stack state own"]:
    """Return each state's emission parameters as a row of dimensionless numbers."""
    xp = namespace(points, scales)
    values = xp.where(layout.may_vanish, layout.natural(points), 0)
    plain = xp.where(layout.may_vanish, xp.sqrt(values), layout.to_standard(scales, points))
    own = [np.flatnonzero(layout.in_emission & (layout.state == i)) for i in range(layout.states)]
    return plain[..., np.array(own)]


def duplicate_states(
    layout: Layout, scales: Scales, points: Points, gap: float = 1e-4
) -> Bool[Alike, "*stack state state"]:
    """Return whether each pair of different states has the same emission, to within `gap`."""
    rows = emission_profiles(layout, scales, points)
    gaps = abs(rows[..., None, :] - rows[..., None, :, :]).max(-1, initial=0)
    return (gaps < gap) & ~np.eye(layout.states, dtype=bool) & bool(rows.shape[-1])


def find_collapsed(layout: Layout, summary: DataSummary, best: Best) -> tuple[RunMask, RunMask]:
    """Return whether each run has collapsed, and whether it is eligible to win.

    A state that collapses on a large share of equal values has found a real point mass. Such a run
    is eligible, unless another has found a sound maximum whose states are all used and distinct.
    """
    xp, is_finite = namespace(best), best.value > -np.inf
    entries = at_floor(layout, summary, best.point) | spike_entries(layout, summary, best.point)
    if best.visits is None:
        return entries.any(-1), ~entries.any(-1) & is_finite
    entries |= overfitted_scales(layout, summary, best.point, best.visits)
    collapsed, occupied = entries.any(-1), occupancy(layout, best.visits)
    if xp is np and not collapsed.any():
        return collapsed, is_finite
    least = xp.maximum(_POINT_MASS_SHARE * occupied.sum(-1, keepdims=True), _POINT_MASS_COUNT)
    faults = entries & (layout.state >= 0) & (occupied < least)[..., layout.state]
    alike = duplicate_states(layout, summary.scales(layout), best.point, _ALIKE).any((-1, -2))
    is_full = ~collapsed & ~alike & (occupied > 1).all(-1) & is_finite
    return collapsed, is_finite & xp.where(is_full.any(), ~collapsed, ~faults.any(-1))
