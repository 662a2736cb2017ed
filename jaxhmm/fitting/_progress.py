"""A progress bar on stderr that appears only once the work has proved long."""

import sys
import time
from collections.abc import Sequence
from typing import Any, Self

from jaxhmm.fitting._driver import Run

_PATIENCE = 2.0
_REFRESH = 0.1


class Progress:
    def __init__(self, wanted: bool | None) -> None:
        shown = sys.stderr.isatty() or "ipykernel" in sys.modules if wanted is None else wanted
        self._due = time.monotonic() + (0 if wanted else _PATIENCE) if shown else float("inf")
        self._bar: Any = None
        self.label = "Fitting"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def __call__(self, runs: Sequence[Run]) -> None:
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + _REFRESH
        if self._bar is None:
            from rich import console, progress

            columns = (
                progress.TextColumn("{task.description}"),
                progress.BarColumn(),
                progress.TimeElapsedColumn(),
            )
            stderr = console.Console(stderr=True)
            self._bar = progress.Progress(*columns, console=stderr, transient=stderr.is_terminal)
            self._task = self._bar.add_task("")
            self._bar.start()
        best, iteration = max(run.best.value for run in runs), max(run.iterations for run in runs)
        self._bar.update(
            self._task,
            description=f"{self.label}: iteration {iteration}, best {best:.3f}",
            completed=sum(run.status is not None for run in runs),
            total=len(runs) + 0.5,
        )
