"""Getting at the programs that `fit` and its kin compile, through `jax.jit` alone."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np


class Program:
    """One of jaxhmm's jitted functions, which tells the present observer of each use.

    jaxhmm keeps its programs, so one may outlive the observer under which it was built.
    """

    observer: "Observer | None" = None

    def __init__(self, jitted: Any, name: str) -> None:
        self.jitted, self.name = jitted, name

    def __getattr__(self, attribute: str) -> Any:
        return getattr(self.jitted, attribute)

    def __call__(self, *arguments: Any) -> Any:
        return (Program.observer or Observer()).call(self, arguments)

    def lower(self, *arguments: Any) -> Any:
        return (Program.observer or Observer()).lower(self, arguments)


class Observer:
    """What happens when a program is used. This class changes nothing."""

    def call(self, program: Program, arguments: tuple) -> Any:
        return program.jitted(*arguments)

    def lower(self, program: Program, arguments: tuple) -> Any:
        return program.jitted.lower(*arguments)


@contextlib.contextmanager
def observed(observer: Observer) -> Iterator[None]:
    """Show the observer every program that is built inside this or an earlier such context."""
    jit = jax.jit

    def intercepted(function: Callable, **options: Any) -> Any:
        jitted = jit(function, **options)
        if "donate_argnums" not in options:  # Only the programs of a fit give this option.
            return jitted
        return Program(jitted, getattr(function, "__qualname__", "").partition(".")[0])

    with mock.patch("jax.jit", intercepted), mock.patch.object(Program, "observer", observer):
        yield


def as_on_accelerator() -> contextlib.AbstractContextManager:
    """Make jaxhmm choose as it would on a GPU. What it runs still runs on the CPU."""
    return mock.patch("jax.default_backend", lambda: "gpu")


class _Reached(BaseException):
    """This ends a dry run, and carries its result."""


class _DryRun(Observer):
    def __init__(self, name: str, cells: int, inspect: Callable) -> None:
        self._name, self._cells, self._inspect = name, cells, inspect

    def call(self, program: Program, arguments: tuple) -> Any:
        self._stop_at(program, arguments)
        if program.name == self._name:  # A search on an excerpt would never end on zeros.
            return super().call(program, arguments)
        return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), program.eval_shape(*arguments))

    def lower(self, program: Program, arguments: tuple) -> Any:
        self._stop_at(program, arguments)
        return super().lower(program, arguments)

    def _stop_at(self, program: Program, arguments: tuple) -> None:
        largest = max(x.size for x in jax.tree.leaves(arguments) if hasattr(x, "size"))
        if program.name == self._name and largest >= self._cells:
            raise _Reached(self._inspect(program.jitted, *arguments))


def inspect_program(job: Callable[[], object], name: str, cells: int, inspect: Callable) -> Any:
    """Return `inspect(jitted, *arguments)` for a program that the job would run on an accelerator.

    That is the first one which the function `name` builds, and which is given an array of at least
    so many cells. Its earlier programs run on the CPU, and all others only return zeros.
    """
    try:
        with as_on_accelerator(), observed(_DryRun(name, cells, inspect)):
            job()
    except _Reached as reached:
        return reached.args[0]
    raise LookupError(f"the job gave {cells:,} cells to no program that is built by {name}")
