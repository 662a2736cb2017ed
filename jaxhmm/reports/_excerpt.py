"""The data that a section reads: all of them, or a part of bounded size."""

from typing import NamedTuple

import jax
import numpy as np

from jaxhmm.data import (
    Data,
    blocks_of,
    is_panel,
    labels_of,
    series_of,
    units_of,
    with_blocks,
    with_units,
)
from jaxhmm.reports._html import Content, aside
from jaxhmm.results import Fit, Fits, source_of

_MOST_ROWS, _MOST_CELLS = 200_000, 2_000_000
_FEWEST_UNITS = 20


class Excerpt(NamedTuple):
    data: Data
    part: str = ""
    """What it holds, unless that is everything."""

    def remark(self, what: str) -> Content:
        if self.part:
            yield aside(f"To keep the report quick, {what} {self.part}.")


def data_of(result: Fit | Fits) -> Data:
    source = source_of(result)
    if source is None:
        raise ValueError("this needs the data, and the result was saved without them")
    if source.data is None:
        raise ValueError("this needs the data as a whole, and they came in parts")
    return source.data


def excerpt(data: Data, rows: int) -> Excerpt:
    """At most so many rows: random units, and of long ones the beginning."""
    if data.lengths.sum() <= rows:
        return Excerpt(data)
    longest, parts = max(rows // min(data.n_units, _FEWEST_UNITS), 1), []
    order = np.random.default_rng(0).permutation(data.n_units)
    chosen = np.zeros(data.n_units, bool)
    chosen[order] = np.cumsum(np.minimum(data.lengths, longest)[order]) <= rows
    if not chosen.all():
        parts.append(f"{chosen.sum():,} of the {data.n_units:,} units, drawn at random")
        data = units_of(data, chosen)
    if data.lengths.max() > longest:
        whose = "each unit" if is_panel(data) else f"{data.lengths.max():,}"
        parts.append(f"the first {longest:,} occasions of {whose}")
        data = _beginning(data, longest)
    return Excerpt(data, ", and ".join(parts))


def for_checks(fit: Fit) -> Excerpt:
    """As much as it is quick to evaluate every response's law on."""
    data, categories = data_of(fit), fit.model.emission.describe().categories
    width = len(data.responses) + sum(map(len, categories.values()))
    return excerpt(data, int(np.clip(_MOST_CELLS // width, 100, _MOST_ROWS)))


def _beginning(data: Data, rows: int) -> Data:
    (units, times), lengths = labels_of(data), data.lengths
    blocks = [jax.tree.map(lambda a: a[:, :rows] if a.ndim == 3 else a, b) for b in blocks_of(data)]
    cut = with_blocks(data, [b._replace(lengths=np.minimum(b.lengths, rows)) for b in blocks])
    if not is_panel(data):
        return series_of(cut, 0)
    kept = np.arange(lengths.sum()) - (np.cumsum(lengths) - lengths).repeat(lengths) < rows
    return with_units(cut, units, None if times is None else times[kept])
