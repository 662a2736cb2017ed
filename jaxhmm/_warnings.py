"""How the library says that it went on, but that the user should look."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


_said: ContextVar[set[str] | None] = ContextVar("said", default=None)


class FitWarning(UserWarning):
    """The data were ambiguous, or a fit ended but not as one would wish."""


def warn(message: str) -> None:
    """From the user's own line, however deep the call."""
    if (said := _said.get()) is not None:
        if message in said:
            return
        said.add(message)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


@contextmanager
def once_each() -> Iterator[None]:
    """Inside this, no warning is repeated."""
    token = _said.set(set() if (outer := _said.get()) is None else outer)
    try:
        yield
    finally:
        _said.reset(token)
