"""What the command line says on stderr."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


def say(kind: str, message: object) -> None:
    """One line of plain text, whatever the labels in the message hold."""
    text = "".join(c if c.isprintable() else " " for c in str(message))
    print(f"{kind}: {text}", file=sys.stderr)


@contextmanager
def warnings_as_lines() -> Iterator[None]:
    said: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            say("warning", message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        # A cache that cannot be used costs only time.
        warnings.filterwarnings("ignore", ".*persistent compilation cache")
        warnings.showwarning = show
        yield
