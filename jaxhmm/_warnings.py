"""Warnings for when the library carried on, but the user should check the result."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = f"{Path(__file__).parent}{os.sep}"


_issued: ContextVar[set[str] | None] = ContextVar("said", default=None)
"""The messages already issued inside `no_repeated_warnings`, or None outside it."""


class FitWarning(UserWarning):
    """The data were ambiguous, or a fit finished with a result that needs checking."""


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the user's own line, however deep the call."""
    if (said := _issued.get()) is not None:
        if message in said:
            return
        said.add(message)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


@contextmanager
def no_repeated_warnings() -> Iterator[None]:
    """Issue each distinct warning at most once inside this context."""
    token = _issued.set(set() if (outer := _issued.get()) is None else outer)
    try:
        yield
    finally:
        _issued.reset(token)
