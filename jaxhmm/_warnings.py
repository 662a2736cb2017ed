"""How the library says that it went on, but that the user should look."""

import inspect
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class FitWarning(UserWarning):
    """The data were ambiguous, or a fit ended but not as one would wish."""


def warn(message: str) -> None:
    """From the user's own line, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)
