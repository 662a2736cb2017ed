"""Results as HTML: a report in one file, and a fragment for notebooks."""

from jaxhmm.reports._report import write_report
from jaxhmm.reports._snippet import snippet

__all__ = ["snippet", "write_report"]
