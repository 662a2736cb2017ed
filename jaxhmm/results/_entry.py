"""The `begin` argument: how the hidden chain starts on data other than the fitted data."""

from typing import NamedTuple

import numpy as np

from jaxhmm._arguments import check_choice
from jaxhmm._warnings import warn
from jaxhmm.chains import chain_terms, initial_of, with_stationary_start
from jaxhmm.data import (
    Data,
    blocks_of,
    by_occasion,
    is_default_index,
    labels_of,
    link_units,
    match_units,
    prepend_earlier_rows,
    schema_of,
    with_blocks,
)
from jaxhmm.models import (
    HMM,
    adapt_data_to_model,
    is_continuous_time,
    response_columns,
)
from jaxhmm.parameters import parameters, replace

BEGIN_OPTIONS = ("auto", "initial", "stationary", "continue")
_COMPARED_ROWS = 8


class Entry(NamedTuple):
    """This class holds new data, together with any fitted rows that they continue."""

    data: Data
    whole: Data
    """The new data, with the fitted rows put in front of each unit that continues them."""
    prefix_lengths: np.ndarray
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
            self.whole,
            [b._replace(lengths=self.prefix_lengths[b.units].astype(np.int32)) for b in blocks],
        )

    def new_rows(self, chosen: np.ndarray | bool = True) -> np.ndarray | slice:
        """Return an index for the rows of `data` among those of the `chosen` units of `whole`."""
        if not self.prefix_lengths.any():
            return slice(None)
        counts = np.column_stack([self.prefix_lengths, self.data.lengths]) * np.reshape(
            chosen, (-1, 1)
        )
        return np.tile([False, True], len(counts)).repeat(counts.ravel())


def with_initial_distribution(model: HMM, begin: str) -> HMM:
    """Return the model, or a stack of them, with the initial distribution that `begin` asks for."""
    check_choice(begin, BEGIN_OPTIONS, "begin")
    return (
        replace(model, chain=with_stationary_start(model.chain)) if begin == "stationary" else model
    )


def join_to_fitted(
    model: HMM, fitted: Data | None, data: Data, begin: str, by_one_series: bool
) -> Entry:
    """Return the `Entry` for `data`, joined to the `fitted` data where `begin` calls for that.

    `by_one_series` says that the initial distribution was estimated from a single series. It then
    says little about data that begin elsewhere, so "auto" warns of those.
    """
    data = adapt_data_to_model(model, data)
    if begin == "continue" and fitted is None:
        raise ValueError(
            'begin="continue" needs the fitted data, which came in parts or were not saved'
        )
    if begin in ("initial", "stationary") or (begin == "auto" and data is fitted):
        return Entry.direct(data)
    found = None if fitted is None else link_units(fitted, data, begin == "continue")
    carries = np.zeros(data.n_units, bool) if found is None else found.source >= 0
    is_doubtful = begin == "auto" and by_one_series and not carries.all()
    is_doubtful = is_doubtful and not (carries | _begins_like_fitted(model, fitted, data)).all()
    if is_doubtful and _estimates_initial_distribution(model):
        warn(
            "the initial distribution was estimated from one series, and says little about data "
            'that begin elsewhere; pass begin="continue" if these follow the fitted data, '
            'begin="stationary" if they are another series, or begin="initial" to keep that '
            "distribution (--begin)"
        )
    if fitted is None or found is None or not carries.any():
        return Entry.direct(data)
    pairs = zip(*(response_columns(model, schema_of(d)) for d in (data, fitted)), strict=True)
    moving = set(chain_terms(model.chain)[1])
    names = {column.name for column in schema_of(data).covariates if moving & set(column.terms)}
    return Entry(
        data,
        *prepend_earlier_rows(
            fitted, data, found, dict(pairs), None if is_continuous_time(model) else names
        ),
    )


def _estimates_initial_distribution(model: HMM) -> bool:
    return any(p.count for p in parameters(initial_of(model.chain)))


def _begins_like_fitted(model: HMM, fitted: Data | None, data: Data) -> np.ndarray:
    """Return whether each unit begins where its fitted unit does.

    The first times are compared if both data sets have times, and otherwise the first few values.
    """
    if fitted is None:
        return np.zeros(data.n_units, bool)
    source = match_units(fitted, data, True)
    old, new = (np.cumsum(d.lengths) - d.lengths for d in (fitted, data))
    before, after = labels_of(fitted)[1], labels_of(data)[1]
    if before is not None and after is not None and not is_default_index(after):
        return np.asarray(before[old[source]], object) == np.asarray(after[new], object)
    rows = np.minimum(
        np.arange(_COMPARED_ROWS), np.minimum(fitted.lengths[source], data.lengths)[:, None] - 1
    )
    a, b = (by_occasion(d, [block.y for block in blocks_of(d)]) for d in (fitted, data))
    if fitted.responses != data.responses:
        a, b = (y[:, response_columns(model, schema_of(d))] for y, d in ((a, fitted), (b, data)))
    a, b = a[old[source, None] + rows], b[new[:, None] + rows]
    return ((abs(a - b) <= 1e-6 * abs(a)) | np.isnan(a) & np.isnan(b)).all((1, 2))
