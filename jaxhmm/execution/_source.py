"""The data of a fit, cut into chunks of bounded size and padded to a few shapes.

A *cell* is one row of one unit. A *part* is one of the `Data` objects that the user supplies.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxhmm.data import (
    Block,
    Data,
    Schema,
    as_data,
    blocks_of,
    chunks_of,
    longest,
    passed_checks,
    schema_of,
    with_blocks,
)
from jaxhmm.execution._devices import Placement
from jaxhmm.solvers import DataSummary, Layout, merged, summarise

_CHUNK_CELLS = 2**20
SMALL_CELLS = 2**13
"""Up to this many cells, generous padding costs less than compiling for another shape."""


class Chunk(NamedTuple):
    """As many units as go to the devices at once."""

    schema: Schema
    block: Block


def bucket(size: int, coarse: bool) -> int:
    """Round a size up, so that similar sizes share a compiled program.

    The result is a power of two if `coarse`, and otherwise at most a sixteenth larger than `size`.
    """
    step = 2 ** max((size - 1).bit_length() - (0 if coarse else 5), 0)
    return -(-size // step) * step


def bucket_rows(units: int, rows: int) -> int:
    """Return the number of rows to which a block of this shape is padded."""
    small = units * rows <= SMALL_CELLS
    return max(bucket(rows, small), 64 // units if small else 1)


def in_precision(block: Block, dtype: Any) -> Block:
    floats = {name: np.asarray(getattr(block, name), dtype) for name in ("y", "x", "weights")}
    return block._replace(**floats, units=np.asarray(block.units, np.int32))


class Source:
    """This class reads the data of a fit, and hands them out in chunks.

    `data` may be `Data`, an array, or anything that gives `Data` afresh each time it is iterated or
    called. A single data set in memory is *resident*, which means that it stays on the device,
    unless it is to be read only `once`.
    """

    def __init__(
        self,
        data: Any,
        placement: Placement,
        batch_size: int | None = None,
        dtype: Any = np.float64,
        once: bool = False,
    ) -> None:
        self.placement, self.batch_size, self.dtype = placement, batch_size, np.dtype(dtype)
        if isinstance(data, Iterator):
            raise ValueError(
                "the data are read many times, so an iterator will not do: "
                "pass a list, or a function that returns a new iterator"
            )
        if isinstance(data, list | tuple):
            in_parts = bool(data) and isinstance(data[0], Data)
        else:
            is_array = isinstance(data, pd.DataFrame | range | str) or hasattr(data, "__array__")
            in_parts = not is_array and (callable(data) or isinstance(data, Iterable))
        self.data = None if in_parts else as_data(data)
        self._parts = data if in_parts else [self.data]
        mapped = self.data is not None and isinstance(blocks_of(self.data)[0].y, np.memmap)
        self.resident = not (in_parts or mapped or once)
        self._kept: dict[tuple, list[Chunk]] = {}

    def __getstate__(self) -> dict:
        return self.__dict__ | {"_kept": {}, "placement": Placement((), self.placement.distributed)}

    def in_float64(self) -> "Source":
        if self.dtype == np.float64:
            return self
        return Source(self.data or self._parts, self.placement, self.batch_size)

    def cast(self, tree: PyTree) -> PyTree:
        """Convert a pytree to NumPy, with numbers in the fit's precision. Masks stay boolean."""
        arrays = jax.tree.map(np.asarray, tree)
        return jax.tree.map(lambda x: x if x.dtype == bool else np.asarray(x, self.dtype), arrays)

    def parts(self) -> Iterator[Data]:
        """Yield each part of the data, with survey weights rescaled to average 1 over all parts."""
        for part in self._given():
            if schema_of(part).survey:
                blocks = (
                    b._replace(weights=b.weights / self._mean_weight) for b in blocks_of(part)
                )
                passed, part = passed_checks(part), with_blocks(part, list(blocks))
                passed_checks(part).update(passed)
            yield part

    def _given(self) -> Iterator[Data]:
        for part in self._parts() if callable(self._parts) else self._parts:
            yield part if isinstance(part, Data) else Data.panel(part)

    @cached_property
    def _mean_weight(self) -> float:
        own = np.sum([(part.weights.sum(), (part.weights > 0).sum()) for part in self._given()], 0)
        total, units = np.sum(self.placement.collect(own), 0)
        return float(total / units)

    @cached_property
    def longest(self) -> int:
        """The length of the longest unit in any process."""
        return max(self.placement.collect(max(map(longest, self.parts()))))

    def summary(self, layout: Layout) -> DataSummary:
        """Summarise the data of all processes, and check that the model can read every part."""
        own = merged(
            summarise(layout, schema_of(part), [block], np.float64)
            for part in self.parts()
            for block in chunks_of(layout.checked(part))
        )
        return merged(self.placement.collect(own))

    def chunks(self, whole: bool = False) -> Iterable[Chunk]:
        """Return the data in enough chunks to share among the threads, or in `whole` blocks."""
        if not self.resident:
            return self._cut(whole, None)
        if (key := (whole, jax.default_device.value)) not in self._kept:
            self._kept = {key: list(self._cut(whole, None))}
        return self._kept[key]

    def shuffled(self, rng: np.random.Generator) -> Iterator[Chunk]:
        """Yield minibatches in random order.

        Each holds random units if the data are resident, and neighbouring units otherwise, as from
        a memory map.
        """
        return self._cut(False, rng)

    def _cut(self, whole: bool, rng: np.random.Generator | None) -> Iterator[Chunk]:
        """Yield the padded chunks, in random order if there is an `rng`."""
        shards = self.placement.shards
        # In other cases it is faster to let the call that reads a chunk move it to the device.
        put = self.resident or shards > 1
        for part in self.parts():
            batches: list[tuple[Block, slice | np.ndarray, int]] = []
            for block in blocks_of(part):
                block, units = block.in_numpy(), len(block.y)
                size = self._chunk_units(units, block.y.shape[1], whole)
                order = rng.permutation(units) if rng is not None and self.resident else None
                for which in (slice(i, i + size) for i in range(0, units, size)):
                    batches.append((block, which if order is None else order[which], size))
            for i in range(len(batches)) if rng is None else rng.permutation(len(batches)):
                block, chosen, size = batches[i]
                rows = bucket_rows(*block.y.shape[:2])
                padded = block.take(chosen).padded(-(-size // shards) * shards, rows)
                padded = in_precision(padded, self.dtype)
                yield Chunk(schema_of(part), self.placement.put(padded) if put else padded)

    def _chunk_units(self, units: int, rows: int, whole: bool) -> int:
        """Return how many units go in each chunk of a block with this shape."""
        small = units * rows <= SMALL_CELLS
        if self.batch_size is not None:
            return min(self.batch_size, bucket(units, small))
        threads = 1 if small else min(self.placement.threads, units)
        pieces = 1 if whole else -(-units * rows // (_CHUNK_CELLS * threads)) * threads
        return bucket(-(-units // pieces), small)
