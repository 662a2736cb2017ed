"""Running the solvers: compiled programs, devices, and the host's work between rounds of passes."""

from jaxhmm.execution._batch import Batch, BatchResult, join_results
from jaxhmm.execution._batch_chunks import (
    BatchChunk,
    batch_chunk_size,
    for_each_unit,
    units_in_chunks,
)
from jaxhmm.execution._compiling import program
from jaxhmm.execution._devices import (
    REPLICATED,
    SHARDED,
    Placement,
    compiler_threads,
    compiling_ahead,
    sharded,
)
from jaxhmm.execution._progress import Progress
from jaxhmm.execution._runs import Runs
from jaxhmm.execution._settings import Settings, plan_for
from jaxhmm.execution._source import Source, bucket, bucket_rows, in_precision
from jaxhmm.execution._starts import draw_starts_on_host, prepare_starts
from jaxhmm.execution._totals import guarded_if_needed, total

__all__ = [
    "REPLICATED",
    "SHARDED",
    "Batch",
    "BatchChunk",
    "BatchResult",
    "Placement",
    "Progress",
    "Runs",
    "Settings",
    "Source",
    "batch_chunk_size",
    "bucket",
    "bucket_rows",
    "compiler_threads",
    "compiling_ahead",
    "draw_starts_on_host",
    "for_each_unit",
    "guarded_if_needed",
    "in_precision",
    "join_results",
    "plan_for",
    "prepare_starts",
    "program",
    "sharded",
    "total",
    "units_in_chunks",
]
