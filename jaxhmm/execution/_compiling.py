"""Compiling the programs of a fit."""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import PyTree

from jaxhmm.execution._devices import cores, on_cpu

_KEPT = 256

# For our own programs only. XLA's threads cost more than they give on operations this small, so
# each program runs on one core and `in_threads` fills the others. The older emitters and the first
# level of optimization compile faster, and run as fast. None of this changes a result.
_CPU_OPTIONS = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_prefer_vector_width": 512,
}


def _accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def cpu_options() -> dict[str, Any]:
    """XLA's options change between releases. One that is refused costs speed, and nothing else.

    One that the user sets in XLA_FLAGS is left alone.
    """
    theirs = os.environ.get("XLA_FLAGS", "")
    options = {name: value for name, value in _CPU_OPTIONS.items() if name not in theirs}
    if _accepted(options):
        return options
    return {name: value for name, value in options.items() if _accepted({name: value})}


_LAPACK_TURNS = threading.Semaphore(max(cores() - 1, 1))


class _Program:
    """A jitted function that is safe to call from several threads on a CPU.

    A batched LAPACK call waits inside XLA's pool of threads for others of that pool. As many such
    programs at once as there are cores would wait for ever, so they take turns.
    """

    def __init__(self, jitted: Any) -> None:
        self._jitted, self.lower, self.eval_shape = jitted, jitted.lower, jitted.eval_shape
        self._calls_lapack: bool | None = None

    def __call__(self, *arguments: PyTree) -> PyTree:
        if self._calls_lapack is None:
            self._calls_lapack = "lapack_" in self.lower(*arguments).as_text()
        if not self._calls_lapack:
            return self._jitted(*arguments)
        with _LAPACK_TURNS:
            return jax.block_until_ready(self._jitted(*arguments))


def program(
    build: Callable[..., Callable], donate: tuple[int, ...] = (), drives: bool = False
) -> Callable[..., Any]:
    """Decorates a function from hashable descriptions to a function of arrays, to be compiled.

    Each is compiled once, for the device that is the default when it is asked for. If it `drives` a
    solver, XLA must not take that loop for a small one, which it would compile on a single core.
    """

    @functools.lru_cache(_KEPT)
    def kept(is_cpu: bool, *description: object) -> Callable:
        options = dict(cpu_options()) if is_cpu else {}
        if drives and "xla_disable_hlo_passes" in options:
            options["xla_disable_hlo_passes"] += ",small-while-loop-hoisting"
        return _Program(
            jax.jit(build(*description), compiler_options=options, donate_argnums=donate)
        )

    return functools.wraps(build)(lambda *description: kept(on_cpu(), *description))
