"""Covariates that add nothing to a regression, because the others determine them."""

import numpy as np

from jaxhmm._warnings import warn
from jaxhmm.data import schema_of, slices_of
from jaxhmm.execution import Source
from jaxhmm.models import HMM, unfilled_tile
from jaxhmm.parameters import TERM, Parameter, map_parameters, parameters

_NO_VARIANCE = 1e-11
"""The share of a covariate's own that rounding can leave."""


def without_aliases(model: HMM, source: Source) -> HMM:
    """With the slopes of each such covariate held at 0, so that they are not counted."""
    asked = {_regression(p) for p in parameters(model) if TERM in p.axes}
    aliased = {key: _aliased(model, source, *key) for key in sorted(asked)}
    if not (names := list(dict.fromkeys(term for terms in aliased.values() for term in terms))):
        return model
    warn(
        f"covariate {', '.join(map(repr, names))} is constant, or collinear with the covariates "
        "before it, so its slopes are held at 0 and not counted"
    )

    def held(p: Parameter) -> Parameter:
        if TERM not in p.axes:
            return p
        return p.hold(np.broadcast_to(np.isin(p.labels, aliased[_regression(p)]), p.shape))

    return map_parameters(held, model)


def _regression(p: Parameter) -> tuple[tuple[str, ...], str]:
    """Its terms, and the rows in which they are read."""
    name = p.name.rpartition(".")[2]
    rows = {
        "initial_coefficients": "first",
        "class_coefficients": "first",
        "transition_coefficients": "moves",
    }
    return tuple(getattr(p, "covariates", p.labels)), rows.get(name, "seen")


def _aliased(model: HMM, source: Source, terms: tuple[str, ...], rows: str) -> list[str]:
    """From the triangular factor of the design, which is updated a slice at a time."""
    factor = np.zeros((0, 1 + len(terms)))
    for part in source.parts():
        for block in slices_of(part):
            tile = unfilled_tile(model, schema_of(part), block, np)
            times = np.arange(len(tile.y))[:, None]
            read = {
                "first": times == 0,
                "moves": times >= model.order,
                "seen": ~np.isnan(tile.y).all(1),
            }
            x = np.stack([tile.covariates[t] for t in terms], -1)[read[rows] & block.counted().T]
            x = x[~np.isnan(x).any(1)].astype(float)
            factor = np.linalg.qr(np.vstack([factor, np.column_stack([np.ones(len(x)), x])]), "r")
    factor = np.vstack(source.placement.collect(factor))
    kept, found = factor[:, :1], []
    for term, column in zip(terms, factor.T[1:], strict=True):
        left = [
            column - basis @ np.linalg.lstsq(basis, column)[0] for basis in (factor[:, :1], kept)
        ]
        own, rest = (np.linalg.norm(x) for x in left)
        if rest <= _NO_VARIANCE**0.5 * own or own <= 1e-13 * np.linalg.norm(column):
            found.append(term)
        else:
            kept = np.column_stack([kept, left[1] / rest * np.linalg.norm(factor[:, 0])])
    return found
