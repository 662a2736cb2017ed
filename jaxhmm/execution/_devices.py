"""Where the work runs: threads, devices and processes."""

import contextlib
import functools
import itertools
import os
import pickle
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxhmm._tracing import numpy_rules

T = TypeVar("T")

UNITS = "units"
"""The name of the mesh's only axis."""
REPLICATED, SHARDED = PartitionSpec(), PartitionSpec(UNITS)
"""The partition specs of a replicated array, and of one that is split along its first axis."""


def on_cpu() -> bool:
    """Whether work that starts now, and names no device, runs on a CPU."""
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


def cores() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return count or 1


def workers() -> int:
    """Return how many threads share the work on one device."""
    return min(cores(), 8) if on_cpu() else 1


def compiler_threads() -> int:
    """Return how many programs are compiled at once. Tracing holds the GIL, so few are of use."""
    return min(cores(), 4)


@contextlib.contextmanager
def _own_settings(x64: bool, device: Any) -> Iterator[None]:
    with jax.enable_x64(x64), jax.default_device(device), jax.set_mesh(None), numpy_rules():
        yield


@functools.cache
def _executor(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, "jaxhmm")


def with_current_settings(function: Callable[..., T]) -> Callable[..., T]:
    """Wrap a function so that another thread runs it with this thread's precision and device.

    JAX's settings are local to each thread.
    """

    def run(*arguments: object) -> T:
        with _own_settings(*settings):
            return function(*arguments)

    settings = jax.enable_x64.value, jax.default_device.value
    return run


def in_threads(function: Callable[[Any], T], jobs: Iterable, threads: int) -> Iterator[T]:
    """Apply `function` to each job in a pool of threads, and yield the results in order.

    Only a few jobs are taken ahead, so a lazy iterable of jobs needs bounded memory.
    """
    run, jobs = with_current_settings(function), iter(jobs)
    while batch := list(itertools.islice(jobs, 4 * threads if threads > 1 else 1)):
        yield from _executor(threads).map(run, batch) if len(batch) > 1 else [function(batch[0])]


@contextlib.contextmanager
def compiling_ahead() -> Iterator[Callable[..., None]]:
    """Yield a function that starts jobs, each of which compiles a program, on the other cores.

    A job only saves time. Code that calls its program either waits for the job, or compiles the
    program itself and meets the same errors. So leaving the `with` block cancels the jobs that have
    not begun, and waits for none.
    """

    def start(*jobs: Callable[[], object]) -> None:
        for job in jobs if cores() > 1 else ():
            executor.submit(with_current_settings(job))

    executor = ThreadPoolExecutor(compiler_threads(), "jaxhmm-compiler")
    try:
        yield start
    finally:
        executor.shutdown(wait=False, cancel_futures=True)


def _from_every_process(tree: PyTree) -> PyTree:
    """Stack each array over the processes. Only distributed work needs this experimental API."""
    try:
        from jax.experimental.multihost_utils import process_allgather
    except ImportError as error:
        raise ImportError(
            "work across processes needs jax.experimental.multihost_utils.process_allgather, which "
            f"JAX {jax.__version__} lacks; use an earlier JAX, or devices=jax.local_devices()"
        ) from error
    return process_allgather(tree)


@dataclass(frozen=True)
class Placement:
    """The devices and processes that a computation uses."""

    devices: tuple = ()
    """The chosen devices of this process. If there are none, JAX's default device is used."""
    distributed: bool = False
    """Whether the work is shared with other processes."""

    @classmethod
    def of(cls, devices: Any) -> "Placement":
        """Return the placement that the user's `devices` argument asks for."""
        if devices is None:
            return cls((), jax.process_count() > 1)
        available = jax.devices()
        if isinstance(devices, str) and devices == "all":
            devices = available
        elif isinstance(devices, int) and 1 <= devices <= len(available):
            devices = available[:devices]
        if not isinstance(devices, list | tuple) or {type(d) for d in devices} != {jax.Device}:
            raise ValueError(
                f'devices must be "all", a list of JAX devices or a number up to {len(available)}, '
                f"not {devices!r}"
            )
        local = [device for device in devices if device.process_index == jax.process_index()]
        processes = {device.process_index for device in devices}
        if not local or len(processes) not in (1, jax.process_count()):
            raise ValueError("devices must come from this process alone, or from every process")
        return cls(tuple(dict.fromkeys(local)), len(processes) > 1)

    @property
    def local(self) -> "Placement":
        """The same devices, for work that involves no other process."""
        return Placement(self.devices)

    @property
    def shards(self) -> int:
        return len(self.devices) or 1

    @property
    def mesh(self) -> Mesh | None:
        return Mesh(np.array(self.devices), (UNITS,)) if self.shards > 1 else None

    @property
    def threads(self) -> int:
        return workers() if self.shards == 1 else 1

    def active(self, dtype: Any = np.float64) -> contextlib.AbstractContextManager:
        """Return the context that all of jaxhmm's programs run in.

        It sets the precision and the default device, and overrides the caller's mesh and promotion
        rules.
        """
        device = self.devices[0] if self.devices else jax.default_device.value
        return _own_settings(np.dtype(dtype) == np.float64, device)

    @property
    def whole(self) -> NamedSharding | None:
        """The sharding with which `jax.device_put` puts a copy on each device."""
        return NamedSharding(self.mesh, REPLICATED) if self.mesh else None

    def put(self, tree: T) -> T:
        """Put arrays on the devices, sharded along their first axis."""
        return jax.device_put(tree, self.mesh and NamedSharding(self.mesh, SHARDED))

    def total(self, tree: PyTree) -> PyTree:
        """Sum arrays over the processes. Every process gets the same result, bit for bit."""
        if not self.distributed:
            return tree
        return jax.tree.map(lambda x: x.sum(0), _from_every_process(tree))

    def collect(self, value: T) -> list[T]:
        """Gather a Python value from every process."""
        if not self.distributed:
            return [value]
        data = np.frombuffer(pickle.dumps(value), np.uint8)
        size = _from_every_process(np.array(len(data))).max()
        rows = _from_every_process(np.pad(data, (0, size - len(data))))
        return [pickle.loads(row.tobytes()) for row in rows]


def sharded(
    function: Callable, mesh: Mesh | None, inputs: PyTree, outputs: PyTree, checked: bool = False
) -> Callable:
    """Apply `jax.shard_map` with these partition specs, unless there is no mesh.

    `checked` sets `check_vma`, which is needed only to differentiate through a sum over the
    devices.
    """
    if mesh is None:
        return function
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=checked)
