"""A progress bar on stderr, which by default appears only once the work has taken a while."""

import sys
import time
from typing import Any, Self

_DELAY = 2.0
_REFRESH = 0.1


class Progress:
    """A progress bar that is updated by calling it.

    If `wanted` is None, it appears after `_DELAY` seconds, and only in a terminal or a notebook.
    """

    def __init__(self, wanted: bool | None) -> None:
        shown = sys.stderr.isatty() or "ipykernel" in sys.modules if wanted is None else wanted
        self._due = time.monotonic() + (0 if wanted else _DELAY) if shown else float("inf")
        self._bar: Any = None
        self.label = "Fitting"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def __call__(self, done: int, total: int, note: str) -> None:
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
        text = f"{self.label}: {note}"
        self._bar.update(self._task, description=text, completed=done, total=total + 0.5)
