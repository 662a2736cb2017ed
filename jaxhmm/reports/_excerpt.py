"""The data that a section reads: all of them, or an excerpt if they are large."""

from typing import NamedTuple

import jax
import numpy as np

from jaxhmm.data import (
    Data,
    blocks_of,
    is_panel,
    labels_of,
    select_units,
    unit_as_series,
    with_blocks,
    with_units,
)
from jaxhmm.reports._html import Content, aside
from jaxhmm.results import Fit, Fits, source_of

_MOST_ROWS, _MOST_CELLS = 200_000, 2_000_000
_FEWEST_UNITS = 20


class Excerpt(NamedTuple):
    """This class holds the data that a section reads, and says which part of the whole they are."""

    data: Data
    part: str = ""
    """A phrase that describes the excerpt. It is empty if nothing was left out."""

    def remark(self, what: str) -> Content:
        """Yield a note if data were left out. `what` leads into it, as in "the plot shows"."""
        if self.part:
            yield aside(f"To keep the report quick, {what} {self.part}.")


def data_of(result: Fit | Fits) -> Data:
    """Return the fitted data, or raise with the reason why they are not available."""
    source = source_of(result)
    if source is None:
        raise ValueError("this needs the data, and the result was saved without them")
    if source.data is None:
        raise ValueError("this needs the data as a whole, and they came in parts")
    return source.data


def excerpt(data: Data, rows: int) -> Excerpt:
    """Return an excerpt of at most `rows` rows: random units, with long ones cut short."""
    if data.lengths.sum() <= rows:
        return Excerpt(data)
    longest, parts = max(rows // min(data.n_units, _FEWEST_UNITS), 1), []
    order = np.random.default_rng(0).permutation(data.n_units)
    chosen = np.zeros(data.n_units, bool)
    chosen[order] = np.cumsum(np.minimum(data.lengths, longest)[order]) <= rows
    if not chosen.all():
        parts.append(f"{chosen.sum():,} of the {data.n_units:,} units, drawn at random")
        data = select_units(data, chosen)
    if data.lengths.max() > longest:
        whose = "each unit" if is_panel(data) else f"{data.lengths.max():,}"
        parts.append(f"the first {longest:,} occasions of {whose}")
        data = _first_rows(data, longest)
    return Excerpt(data, ", and ".join(parts))


def excerpt_for_checks(fit: Fit) -> Excerpt:
    """Return an excerpt on which every response's predictive distribution is quick to evaluate."""
    data, categories = data_of(fit), fit.model.emission.describe().categories
    width = len(data.responses) + sum(map(len, categories.values()))
    return excerpt(data, int(np.clip(_MOST_CELLS // width, 100, _MOST_ROWS)))


def _first_rows(data: Data, rows: int) -> Data:
    """Return the data with each unit cut to its first `rows` rows."""
    (units, times), lengths = labels_of(data), data.lengths
    blocks = [jax.tree.map(lambda a: a[:, :rows] if a.ndim == 3 else a, b) for b in blocks_of(data)]
    cut = with_blocks(data, [b._replace(lengths=np.minimum(b.lengths, rows)) for b in blocks])
    if not is_panel(data):
        return unit_as_series(cut, 0)
    kept = np.arange(lengths.sum()) - (np.cumsum(lengths) - lengths).repeat(lengths) < rows
    return with_units(cut, units, None if times is None else times[kept])
