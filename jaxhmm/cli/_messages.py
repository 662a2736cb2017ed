"""Notes, warnings and errors that the command line prints on stderr."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_printed: list[str] = []
reading_messages: list[str] = []
"""The messages that this command printed before it began to fit. Its HTML report repeats them."""


def say(kind: str, message: object) -> None:
    """Print "kind: message" on stderr as one line, with unprintable characters made spaces."""
    _printed.append(text := _printable(message))
    print(f"{kind}: {text}", file=sys.stderr)


def keep_reading_messages() -> None:
    """Keep the messages so far in `reading_messages`."""
    reading_messages[:] = _printed


def _printable(message: object) -> str:
    return "".join(c if c.isprintable() else " " for c in str(message))


@contextmanager
def warnings_as_lines() -> Iterator[None]:
    """Within this context, print each distinct Python warning once, through `say`."""
    _printed.clear()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if _printable(message) not in _printed:
            say("warning", message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield
