"""Run pyreadstat in a process of its own, because some damaged files crash its C library.

That process runs this file as a script, so the file imports nothing from the package.
"""

import io
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np


class Contents(NamedTuple):
    """What pyreadstat reads from a file: its metadata and its columns."""

    names: list[str]
    length: int | None
    """The number of rows, if the file states it."""
    labels: dict[str, dict[Any, str]]
    formats: dict[str, str | None]
    columns: dict[str, np.ndarray]
    """Floats, or objects for text. Codes that the file declares missing are NaN or empty."""


class ReadError(Exception):
    """The file could not be read because of its content."""


@contextmanager
def opened(data: bytes, function: str, seconds: float) -> Iterator[Callable[..., Contents]]:
    """Yield a function that calls pyreadstat's `function` on `data` with the options given to it.

    The calls run in a child process, which is killed after `seconds`.
    """
    # Without -P, this folder's numbers.py would hide Python's.
    command = [sys.executable, "-P", __file__]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    child = subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=environment,
    )
    timer = threading.Timer(seconds, child.kill)

    def ask(request: object) -> Any:
        assert child.stdin and child.stdout
        try:
            pickle.dump(request, child.stdin)
            child.stdin.flush()
            return pickle.load(child.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            return "the reader stopped"

    def read(**options: Any) -> Contents:
        if isinstance(answer := ask(options), str):
            raise ReadError(answer)
        return Contents(*answer)

    try:
        if problem := ask((data, function)):
            raise ValueError(f"pyreadstat could not be started ({problem}); reinstall it")
        timer.start()
        yield read
    finally:
        timer.cancel()
        child.kill()
        with suppress(OSError), child:  # Closes the pipes, and waits.
            pass


def _contents(read: Any, data: bytes, options: dict[str, Any]) -> Contents:
    values, about = read(
        io.BytesIO(data), output_format="dict", disable_datetime_conversion=True, **options
    )
    types = about.readstat_variable_types
    return Contents(
        [name or "" for name in about.column_names],
        about.number_rows,
        about.variable_value_labels,
        about.original_variable_types,
        {n: np.array(v, object if types[n] == "string" else float) for n, v in values.items()},
    )


def _serve() -> None:
    """Answer each request with the contents, or with the text of an error."""
    requests, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What the library prints must not mix with the answers.

    def answer(value: object) -> None:
        pickle.dump(value, answers)
        answers.flush()

    data, function = pickle.load(requests)
    try:
        import pyreadstat
    except Exception as error:
        return answer(repr(error))
    answer(None)
    while True:
        options = pickle.load(requests)
        try:
            answer(tuple(_contents(getattr(pyreadstat, function), data, options)))
        except Exception as error:  # Damage surfaces as almost anything.
            answer(f"{type(error).__name__}: {error}")


if __name__ == "__main__":
    _serve()
