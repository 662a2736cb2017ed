"""Detection of aliased covariates: those that are constant, or collinear with earlier ones."""

import numpy as np

from jaxhmm._warnings import warn
from jaxhmm.data import chunks_of, schema_of
from jaxhmm.execution import Source
from jaxhmm.models import HMM, raw_tile
from jaxhmm.parameters import TERM, Parameter, map_parameters, parameters

_MIN_VARIANCE_SHARE = 1e-11
"""A covariate is aliased if the earlier ones leave at most this share of its variance.

Rounding alone can leave that much.
"""


def hold_aliased_slopes(model: HMM, source: Source) -> HMM:
    """Return the model with the slopes of aliased covariates held at 0, and warn of them.

    Held slopes are not counted as free parameters.
    """
    regressions = {_terms_and_rows(p) for p in parameters(model) if TERM in p.axes}
    aliased = {key: _find_aliased_terms(model, source, *key) for key in sorted(regressions)}
    if not (names := list(dict.fromkeys(term for terms in aliased.values() for term in terms))):
        return model
    warn(
        f"covariate {', '.join(map(repr, names))} is constant, or collinear with the covariates "
        "before it, so its slopes are held at 0 and not counted"
    )

    def held(p: Parameter) -> Parameter:
        if TERM not in p.axes:
            return p
        return p.hold(np.broadcast_to(np.isin(p.labels, aliased[_terms_and_rows(p)]), p.shape))

    return map_parameters(held, model)


def _terms_and_rows(p: Parameter) -> tuple[tuple[str, ...], str]:
    """Return the terms of a parameter's regression, and a label for the rows that it reads.

    The label is "first" for each unit's first row, "moves" for the rows that a transition leads to,
    and "seen" for the rows with an observed response.
    """
    name = p.name.rpartition(".")[2]
    rows = {
        "initial_coefficients": "first",
        "class_coefficients": "first",
        "transition_coefficients": "moves",
    }
    return tuple(getattr(p, "covariates", p.labels)), rows.get(name, "seen")


def _find_aliased_terms(model: HMM, source: Source, terms: tuple[str, ...], rows: str) -> list[str]:
    """Return the terms that are linear combinations of the intercept and the earlier terms.

    The test needs only the R factor of the design matrix's QR decomposition. That is updated a few
    units at a time, so the whole matrix is never held in memory.
    """
    factor = np.zeros((0, 1 + len(terms)))
    for part in source.parts():
        for block in chunks_of(part):
            tile = raw_tile(model, schema_of(part), block, np)
            times = np.arange(len(tile.y))[:, None]
            row_masks = {
                "first": times == 0,
                "moves": times >= model.order,
                "seen": ~np.isnan(tile.y).all(1),
            }
            x = np.stack([tile.covariates[t] for t in terms], -1)[
                row_masks[rows] & block.counted().T
            ]
            x = x[~np.isnan(x).any(1)].astype(float)
            factor = np.linalg.qr(np.vstack([factor, np.column_stack([np.ones(len(x)), x])]), "r")
    factor = np.vstack(source.placement.collect(factor))
    kept, aliased = factor[:, :1], []
    for term, column in zip(terms, factor.T[1:], strict=True):
        residuals = [
            column - basis @ np.linalg.lstsq(basis, column)[0] for basis in (factor[:, :1], kept)
        ]
        centred_norm, residual_norm = (np.linalg.norm(x) for x in residuals)
        if (
            residual_norm <= _MIN_VARIANCE_SHARE** 0.5 * centred_norm
            or centred_norm <= 1e-13 * np.linalg.norm(column)
        ):
            aliased.append(term)
        else:
            kept = np.column_stack(
                [kept, residuals[1] / residual_norm * np.linalg.norm(factor[:, 0])]
            )
    return aliased
