"""Compiling the programs of a fit, or loading those that an earlier process compiled."""

import functools
import os
import threading
import uuid
from collections.abc import Callable, Hashable
from operator import attrgetter
from typing import Any

import jax
import numpy as np
from jax.extend.backend import register_backend_cache
from jaxtyping import PyTree

from jaxhmm.execution._cache import cache_folder, is_writable, read_entry, write_entry
from jaxhmm.execution._devices import cores, on_cpu
from jaxhmm.execution._executable import Executable, deserialized, serialized
from jaxhmm.execution._fingerprint import program_key

_PROGRAMS_KEPT = 256
"""How many descriptions of each program are kept in memory."""
_PROGRAMS_LOCK = threading.Lock()

_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")
_debug_settings = attrgetter(*_DEBUGGING)
"""The settings under which JAX needs the traced function, and not only its machine code."""
_call_settings = attrgetter(
    "jax_enable_x64",
    "jax_default_device",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    *_DEBUGGING,
)
"""The settings that a user may change between two calls, and that need a separate program."""

# These options apply only to jaxhmm's own programs. XLA's threads cost more than they gain on
# operations this small, so each program runs on one core and `in_threads` fills the others. The
# older emitters and the first level of optimization compile faster, and run as fast. None of this
# changes a result.
_CPU_OPTIONS = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_prefer_vector_width": 512,
}


def _refusal(options: dict[str, Any]) -> str | None:
    """Return XLA's error message if it refuses these options, or else None."""
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(0).compile()
    except jax.errors.JaxRuntimeError as error:
        return str(error)
    return None


@functools.cache
def cpu_options() -> dict[str, Any]:
    """Return the compiler options for a CPU that the installed XLA accepts.

    XLA's options change between releases, and dropping one that it refuses costs only speed. An
    option that the user sets in XLA_FLAGS is left alone.
    """
    # LLVM pays a fixed cost for each piece of a program, so more pieces than cores is a waste.
    wanted = _CPU_OPTIONS | {"xla_cpu_parallel_codegen_split_count": min(cores(), 32)}
    theirs = os.environ.get("XLA_FLAGS", "")
    options = {name: value for name, value in wanted.items() if name not in theirs}
    while options and (refusal := _refusal(options)):
        del options[next((name for name in options if name in refusal), list(options)[-1])]
    return options


_LAPACK_TURNS = threading.Semaphore(max(cores() - 1, 1))


class _Program:
    """A function that is compiled, or loaded from disk, once for each signature of its arguments.

    It is safe to call from several threads on a CPU. A batched LAPACK call blocks a thread of XLA's
    pool while it waits for other threads of that pool. As many such programs at once as there are
    cores would deadlock, so they take turns.
    """

    def __init__(self, jit: Callable[[str], Any], description: tuple) -> None:
        """`jit(suffix)` must return the jitted function, with that suffix added to its name."""
        self._jit, self._description = jit, description
        self._executables: dict[Hashable, Executable] = {}
        self._locks: dict[Hashable, threading.Lock] = {}

    def __call__(self, *arguments: PyTree) -> PyTree:
        function, calls_lapack = self._executable(arguments, ahead=False)
        if not calls_lapack:
            return function(*arguments)
        with _LAPACK_TURNS:
            return jax.block_until_ready(function(*arguments))

    def prepare(self, *arguments: PyTree) -> None:
        """Compile or load the program for arguments like these, without running it."""
        self._executable(arguments, ahead=True)

    @functools.cached_property
    def _jitted(self) -> Any:
        return self._jit("")

    def lower(self, *arguments: PyTree) -> jax.stages.Lowered:
        return self._jitted.lower(*arguments)

    def _executable(self, arguments: tuple, ahead: bool) -> Executable:
        leaves, tree = jax.tree.flatten(arguments)
        signature = tree, *map(_array_type, leaves), *_call_settings(jax.config)
        if (found := self._executables.get(signature)) is None:
            with self._locks.setdefault(signature, threading.Lock()):
                if signature not in self._executables:
                    self._executables[signature] = self._loaded_or_compiled(arguments, ahead)
            found = self._executables[signature]
        return found

    def _loaded_or_compiled(self, arguments: tuple, ahead: bool) -> Executable:
        folder, device, key = cache_folder(), _only_device(arguments), None
        if folder and device and not any(_debug_settings(jax.config)):
            types = jax.tree.map(lambda x: repr(_array_type(x)), arguments)
            key = program_key(device, self._description, _CPU_OPTIONS, types)
        content = read_entry(folder, key) if folder and key else None
        if content and (stored := deserialized(content, device)):
            return stored
        if folder and key and is_writable(folder):
            # XLA serializes a program that came from JAX's own cache without its machine code. A
            # name that is new to that cache makes sure of a real compilation.
            lowered = self._jit(f"_{uuid.uuid4().hex}").lower(*arguments)
            executable = Executable(lowered.compile(), "lapack_" in lowered.as_text())
            if content := serialized(executable):
                write_entry(folder, key, content)
            return executable
        lowered = self.lower(*arguments)
        if ahead:
            lowered.compile()
        # JAX remembers the lowering and the compilation, so the call repeats neither.
        return Executable(self._jitted, "lapack_" in lowered.as_text())


def _array_type(x: Any) -> Hashable:
    """Return all that a compiled program assumes about one argument."""
    if isinstance(x, np.ndarray | np.generic):
        return x.shape, x.dtype, False, None
    if isinstance(x, jax.Array):
        return x.shape, x.dtype, x.weak_type, x.sharding if x.committed else None
    return type(x).__name__


def _only_device(arguments: tuple) -> jax.Device | None:
    """Return the device that a call will run on, or None with several devices or processes."""
    arrays = [x for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array) and x.committed]
    devices = {device for x in arrays for device in x.devices()}
    if len(devices) > 1 or jax.process_count() > 1:
        return None
    chosen = devices.pop() if devices else jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.devices(chosen)[0]


def program(
    build: Callable[..., Callable], donate: tuple[int, ...] = (), has_solver_loop: bool = False
) -> Callable[..., Any]:
    """Decorate `build`, which takes a hashable description and returns a function of arrays.

    The decorated function returns the compiled program for a description. Each program is compiled
    once, for the device that is the default when it is asked for, and is kept on disk for later
    processes. So the description must hold all that the function depends on.

    `donate` lists the arguments whose buffers the program may reuse. `has_solver_loop` keeps XLA
    from treating a solver's loop as a small one, which it would compile on a single core.

    A caller passes `brief=True` for a program that will run for only milliseconds in all. On a CPU
    it is then not optimized, so it compiles in about half the time and runs several times slower.
    """

    def jit(is_cpu: bool, brief: bool, description: tuple, suffix: str) -> Callable:
        options = dict(cpu_options()) if is_cpu else {}
        if has_solver_loop and "xla_disable_hlo_passes" in options:
            options["xla_disable_hlo_passes"] += ",small-while-loop-hoisting"
        if brief and "xla_backend_optimization_level" in options:
            options["xla_backend_optimization_level"] = 0
        function: Any = functools.partial(build(*description))
        function.__name__, function.__qualname__ = build.__name__ + suffix, build.__qualname__
        return jax.jit(function, compiler_options=options, donate_argnums=donate)

    @functools.lru_cache(_PROGRAMS_KEPT)
    def kept(*request: Any) -> Callable:
        return _Program(functools.partial(jit, *request), (named, *request))

    @functools.wraps(build)
    def named(*description: object, brief: bool = False) -> Callable:
        with _PROGRAMS_LOCK:  # Two threads must not each make a program of their own.
            return kept(on_cpu(), brief, description)

    register_backend_cache(kept, "jaxhmm's programs")  # So that `jax.clear_caches` frees them.
    return named
