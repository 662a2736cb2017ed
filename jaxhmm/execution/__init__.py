"""Running the solvers: compiled programs, devices, and the host's work between rounds of passes."""

from jaxhmm.execution._batch import Batch, Fitted, joined
from jaxhmm.execution._compiling import program
from jaxhmm.execution._devices import (
    SHARDED,
    WHOLE,
    Placement,
    compiler_threads,
    compiling_ahead,
    sharded,
)
from jaxhmm.execution._drawing import drawn_starts, prepare_starts
from jaxhmm.execution._members import Portion, for_each_unit, portion_size, units_in_portions
from jaxhmm.execution._progress import Progress
from jaxhmm.execution._runs import Runs
from jaxhmm.execution._settings import Settings, plan_for
from jaxhmm.execution._source import Source, bucket, bucket_rows, in_precision
from jaxhmm.execution._totals import guarded_if_needed, total

__all__ = [
    "SHARDED",
    "WHOLE",
    "Batch",
    "Fitted",
    "Placement",
    "Portion",
    "Progress",
    "Runs",
    "Settings",
    "Source",
    "bucket",
    "bucket_rows",
    "compiler_threads",
    "compiling_ahead",
    "drawn_starts",
    "for_each_unit",
    "guarded_if_needed",
    "in_precision",
    "joined",
    "plan_for",
    "portion_size",
    "prepare_starts",
    "program",
    "sharded",
    "total",
    "units_in_portions",
]
