"""The data of a fit, as chunks of a few shapes and bounded size."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxhmm.data import Block, Data, Schema, as_data, blocks_of, schema_of
from jaxhmm.fitting._devices import Placement, workers

_CHUNK_CELLS = 2**20
_SMALL_CELLS = 2**13
"""Below this, padding costs less than compiling for another shape, and threads do not pay."""


class Chunk(NamedTuple):
    schema: Schema
    block: Block


def bucket(size: int, coarse: bool) -> int:
    """The next power of two if `coarse`; otherwise a size at most a sixteenth larger."""
    step = 2 ** max((size - 1).bit_length() - (0 if coarse else 5), 0)
    return -(-size // step) * step


def bucket_rows(units: int, rows: int) -> int:
    small = units * rows <= _SMALL_CELLS
    return max(bucket(rows, small), 64 // units if small else 1)


def in_precision(block: Block, dtype: Any) -> Block:
    floats = {name: np.asarray(getattr(block, name), dtype) for name in ("y", "x", "weights")}
    return block._replace(**floats, units=np.asarray(block.units, np.int32))


class Source:
    """`Data`, an array, or anything that gives `Data` afresh each time it is iterated or called."""

    def __init__(
        self,
        data: Any,
        placement: Placement,
        batch_size: int | None = None,
        dtype: Any = np.float64,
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
        self.resident = not in_parts and not mapped
        self._kept: list[Chunk] = []

    def holding(self, data: Data) -> "Source":
        return Source(data, self.placement, self.batch_size, self.dtype)

    def in_float64(self) -> "Source":
        if self.dtype == np.float64:
            return self
        return Source(self.data or self._parts, self.placement, self.batch_size)

    def parts(self) -> Iterator[Data]:
        for part in self._parts() if callable(self._parts) else self._parts:
            yield part if isinstance(part, Data) else Data.panel(part)

    def chunks(self) -> Iterable[Chunk]:
        if self.resident and not self._kept:
            self._kept = list(self._cut(None))
        return self._kept or self._cut(None)

    def shuffled(self, rng: np.random.Generator) -> Iterator[Chunk]:
        """Minibatches: random units, or from a memory map random runs of neighbouring units."""
        return self._cut(rng)

    def _cut(self, rng: np.random.Generator | None) -> Iterator[Chunk]:
        for part in self.parts():
            batches: list[tuple[Block, Any, int]] = []
            for block in blocks_of(part):
                block, units = jax.tree.map(np.asarray, block), len(block.y)
                size = self._chunk_units(units, block.y.shape[1])
                order = rng.permutation(units) if rng is not None and self.resident else None
                for i in range(0, units, size):
                    batches.append(
                        (block, slice(i, i + size) if order is None else order[i : i + size], size)
                    )
            for i in range(len(batches)) if rng is None else rng.permutation(len(batches)):
                block, which, size = batches[i]
                shards = self.placement.shards
                padded = block.take(which).padded(
                    -(-size // shards) * shards, bucket_rows(*block.y.shape[:2])
                )
                yield Chunk(schema_of(part), self.placement.put(in_precision(padded, self.dtype)))

    def _chunk_units(self, units: int, rows: int) -> int:
        small = units * rows <= _SMALL_CELLS
        if self.batch_size is not None:
            return min(self.batch_size, bucket(units, small))
        threads = 1 if small or self.placement.mesh else min(workers(), units)
        pieces = -(-units * rows // (_CHUNK_CELLS * threads)) * threads
        return bucket(-(-units // pieces), small)
