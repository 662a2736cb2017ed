"""What a fit needs to know about its data before it starts: sizes, scales and a sample."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from jaxhmm.data import Block, Schema, Tile, schema_of
from jaxhmm.emissions import compiled_log_densities
from jaxhmm.fitting._layout import Layout, Scales
from jaxhmm.fitting._source import Source
from jaxhmm.models import checked, coded_responses, column_spread, regression_terms, state_mask
from jaxhmm.parameters import SCALE_FLOOR

_SAMPLE_ROWS = 4096
_RUN = 64
_MOST_UNSUPPORTED = 100_000
"""With more parameters than data, a fit warns up to this many, and beyond it is refused."""


class Moments(NamedTuple):
    """For each column."""

    total: np.ndarray
    mean: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, columns: np.ndarray, weights: np.ndarray) -> "Moments":
        seen = ~np.isnan(columns)
        weights, columns = seen * weights, np.where(seen, columns, 0)
        total = weights.sum(1)
        mean = (weights * columns).sum(1) / np.maximum(total, 1e-300)
        with np.errstate(over="ignore"):
            return cls(total, mean, (weights * (columns - mean[:, None]) ** 2).sum(1))

    def merged(self, other: "Moments") -> "Moments":
        total, gap = self.total + other.total, other.mean - self.mean
        share = other.total / np.maximum(total, 1e-300)
        return Moments(
            total,
            self.mean + share * gap,
            self.squares + other.squares + self.total * share * gap**2,
        )

    @property
    def spread(self) -> np.ndarray:
        return column_spread(self.mean, self.squares / np.maximum(self.total, 1e-300))


class Sample(NamedTuple):
    """Runs of successive occasions from all over the data, in the model's coding."""

    y: np.ndarray
    x: np.ndarray
    weights: np.ndarray
    allowed: np.ndarray

    def thinned(self) -> "Sample":
        if len(self.y) <= _SAMPLE_ROWS:
            return self
        firsts = np.linspace(0, len(self.y) - _RUN, _SAMPLE_ROWS // _RUN).astype(int)
        return Sample(*(array[(firsts[:, None] + np.arange(_RUN)).ravel()] for array in self))


@dataclass(frozen=True)
class Survey:
    occasions: float
    """With anything observed, counted by weight."""
    units: float
    cells: int
    lanes: int
    """Units, not counted by weight."""
    has_known_states: bool
    responses: Moments
    terms: Moments
    sample: Sample

    def scales(self, layout: Layout) -> Scales:
        scales = layout.scales(self.responses.spread, self.terms.spread, self.terms.mean)
        return scales._replace(
            spikes=partial(self._spikes, layout) if layout.is_plain.any() else None
        )

    def tile(self, layout: Layout) -> Tile:
        """The sample as one unit."""
        x = {
            name: column[:, None]
            for name, column in zip(layout.terms, self.sample.x.T, strict=True)
        }
        return Tile(self.sample.y[..., None], x, np.zeros(1))

    def _spikes(self, layout: Layout, point: np.ndarray) -> np.ndarray:
        """A state has collapsed if its density peaks as with a scale near the floor."""
        peaks = np.asarray(
            compiled_log_densities(layout.model(point).emission, self.tile(layout))
        ).max((0, 2))
        ceiling = max(-np.log(10 * SCALE_FLOOR) - np.log(self.responses.spread).sum(), 0)
        return layout.is_plain & np.isin(layout.state, np.flatnonzero(peaks > ceiling))

    def checked(self, layout: Layout) -> "Survey":
        if not self.occasions:
            raise ValueError("all observations are missing")
        count, values = layout.count, self.responses.total.sum()
        if count > max(values, _MOST_UNSUPPORTED):
            raise ValueError(
                f"a model of {count:,} parameters is infeasible for {values:,.0f} observed values; "
                "use fewer states or a lower order"
            )
        for name, total, scale in zip(
            layout.responses, self.responses.total, self.responses.spread, strict=False
        ):
            if not total:
                raise ValueError(f"all values of response {name!r} are missing")
            if not 1e-100 < scale < 1e100:
                raise ValueError(f"response {name!r} has a spread of {scale:g}; rescale it")
        return self


def of_block(layout: Layout, schema: Schema, block: Block) -> Survey:
    model = layout.template
    live = block.counted().ravel()
    rows = slice(None) if live.all() else live

    def flat(array: np.ndarray) -> np.ndarray:
        return array.reshape(len(live), array.shape[-1])[rows]

    weights = np.repeat(block.weights.astype(float), block.y.shape[1])[rows]
    y = coded_responses(model, schema, flat(block.y).astype(float))
    x = regression_terms(model, schema, flat(block.x).astype(float)) if layout.terms else {}
    terms = np.reshape(list(x.values()), (len(x), len(y)))
    allowed = np.broadcast_to(True, (len(y), layout.states))
    if block.allowed is not None:
        allowed = state_mask(flat(block.allowed), layout.states)
    seen = ~np.isnan(y).all(1)
    sample = Sample(y, terms.T, weights, allowed)
    return Survey(
        float(weights[seen].sum()),
        float(block.weights.sum(dtype=float)),
        len(y),
        len(block.y),
        block.allowed is not None,
        Moments.of(y.T, weights),
        Moments.of(terms, weights),
        (sample if seen.all() else Sample(*(array[seen] for array in sample))).thinned(),
    )


def merged(surveys: Iterable[Survey]) -> Survey:
    parts = list(surveys)
    if not parts:
        raise ValueError("the data are empty: the source gave nothing")
    # A part enters the sample in proportion to its size.
    largest = max(part.cells for part in parts)
    samples = [
        [
            a[: 1 + _SAMPLE_ROWS * part.cells // max(largest, 1)] if largest > _SAMPLE_ROWS else a
            for a in part.sample
        ]
        for part in parts
    ]
    return Survey(
        sum(part.occasions for part in parts),
        sum(part.units for part in parts),
        sum(part.cells for part in parts),
        sum(part.lanes for part in parts),
        any(part.has_known_states for part in parts),
        reduce(Moments.merged, (part.responses for part in parts)),
        reduce(Moments.merged, (part.terms for part in parts)),
        Sample(*map(np.concatenate, zip(*samples, strict=True))).thinned(),
    )


def survey(layout: Layout, source: Source) -> Survey:
    """Also checks that the model can read every part of the data."""
    own = merged(
        of_block(layout, schema_of(part), block)
        for part in source.parts()
        for block in checked(layout.template, part)._slices()
    )
    return merged(source.placement.collect(own)).checked(layout)
