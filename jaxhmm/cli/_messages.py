"""What the command line says on stderr."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from jaxhmm.cli import _cache


def say(kind: str, message: object) -> None:
    """One line of plain text, whatever the labels in the message hold."""
    text = "".join(c if c.isprintable() else " " for c in str(message))
    print(f"{kind}: {text}", file=sys.stderr)


@contextmanager
def warnings_as_lines() -> Iterator[None]:
    said: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        text = _cache.repair(message) if _cache.is_failure(message) else str(message)
        if text is not None and text not in said:
            said.add(text)
            say("warning", text)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield
