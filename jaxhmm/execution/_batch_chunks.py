"""Batches of data sets, each with a model of its own, and their division into chunks.

A data set is one unit of a panel in `fit_many`, and a whole replicate in the bootstrap. In shape
annotations, the axis over data sets is called `member`.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import Float, Int, PyTree

from jaxhmm.data import Block, Data, Schema, blocks_of, schema_of
from jaxhmm.execution._compiling import program
from jaxhmm.execution._devices import SHARDED, Placement, in_threads, on_cpu, sharded
from jaxhmm.execution._settings import plan_for
from jaxhmm.execution._source import SMALL_CELLS, bucket, bucket_rows, in_precision
from jaxhmm.execution._totals import guarded_if_needed, vmap_lanes
from jaxhmm.inference import Plan
from jaxhmm.models import units_per_tile
from jaxhmm.solvers import Layout, Sums

_CHUNK_CELLS = 2**18


class BatchChunk(NamedTuple):
    """A chunk of a batch: as many data sets as go to the devices at once."""

    numbers: Int[np.ndarray, " member"]
    """The position of each data set in the batch."""
    size: int
    """The number of data sets, including padding."""
    load: Callable[[], tuple[Block, ...]]
    """A function that puts the blocks on the devices, with a leading axis of data sets."""

    def filled(self, values: np.ndarray) -> np.ndarray:
        """Select this chunk's rows from an array over the whole batch, padded with the last one."""
        return values[self.numbers[np.arange(self.size).clip(0, len(self.numbers) - 1)]]


def batch_chunk_size(
    data_sets: int, cells: int, copies: int, placement: Placement, memory_limit: int
) -> int:
    """Return how many data sets go in a chunk, if each has `cells` occasions and `copies` runs."""
    threads, shards = placement.threads, placement.shards
    most = _CHUNK_CELLS * 4 // copies if on_cpu() else memory_limit // (256 * copies)
    most = max(most // max(cells, 64), 1) * shards
    small = data_sets * cells * copies <= SMALL_CELLS
    pieces = 1 if small else -(-data_sets // (most * threads)) * threads
    each_shard = -(-data_sets // (pieces * shards))
    return bucket(each_shard, each_shard <= 64 or each_shard * cells <= SMALL_CELLS) * shards


def units_in_chunks(
    data: Data,
    copies: int,
    placement: Placement,
    dtype: type,
    memory_limit: int,
    chosen: np.ndarray,
) -> Iterator[BatchChunk]:
    """Yield chunks in which each unit that the mask `chosen` marks is a data set of its own."""

    def load(block: Block, rows: np.ndarray, size: int) -> tuple[Block, ...]:
        padded = block.take(rows).padded(size, bucket_rows(*block.y.shape[:2]))
        return (placement.put(jax.tree.map(lambda a: a[:, None], in_precision(padded, dtype))),)

    for block in jax.tree.map(np.asarray, blocks_of(data)):
        if len(rows := np.flatnonzero(chosen[block.units])):
            size = batch_chunk_size(len(rows), block.y.shape[1], copies, placement, memory_limit)
            for own in np.split(rows, range(size, len(rows), size)):
                yield BatchChunk(block.units[own], size, partial(load, block, own, size))


def batch_tile_width(layout: Layout, plan: Plan, blocks: Sequence[Block], copies: int = 1) -> int:
    """Return the width of a tile: how many passes, each over one data set, run side by side.

    Each data set has `copies` passes to make.
    """
    passes = len(blocks[0].y) * copies
    shapes = [block.y.shape[1:] for block in blocks]
    return max(
        min(units_per_tile(layout.template, plan, passes * n, *s) // n for n, *s in shapes), 1
    )


def vmap_in_tiles(function: Callable, width: int, *stacks: PyTree) -> PyTree:
    """Map `function` over the rows of the stacks, like `vmap`, at most `width` rows at a time."""
    rows = len(jax.tree.leaves(stacks)[0])
    width = next(w for w in range(min(width, rows), 0, -1) if rows % w == 0)
    tiles = jax.tree.map(lambda x: x.reshape(rows // width, width, *x.shape[1:]), stacks)
    results = lax.map(lambda tile: vmap_lanes(function)(*tile), tiles)
    return jax.tree.map(lambda x: x.reshape(rows, *x.shape[2:]), results)


def for_each_unit(
    function: Sums,
    layout: Layout,
    points: Float[np.ndarray, "unit entry"],
    data: Data,
    chosen: np.ndarray,
    recursion: str,
    placement: Placement,
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Evaluate `function` on each chosen unit under that unit's own point, in float64.

    Return a pair for each chunk: the numbers of its units, and their results.
    """

    def run(chunk: BatchChunk) -> tuple[np.ndarray, np.ndarray]:
        arguments = chunk.filled(points), chunk.load()

        def compute(plan: Plan) -> np.ndarray:
            own = _for_each(function, layout, schema_of(data), plan, placement.mesh)
            return np.asarray(own(*arguments))[: len(chunk.numbers)]

        return chunk.numbers, guarded_if_needed(function, compute, plan)

    with placement.active():
        plan = plan_for(recursion)
        chunks = units_in_chunks(data, 4, placement, np.float64, plan.memory_limit, chosen)
        return list(in_threads(run, chunks, placement.threads))


@program
def _for_each(
    function: Sums, layout: Layout, schema: Schema, plan: Plan, mesh: Mesh | None
) -> Callable:
    def run(points: Array, blocks: tuple[Block]) -> PyTree:
        width = batch_tile_width(layout, plan, blocks)
        shared = plan._replace(copies=width)
        return vmap_in_tiles(partial(function, layout, schema, shared), width, points, *blocks)

    return sharded(run, mesh, SHARDED, SHARDED)
