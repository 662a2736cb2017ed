"""The methods by which models and results show themselves as HTML. `reports` does the work."""

import os
from typing import Any


class Shown:
    def _repr_html_(self: Any) -> str:
        from jaxhmm import reports

        return reports.snippet(self)


class Reported(Shown):
    def report(self: Any, path: str | os.PathLike[str], *, errors: str | None = "hessian") -> None:
        """Write one HTML file that needs no network. `errors` is as for `estimates`, or None."""
        from jaxhmm import reports

        reports.write_report(self, path, errors=errors)
