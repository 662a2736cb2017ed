"""Running the solvers: compiled programs, and the host's part between their bounded rounds."""

from jaxhmm.execution._batch import Batch, Fitted, joined
from jaxhmm.execution._compiling import program
from jaxhmm.execution._devices import SHARDED, WHOLE, Placement, sharded
from jaxhmm.execution._drawing import drawn_starts
from jaxhmm.execution._members import Portion, for_each_unit, portion_size, units_in_portions
from jaxhmm.execution._progress import Progress
from jaxhmm.execution._runs import LANES, Runs
from jaxhmm.execution._settings import Settings, plan_for
from jaxhmm.execution._source import Source, bucket, bucket_rows, in_precision
from jaxhmm.execution._totals import total

__all__ = [
    "LANES",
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
    "drawn_starts",
    "for_each_unit",
    "in_precision",
    "joined",
    "plan_for",
    "portion_size",
    "program",
    "sharded",
    "total",
    "units_in_portions",
]
