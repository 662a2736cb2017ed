"""Standard errors of the constrained parameters, from the exact Hessian, for a stack of fits.

An *entry* is one element of a point. An entry that has no standard error gets a flag that says why.
"""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxhmm.execution import Placement, bucket, program
from jaxhmm.parameters import Simplex
from jaxhmm.solvers import NEAR_BOUND, DataSummary, Layout, duplicate_states, log_prior

Entries = Float[np.ndarray, "fit entry"]
Matrices = Float[np.ndarray, "fit entry entry"]
Flags = Int[np.ndarray, "fit entry"]

FLAGS = np.array(["", "unidentified", "boundary", "fixed", "separated"], object)
_NO_FLAG, _UNIDENTIFIED, _BOUNDARY, _FIXED, _SEPARATED = range(len(FLAGS))

_NO_INFORMATION = 1e-3
"""Less information than this in a standardized entry is none: the standard error is above 30."""
_FLAT_EIGENVALUE = 1e-10
"""A direction is flat if its eigenvalue in the information's correlation matrix is below this."""
_SENSITIVE = 1e-2
"""A function depends on an entry if a unit change in the entry changes it by this share."""
_FAR_FROM_ZERO = 100
"""A covariate is centred if its mean is more than this many standard deviations from 0."""
_MOST_PARAMETERS = 5000
_BRIEF_ENTRIES = 2**16
"""The program for a Jacobian with no more entries than this is not worth optimizing."""


def check_size(layout: Layout) -> None:
    if layout.size > _MOST_PARAMETERS:
        raise ValueError(
            f"standard errors from the Hessian are limited to {_MOST_PARAMETERS:,} parameters, "
            f"not {layout.size:,}"
        )


class Curvature:
    """This class inverts the observed information, and gives delta-method standard errors.

    Only the entries that the data determine take part in the inverse. The others are flagged.
    """

    def __init__(
        self, layout: Layout, summary: DataSummary, points: Entries, hessians: Matrices
    ) -> None:
        self._layout, self._unit = layout, summary.scales(layout).unit
        with Placement().active():
            padded = np.resize(points, (bucket(len(points), True), layout.size))
            found = _derivatives(layout, brief=_is_brief(padded))(padded)
            jacobian, prior = (np.asarray(x)[: len(points)] for x in found)

        # Centre any covariate far from 0, or its slope and the intercept are almost collinear.
        spread, terms = summary.responses.spread, summary.terms
        far = terms.mean * (abs(terms.mean) > _FAR_FROM_ZERO * terms.spread)
        basis = layout.scales(spread, terms.spread, far)
        self._basis = basis._replace(unit=1.0, centre=basis.centre[..., None, :])
        information = self._centred(-(hessians + prior))

        diagonal = abs(np.diagonal(information, 0, -2, -1))
        unit = np.where(layout.is_plain, spread.max(-1, keepdims=True, initial=1), self._unit)
        flags = flag_entries(layout, summary, points, diagonal * unit**2 < _NO_INFORMATION)
        kept = (flags == _NO_FLAG) & ~layout.references(layout.natural(points))
        self._columns = columns = np.flatnonzero(kept.any(0))
        self._jacobian = layout.standard_gradient(self._basis, jacobian)[..., columns]

        # All fits in the stack share the same columns. Where a fit leaves one of them out, it gets
        # a scale of 0 and a row of the identity matrix.
        scale = (np.where(kept, diagonal, np.inf) ** -0.5)[:, columns, None]
        products = scale * scale.mT
        correlation = np.where(products > 0, self._kept_submatrices(information), 0) * products
        eigenvalues, vectors = np.linalg.eigh(correlation + np.eye(len(columns)) * (scale == 0))
        is_curved, vectors = eigenvalues[:, None] > _FLAT_EIGENVALUE, vectors * scale
        self._covariance = (
            vectors / np.where(is_curved, eigenvalues[:, None], np.inf)
        ) @ vectors.mT
        self._vectors, self._is_curved = vectors, is_curved
        unidentified = self._are_unidentified(self._jacobian)
        self._flags = flag_identical_states(
            layout, summary, points, _add_flag(flags, unidentified, _UNIDENTIFIED)
        )

    def errors(self, score_products: Matrices | None = None) -> tuple[Entries, Flags]:
        """Return the standard error and the flag of every entry. A flagged entry's error is NaN.

        Given `score_products`, the sum of the outer products of the units' scores, the errors are
        those of the sandwich estimator.
        """
        layout, errors = self._layout, self._standard_errors(self._jacobian, score_products)
        vague = layout.is_logit & layout.is_slope & (errors > self._unit / np.sqrt(_NO_INFORMATION))
        flags = _add_flag(self._flags, vague, _SEPARATED)
        flags = _add_flag(flags, layout.is_share & (errors > 1), _UNIDENTIFIED)
        return np.where(flags == _NO_FLAG, errors, np.nan), flags

    def errors_of_functions(
        self, values: np.ndarray, slopes: np.ndarray, score_products: Matrices | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return standard errors and flag names for functions of a single fit's point.

        `values` holds the functions' values, and `slopes` their Jacobian. A function that depends
        on a flagged entry takes that entry's flag.
        """
        jacobian = self._layout.standard_gradient(self._basis, slopes[None])[..., self._columns]
        own = self.errors()[1]
        matters = abs(slopes * self._unit) > _SENSITIVE * abs(values)[:, None]
        flags = np.where(matters & (own != _FIXED), own, _NO_FLAG).max(-1)
        flags = _add_flag(flags, self._are_unidentified(jacobian)[0], _UNIDENTIFIED)
        errors = self._standard_errors(jacobian, score_products)[0]
        flags = _add_flag(flags, errors == 0, _FIXED)
        flags = np.where((flags == _FIXED) & slopes.any(-1), _BOUNDARY, flags)
        return np.where(flags == _NO_FLAG, errors, np.nan), FLAGS[flags]

    def _standard_errors(self, jacobian: np.ndarray, score_products: Matrices | None) -> np.ndarray:
        """Return the delta-method standard error for each row of `jacobian`."""
        covariance = self._covariance
        if score_products is not None:
            covariance = (
                covariance @ self._kept_submatrices(self._centred(score_products)) @ covariance
            )
        return np.sqrt(np.maximum(((jacobian @ covariance) * jacobian).sum(-1), 0))

    def _are_unidentified(self, jacobian: np.ndarray) -> np.ndarray:
        """Return whether each value changes along a direction that is flat or not a maximum."""
        moves = (jacobian @ self._vectors) ** 2
        return (moves * ~self._is_curved).sum(-1) > 1e-4 * moves.sum(-1)

    def _centred(self, matrices: Matrices) -> Matrices:
        """Transform both axes of the matrices to the coordinates with centred covariates."""
        centre = partial(self._layout.standard_gradient, self._basis)
        return centre(centre(matrices).mT)

    def _kept_submatrices(self, matrices: Matrices) -> np.ndarray:
        """Return the rows and columns of the entries that take part in the inverse."""
        return matrices[:, self._columns[:, None], self._columns]


def flag_entries(
    layout: Layout, summary: DataSummary, points: Entries, silent: Bool[np.ndarray, "*fit entry"]
) -> Flags:
    """Return each entry's flag: none, fixed, boundary, separated or unidentified.

    `silent` marks the entries about which the data carry no information.
    """
    scales, values = summary.scales(layout), layout.natural(points)
    at_bound = (points <= scales.lower + NEAR_BOUND) | (points >= scales.upper - NEAR_BOUND)
    at_bound |= silent & (np.isfinite(scales.upper) | (layout.may_vanish & (values < 1e-3)))
    separated = silent & layout.is_logit & (abs(points) > scales.unit)
    flags = np.select(
        [~layout.free, at_bound, separated, silent],
        [_FIXED, _BOUNDARY, _SEPARATED, _UNIDENTIFIED],
        _NO_FLAG,
    )
    # The others in a row determine its largest probability, which takes the mildest of their flags.
    references = layout.references(values)
    others = layout.split(np.where(references, _FIXED, flags))
    for i, (p, part) in enumerate(zip(layout.parameters, others, strict=True)):
        if isinstance(p, Simplex):
            rows = part.reshape(-1, p.raw.size if p.joint else p.raw.shape[-1])
            others[i] = rows.min(1).repeat(rows.shape[1]).reshape(part.shape)
    return np.where(references, layout.joined(others), flags)


def flag_identical_states(
    layout: Layout, summary: DataSummary, points: Entries, flags: Flags
) -> Flags:
    """Flag as unidentified the entries of any state that has the same emission as another."""
    has_twin = np.asarray(duplicate_states(layout, summary.scales(layout), points).any(-1))
    return _add_flag(flags, has_twin[:, layout.state] & (layout.state >= 0), _UNIDENTIFIED)


def _add_flag(flags: Flags, entries: np.ndarray, flag: int) -> Flags:
    """Set `flag` on those of the `entries` that have no flag yet."""
    return np.where(entries & (flags == _NO_FLAG), flag, flags)


def prepare_derivatives(layout: Layout) -> None:
    """Compile what `Curvature` needs for a single fit, as a job for `compiling_ahead`."""
    points = layout.template_point[None]
    with Placement().active():
        _derivatives(layout, brief=_is_brief(points)).prepare(points)


def _is_brief(points: Entries) -> bool:
    return points.size * points.shape[1] <= _BRIEF_ENTRIES


@program
def _derivatives(layout: Layout) -> Callable:
    """Build the program for the constrained values' Jacobian and the log prior's Hessian."""
    prior = jax.hessian(partial(log_prior, layout))
    return jax.vmap(lambda point: (jax.jacfwd(layout.natural)(point), prior(point)))
