"""What the command line says on stderr."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_said: list[str] = []
of_reading: list[str] = []
"""What this command said before it began to fit, for its report."""


def say(kind: str, message: object) -> None:
    """One line of plain text, whatever the labels in the message hold."""
    _said.append(text := _plain(message))
    print(f"{kind}: {text}", file=sys.stderr)


def end_of_reading() -> None:
    of_reading[:] = _said


def _plain(message: object) -> str:
    return "".join(c if c.isprintable() else " " for c in str(message))


@contextmanager
def warnings_as_lines() -> Iterator[None]:
    _said.clear()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if _plain(message) not in _said:
            say("warning", message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield
