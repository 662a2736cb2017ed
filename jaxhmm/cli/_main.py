"""The process: its compilation cache, and how it ends."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path

import typer

from jaxhmm.cli._commands import app
from jaxhmm.cli._messages import say, warnings_as_lines

_USAGE_ERROR = typer.BadParameter.__mro__[1]
"""Click's UsageError, which Typer does not export."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    if "jax" not in sys.modules:  # JAX reads its environment on import.
        _cache_compilations()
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


def _cache_compilations() -> None:
    usual = {"darwin": "~/Library/Caches", "win32": "~/AppData/Local"}.get(sys.platform, "~/.cache")
    folder = Path(os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or usual), "jaxhmm")
    if folder.is_absolute():
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
