"""The `begin` argument: how the hidden chain starts on data other than the fitted data."""

from typing import NamedTuple

import numpy as np

from jaxhmm._arguments import require
from jaxhmm._warnings import warn
from jaxhmm.chains import chain_terms, from_stationary, initial_of
from jaxhmm.data import (
    Data,
    blocks_of,
    by_occasion,
    joined,
    labels_of,
    links,
    only_counts,
    same_units,
    schema_of,
    with_blocks,
)
from jaxhmm.models import (
    HMM,
    as_read_by,
    is_timed,
    response_columns,
)
from jaxhmm.parameters import parameters, replace

BEGINNINGS = ("auto", "initial", "stationary", "continue")
_COMPARED_ROWS = 8


class Entry(NamedTuple):
    """This class holds new data, together with any fitted rows that they continue."""

    data: Data
    whole: Data
    """The new data, with the fitted rows put in front of each unit that continues them."""
    lead: np.ndarray
    """The number of rows put in front of each unit."""

    @classmethod
    def direct(cls, data: Data) -> "Entry":
        """Return the entry for data that continue nothing."""
        return cls(data, data, np.zeros(data.n_units, int))

    @property
    def history(self) -> Data:
        """`whole`, with each unit cut down to the rows that were put in front of it."""
        blocks = blocks_of(self.whole)
        return with_blocks(
            self.whole, [b._replace(lengths=self.lead[b.units].astype(np.int32)) for b in blocks]
        )

    def own_rows(self, chosen: np.ndarray | bool = True) -> np.ndarray | slice:
        """Return an index for the rows of `data` among those of the `chosen` units of `whole`."""
        if not self.lead.any():
            return slice(None)
        counts = np.column_stack([self.lead, self.data.lengths]) * np.reshape(chosen, (-1, 1))
        return np.tile([False, True], len(counts)).repeat(counts.ravel())


def entering(model: HMM, begin: str) -> HMM:
    """Return the model, or a stack of them, with the initial distribution that `begin` asks for."""
    require(begin, BEGINNINGS, "begin")
    return replace(model, chain=from_stationary(model.chain)) if begin == "stationary" else model


def entry(model: HMM, fitted: Data | None, data: Data, begin: str, by_one_series: bool) -> Entry:
    """Return the `Entry` for `data`, joined to the `fitted` data where `begin` calls for that.

    `by_one_series` says that the initial distribution was estimated from a single series. It then
    says little about data that begin elsewhere, so "auto" warns of those.
    """
    data = as_read_by(model, data)
    if begin == "continue" and fitted is None:
        raise ValueError(
            'begin="continue" needs the fitted data, which came in parts or were not saved'
        )
    if begin in ("initial", "stationary") or (begin == "auto" and data is fitted):
        return Entry.direct(data)
    found = None if fitted is None else links(fitted, data, begin == "continue")
    carries = np.zeros(data.n_units, bool) if found is None else found.source >= 0
    is_doubtful = begin == "auto" and by_one_series and not carries.all()
    is_doubtful = is_doubtful and not (carries | _begins_like_fitted(model, fitted, data)).all()
    if is_doubtful and _estimates_initial_distribution(model):
        warn(
            "the initial law was estimated from one series, and says little about data that begin "
            'elsewhere; pass begin="continue" if these follow the fitted data, begin="stationary" '
            'if they are another series, or begin="initial" to keep that law (--begin)'
        )
    if fitted is None or found is None or not carries.any():
        return Entry.direct(data)
    pairs = zip(*(response_columns(model, schema_of(d)) for d in (data, fitted)), strict=True)
    moving = set(chain_terms(model.chain)[1])
    names = {column.name for column in schema_of(data).covariates if moving & set(column.terms)}
    return Entry(
        data, *joined(fitted, data, found, dict(pairs), None if is_timed(model) else names)
    )


def _estimates_initial_distribution(model: HMM) -> bool:
    return any(p.count for p in parameters(initial_of(model.chain)))


def _begins_like_fitted(model: HMM, fitted: Data | None, data: Data) -> np.ndarray:
    """Return whether each unit begins where its fitted unit does.

    The first times are compared if both data sets have times, and otherwise the first few values.
    """
    if fitted is None:
        return np.zeros(data.n_units, bool)
    source = same_units(fitted, data, True)
    old, new = (np.cumsum(d.lengths) - d.lengths for d in (fitted, data))
    before, after = labels_of(fitted)[1], labels_of(data)[1]
    if before is not None and after is not None and not only_counts(after):
        return np.asarray(before[old[source]], object) == np.asarray(after[new], object)
    rows = np.minimum(
        np.arange(_COMPARED_ROWS), np.minimum(fitted.lengths[source], data.lengths)[:, None] - 1
    )
    a, b = (by_occasion(d, [block.y for block in blocks_of(d)]) for d in (fitted, data))
    if fitted.responses != data.responses:
        a, b = (y[:, response_columns(model, schema_of(d))] for y, d in ((a, fitted), (b, data)))
    a, b = a[old[source, None] + rows], b[new[:, None] + rows]
    return ((abs(a - b) <= 1e-6 * abs(a)) | np.isnan(a) & np.isnan(b)).all((1, 2))
