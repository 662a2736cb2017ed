"""What a fit needs to know about its data before it starts: sizes, scales and a sample.

The same code runs in NumPy, on a chunk at a time, and in JAX, on each data set of a batch.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int, Real

from jaxhmm._tracing import Alike, namespace
from jaxhmm.data import Block, Schema, Tile
from jaxhmm.models import (
    coded_responses,
    column_spread,
    contexts,
    raw_tile,
    regression_terms,
    state_mask,
    with_past,
)
from jaxhmm.solvers._layout import Columns, Layout, Scales

Number = Real[Alike, "*stack"]

_SAMPLE_ROWS = 4096
_STRETCH_ROWS = 64
"""The number of successive rows in each stretch of a sample."""
_MOST_UNSUPPORTED = 100_000
"""A model with more parameters than observed values gets a warning, or above this an error."""
_WIDEST = 1e100
"""A response's spread must lie between this and its reciprocal."""


def _share(part: Columns, total: Columns) -> Columns:
    return part / namespace(total).where(total > 0, total, 1)


class Moments(NamedTuple):
    """For each column: the total weight, the mean, and the weighted sum of squared deviations."""

    total: Columns
    mean: Columns
    squares: Columns

    @classmethod
    def of(cls, columns: Float[Alike, "column row"], weights: Float[Alike, " row"]) -> "Moments":
        xp = namespace(columns, weights)
        seen = ~xp.isnan(columns) & (weights > 0)
        weights, columns = seen * weights, xp.where(seen, columns, 0)
        mean = _share((weights * columns).sum(1), total := weights.sum(1))
        with np.errstate(over="ignore"):
            gaps = xp.where(seen, columns - mean[:, None], 0)
            return cls(total, mean, (weights * gaps**2).sum(1))

    def merged(self, other: "Moments") -> "Moments":
        total, gap = self.total + other.total, other.mean - self.mean
        share = _share(other.total, total)
        squares = self.squares + other.squares + self.total * share * gap**2
        return Moments(total, self.mean + share * gap, squares)

    @property
    def spread(self) -> Columns:
        return column_spread(self.mean, _share(self.squares, self.total))


class Sample(NamedTuple):
    """Stretches of successive occasions from all over the data, in the model's coding."""

    y: Float[Alike, "row response"]
    x: Float[Alike, "row term"]
    weights: Float[Alike, " row"]
    """The weight of each row, which is 0 for padding."""
    allowed: Bool[Alike, "row state"] | None
    """The states that each row may be in, if the data restrict them."""

    @classmethod
    def empty(cls, summary: "DataSummary") -> "Sample":
        y, x = (np.zeros((0, len(moments.mean))) for moments in (summary.responses, summary.terms))
        return cls(y, x, np.zeros(0), None)

    def take(self, rows: Int[Alike, " chosen"]) -> "Sample":
        return jax.tree.map(lambda array: array[rows], self)

    def thinned(self) -> "Sample":
        """Keep at most `_SAMPLE_ROWS` rows, in evenly spaced stretches of observed rows."""
        if len(self.y) <= _SAMPLE_ROWS:
            return self
        xp = namespace(self)
        before = xp.cumsum(self.weights > 0)
        last = xp.maximum(before[-1], _SAMPLE_ROWS) - _STRETCH_ROWS
        firsts = xp.round(np.linspace(0, 1, _SAMPLE_ROWS // _STRETCH_ROWS) * last).astype(int)
        wanted = (firsts[:, None] + np.arange(1, _STRETCH_ROWS + 1)).ravel()
        return self.resized(xp.searchsorted(before, wanted))

    def resized(self, rows: Int[Alike, " chosen"]) -> "Sample":
        """Take these rows. An index beyond the end gives a row of padding."""
        xp, exists = namespace(self, rows), rows < len(self.y)
        taken = self.take(xp.where(exists, rows, 0))
        y = xp.where(exists[:, None], taken.y, np.nan)
        return taken._replace(y=y, weights=taken.weights * exists)

    def tile(self, layout: Layout) -> Tile:
        """Return the sample as a tile of one unit."""
        x = {name: self.x[:, j, None] for j, name in enumerate(layout.terms)}
        xp, y = namespace(self), self.y[..., None]
        x |= {name: 0 * xp.isnan(y[:1, 0]) for name in contexts(layout.traits, layout.states)}
        return with_past(layout.traits, Tile(y, x, xp.zeros(1, int)))


class DataSummary(NamedTuple):
    """The sizes of the data, the moments of responses and regression terms, and a sample."""

    occasions: Number
    """The weighted number of occasions at which anything is observed."""
    units: Number
    """The weighted number of units."""
    cells: Number
    """The unweighted number of occasions."""
    sequences: Number
    """The unweighted number of units."""
    responses: Moments
    terms: Moments
    sample: Sample

    def without_sample(self) -> "DataSummary":
        """Drop the sample, for a stack or a program that must not depend on the data's length."""
        return self._replace(sample=None)  # type: ignore[arg-type]

    def scales(self, layout: Layout) -> Scales:
        return layout.scales(self.responses.spread, self.terms.spread, self.terms.mean)

    def is_symmetric(self, layout: Layout) -> bool:
        """Return whether the states' labels are arbitrary, so that the states may be sorted."""
        return self.sample.allowed is None and layout.symmetric

    def baseline(self, layout: Layout) -> Number:
        """Return the log-likelihood of the data less that of the standardised data.

        Only the continuous responses contribute to it.
        """
        traits, spread = layout.traits, self.responses.spread
        continuous = [
            j not in traits.categories and traits.supports.get(j) != "count"
            for j in range(spread.shape[-1])
        ]
        logs = namespace(spread).log(spread)
        return -(np.array(continuous) * self.responses.total * logs).sum(-1)

    def is_usable(self, layout: Layout) -> Bool[Alike, "*stack"]:
        """Return whether `checked` would pass, in a form that can be traced."""
        xp, (total, _, _), spread = namespace(self), self.responses, self.responses.spread
        sound = (total > 0) & (abs(xp.log10(spread)) < np.log10(_WIDEST))
        return sound.all(-1) & (layout.count <= xp.maximum(total.sum(-1), _MOST_UNSUPPORTED))

    def checked(self, layout: Layout) -> "DataSummary":
        """Return the summary, or raise ValueError if the model cannot be fitted to these data."""
        if not self.occasions and (lags := max(layout.traits.lags.values(), default=0)):
            raise ValueError(
                f"no row of {layout.responses[0]!r} follows {lags} that are "
                "observed, as its lags need"
            )
        if not self.occasions:
            raise ValueError(
                f"in {', '.join(map(repr, layout.responses))}, all observations are missing"
            )
        count, values = layout.count, self.responses.total.sum()
        if count > max(values, _MOST_UNSUPPORTED):
            raise ValueError(
                f"a model of {count:,} parameters is infeasible for {values:,.0f} observed values; "
                "use fewer states or a lower order"
            )
        for name, total, scale in zip(
            layout.responses, self.responses.total, self.responses.spread.tolist(), strict=False
        ):
            if not total:
                raise ValueError(f"all values of response {name!r} are missing")
            if not 1 / _WIDEST < scale < _WIDEST:
                raise ValueError(f"response {name!r} has a spread of {scale:g}; rescale it")
        return self


def summarise(
    layout: Layout, schema: Schema, blocks: Sequence[Block], dtype: DTypeLike
) -> DataSummary:
    xp, model = namespace(blocks), layout.template

    def rows(part: Callable[[Block], Alike]) -> Alike:
        arrays = [a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]) for a in map(part, blocks)]
        return xp.concatenate(arrays) if len(arrays) > 1 else arrays[0]

    weights = rows(lambda b: b.observed() * b.weights[:, None].astype(dtype))
    live = (weights > 0)[:, None]
    y = coded_responses(model, schema, xp.where(live, rows(lambda b: b.y).astype(dtype), np.nan))
    if layout.traits.lags:
        tiles = {id(b): with_past(layout.traits, raw_tile(model, schema, b, xp)) for b in blocks}
        y = xp.where(xp.isnan(rows(lambda b: xp.moveaxis(tiles[id(b)].y, -1, 0))), np.nan, y)
    terms = xp.zeros((0, len(y)), dtype)
    if layout.terms:
        x = xp.where(live, rows(lambda b: b.x).astype(dtype), 0)
        terms = xp.stack(list(regression_terms(model, schema, x).values()))
    allowed = None
    if blocks[0].allowed is not None:
        allowed = state_mask(rows(lambda b: b.allowed), layout.states) | ~live
    seen = weights * ~xp.isnan(y).all(1)
    return DataSummary(
        seen.sum(),
        sum(block.weights.astype(dtype).sum() for block in blocks),
        live.sum(),
        xp.asarray(sum(len(block.y) for block in blocks)),
        Moments.of(y.T, weights),
        Moments.of(terms, weights),
        Sample(y, xp.nan_to_num(terms.T), seen, allowed).thinned(),
    )


def merged(summaries: Iterable[DataSummary]) -> DataSummary:
    """Merge the summaries of several parts of the data, in NumPy.

    Each part enters the sample in proportion to its size, and rows of padding are left out.
    """
    parts = list(summaries)
    if not parts:
        raise ValueError("the data are empty: the source gave nothing")
    largest = max(_SAMPLE_ROWS, *(part.cells for part in parts))
    samples = [
        p.sample.take(np.flatnonzero(p.sample.weights)[: 1 + _SAMPLE_ROWS * p.cells // largest])
        for p in parts
    ]
    if known := [s.allowed.shape[1] for s in samples if s.allowed is not None]:
        samples = [
            s._replace(allowed=np.ones((len(s.y), known[0]), bool)) if s.allowed is None else s
            for s in samples
        ]
    occasions, units, cells, sequences, responses, terms, _ = zip(*parts, strict=True)
    return DataSummary(
        float(sum(occasions)),
        float(sum(units)),
        int(sum(cells)),
        int(sum(sequences)),
        reduce(Moments.merged, responses),
        reduce(Moments.merged, terms),
        jax.tree.map(lambda *arrays: np.concatenate(arrays), *samples).thinned(),
    )
