"""Standard errors on the natural scale from the exact Hessian, for a stack of fits at once."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxhmm.execution import Placement, bucket, program
from jaxhmm.parameters import Simplex
from jaxhmm.solvers import NEAR_BOUND, DataSummary, Layout, log_prior, twins

Entries = Float[np.ndarray, "fit entry"]
Matrices = Float[np.ndarray, "fit entry entry"]
Flags = Int[np.ndarray, "fit entry"]

FLAGS = np.array(["", "unidentified", "boundary", "fixed", "separated"], object)
_SOUND, _UNIDENTIFIED, _BOUNDARY, _FIXED, _SEPARATED = range(len(FLAGS))

_NO_INFORMATION = 1e-3
"""In a coordinate without units. It amounts to a standard error above 30."""
_FLAT = 1e-10
"""An eigenvalue of the information's correlation matrix."""
_SENSITIVE = 1e-2
"""A relative change in a function, for a unit change in an entry."""
_FAR = 100
"""A covariate's mean, in its standard deviations."""
_MOST_PARAMETERS = 5000
_BRIEF_ENTRIES = 2**16
"""A Jacobian with no more entries is not worth optimizing."""


def check_size(layout: Layout) -> None:
    if layout.size > _MOST_PARAMETERS:
        raise ValueError(
            f"standard errors from the Hessian are limited to {_MOST_PARAMETERS:,} parameters, "
            f"not {layout.size:,}"
        )


class Curvature:
    """The inverse information over the coordinates that the data determine; flags for the rest."""

    def __init__(
        self, layout: Layout, summary: DataSummary, points: Entries, hessians: Matrices
    ) -> None:
        self._layout, self._unit = layout, summary.scales(layout).unit
        with Placement().active():
            padded = np.resize(points, (bucket(len(points), True), layout.size))
            found = _derivatives(layout, brief=_is_brief(padded))(padded)
            jacobian, prior = (np.asarray(x)[: len(points)] for x in found)

        # A covariate far from 0 makes its slope and intercept all but collinear, until centred.
        spread, terms = summary.responses.spread, summary.terms
        far = terms.mean * (abs(terms.mean) > _FAR * terms.spread)
        basis = layout.scales(spread, terms.spread, far)
        self._basis = basis._replace(unit=1.0, centre=basis.centre[..., None, :])
        information = self._centred(-(hessians + prior))

        diagonal = abs(np.diagonal(information, 0, -2, -1))
        unit = np.where(layout.is_plain, spread.max(-1, keepdims=True, initial=1), self._unit)
        flags = flags_of(layout, summary, points, diagonal * unit**2 < _NO_INFORMATION)
        kept = (flags == _SOUND) & ~layout.references(layout.natural(points))
        self._columns = columns = np.flatnonzero(kept.any(0))
        self._jacobian = layout.standard_gradient(self._basis, jacobian)[..., columns]

        # A coordinate that only other fits keep gets a row of the identity, and a scale of 0.
        scale = (np.where(kept, diagonal, np.inf) ** -0.5)[:, columns, None]
        products = scale * scale.mT
        correlation = np.where(products > 0, self._within(information), 0) * products
        eigenvalues, vectors = np.linalg.eigh(correlation + np.eye(len(columns)) * (scale == 0))
        firm, vectors = eigenvalues[:, None] > _FLAT, vectors * scale
        self._covariance = (vectors / np.where(firm, eigenvalues[:, None], np.inf)) @ vectors.mT
        self._vectors, self._firm = vectors, firm
        loose = self._are_loose(self._jacobian)
        self._flags = with_twins(layout, summary, points, _marked(flags, loose, _UNIDENTIFIED))

    def errors(self, score_products: Matrices | None = None) -> tuple[Entries, Flags]:
        """For every entry. With the sums of the scores' outer products, they are the sandwich's."""
        layout, errors = self._layout, self._spread(self._jacobian, score_products)
        vague = layout.is_logit & layout.is_slope & (errors > self._unit / np.sqrt(_NO_INFORMATION))
        flags = _marked(self._flags, vague, _SEPARATED)
        flags = _marked(flags, layout.is_share & (errors > 1), _UNIDENTIFIED)
        return np.where(flags == _SOUND, errors, np.nan), flags

    def errors_along(
        self, values: np.ndarray, slopes: np.ndarray, score_products: Matrices | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """For functions of one fit's point. One that hangs on a flagged entry takes its flag."""
        jacobian = self._layout.standard_gradient(self._basis, slopes[None])[..., self._columns]
        own = self.errors()[1]
        matters = abs(slopes * self._unit) > _SENSITIVE * abs(values)[:, None]
        flags = np.where(matters & (own != _FIXED), own, _SOUND).max(-1)
        flags = _marked(flags, self._are_loose(jacobian)[0], _UNIDENTIFIED)
        errors = self._spread(jacobian, score_products)[0]
        flags = _marked(flags, errors == 0, _FIXED)
        flags = np.where((flags == _FIXED) & slopes.any(-1), _BOUNDARY, flags)
        return np.where(flags == _SOUND, errors, np.nan), FLAGS[flags]

    def _spread(self, jacobian: np.ndarray, score_products: Matrices | None) -> np.ndarray:
        covariance = self._covariance
        if score_products is not None:
            covariance = covariance @ self._within(self._centred(score_products)) @ covariance
        return np.sqrt(np.maximum(((jacobian @ covariance) * jacobian).sum(-1), 0))

    def _are_loose(self, jacobian: np.ndarray) -> np.ndarray:
        """Whether each value moves along a direction that is flat or not a maximum."""
        moves = (jacobian @ self._vectors) ** 2
        return (moves * ~self._firm).sum(-1) > 1e-4 * moves.sum(-1)

    def _centred(self, matrices: Matrices) -> Matrices:
        centre = partial(self._layout.standard_gradient, self._basis)
        return centre(centre(matrices).mT)

    def _within(self, matrices: Matrices) -> np.ndarray:
        return matrices[:, self._columns[:, None], self._columns]


def flags_of(
    layout: Layout, summary: DataSummary, points: Entries, silent: Bool[np.ndarray, "*fit entry"]
) -> Flags:
    """`silent` marks the entries of which the data say nothing."""
    scales, values = summary.scales(layout), layout.natural(points)
    at_bound = (points <= scales.lower + NEAR_BOUND) | (points >= scales.upper - NEAR_BOUND)
    at_bound |= silent & (np.isfinite(scales.upper) | (layout.may_vanish & (values < 1e-3)))
    separated = silent & layout.is_logit & (abs(points) > scales.unit)
    flags = np.select(
        [~layout.free, at_bound, separated, silent],
        [_FIXED, _BOUNDARY, _SEPARATED, _UNIDENTIFIED],
        _SOUND,
    )
    # The largest probability of a row is as well known as the best known of the others.
    references = layout.references(values)
    others = layout.split(np.where(references, _FIXED, flags))
    for i, (p, part) in enumerate(zip(layout.parameters, others, strict=True)):
        if isinstance(p, Simplex):
            rows = part.reshape(-1, p.raw.size if p.joint else p.raw.shape[-1])
            others[i] = rows.min(1).repeat(rows.shape[1]).reshape(part.shape)
    return np.where(references, layout.joined(others), flags)


def with_twins(layout: Layout, summary: DataSummary, points: Entries, flags: Flags) -> Flags:
    """Nothing is identified about a state that has another's emission."""
    has_twin = np.asarray(twins(layout, summary.scales(layout), points).any(-1))
    return _marked(flags, has_twin[:, layout.state] & (layout.state >= 0), _UNIDENTIFIED)


def _marked(flags: Flags, entries: np.ndarray, flag: int) -> Flags:
    return np.where(entries & (flags == _SOUND), flag, flags)


def prepare_derivatives(layout: Layout) -> None:
    """Compile what `Curvature` needs for a single fit, as a job for `compiling_ahead`."""
    points = layout.own_point[None]
    with Placement().active():
        _derivatives(layout, brief=_is_brief(points)).prepare(points)


def _is_brief(points: Entries) -> bool:
    return points.size * points.shape[1] <= _BRIEF_ENTRIES


@program
def _derivatives(layout: Layout) -> Callable:
    """The Jacobian of the natural values, and the Hessian of the prior."""
    prior = jax.hessian(partial(log_prior, layout))
    return jax.vmap(lambda point: (jax.jacfwd(layout.natural)(point), prior(point)))
