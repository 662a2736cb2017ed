"""The entry point, which turns errors into messages and exit statuses."""

import io
import sys
from collections.abc import Sequence

import typer

from jaxhmm.cli._commands import app
from jaxhmm.cli._messages import say, warnings_as_lines

_USAGE_ERROR = typer.BadParameter.__mro__[1]
"""Click's UsageError, which Typer does not export."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # Escape what stdout cannot encode.
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    try:
        with warnings_as_lines():
            return app(arguments or ["--help"], "jaxhmm", standalone_mode=False) or 0
    except (ValueError, OSError, NotImplementedError, MemoryError) as error:
        say("error", str(error) or type(error).__name__)
        return 1
    except Exception as error:
        if not isinstance(error, _USAGE_ERROR):
            raise
        say("error", error.format_message())  # type: ignore[attr-defined]
        return 2
