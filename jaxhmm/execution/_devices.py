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
WHOLE, SHARDED = PartitionSpec(), PartitionSpec(UNITS)


def on_cpu() -> bool:
    """Whether work that starts now, and names no device, runs on a CPU."""
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


def cores() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return count or 1


def workers() -> int:
    return min(cores(), 8) if on_cpu() else 1


def compiler_threads() -> int:
    """Return how many programs are compiled at once. Tracing holds the GIL, so few are of use."""
    return min(cores(), 4)


@contextlib.contextmanager
def _own_settings(wide: bool, device: Any) -> Iterator[None]:
    with jax.enable_x64(wide), jax.default_device(device), jax.set_mesh(None), numpy_rules():
        yield


@functools.cache
def _executor(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, "jaxhmm")


def with_present_settings(function: Callable[..., T]) -> Callable[..., T]:
    """For another thread, since JAX's settings are local to each."""

    def run(*arguments: object) -> T:
        with _own_settings(*settings):
            return function(*arguments)

    settings = jax.enable_x64.value, jax.default_device.value
    return run


def in_threads(function: Callable[[Any], T], jobs: Iterable, threads: int) -> Iterator[T]:
    """Results in order. Only a few jobs are drawn ahead, so lazy ones stay bounded in memory."""
    run, jobs = with_present_settings(function), iter(jobs)
    while batch := list(itertools.islice(jobs, 4 * threads if threads > 1 else 1)):
        yield from _executor(threads).map(run, batch) if len(batch) > 1 else [function(batch[0])]


@contextlib.contextmanager
def compiling_ahead() -> Iterator[Callable[..., None]]:
    """Yield a function that starts jobs, each of which compiles a program, on the other cores.

    A job only saves time: whoever calls its program waits for it, or does the same work and meets
    the same errors. So the end of the block drops the jobs that have not begun, and waits for none.
    """

    def start(*jobs: Callable[[], object]) -> None:
        for job in jobs if cores() > 1 else ():
            executor.submit(with_present_settings(job))

    executor = ThreadPoolExecutor(compiler_threads(), "jaxhmm-compiler")
    try:
        yield start
    finally:
        executor.shutdown(wait=False, cancel_futures=True)


def _from_every_process(tree: PyTree) -> PyTree:
    """Stack each array over the processes. Only work that spans several needs this part of JAX."""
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
    devices: tuple = ()
    """This process's, if they were chosen. Otherwise JAX's default is used."""
    distributed: bool = False

    @classmethod
    def of(cls, devices: Any) -> "Placement":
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
        """For work that involves no other process."""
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
        """All our programs run inside this, whatever mesh and rules the caller has set."""
        device = self.devices[0] if self.devices else jax.default_device.value
        return _own_settings(np.dtype(dtype) == np.float64, device)

    @property
    def whole(self) -> NamedSharding | None:
        """For `jax.device_put`: a copy on each device."""
        return NamedSharding(self.mesh, WHOLE) if self.mesh else None

    def put(self, tree: T) -> T:
        """On the devices, sharded along the first axis."""
        return jax.device_put(tree, self.mesh and NamedSharding(self.mesh, SHARDED))

    def total(self, tree: PyTree) -> PyTree:
        """The sum over processes, the same to the bit in each."""
        if not self.distributed:
            return tree
        return jax.tree.map(lambda x: x.sum(0), _from_every_process(tree))

    def collect(self, value: T) -> list[T]:
        """A Python value from every process of this program."""
        if not self.distributed:
            return [value]
        data = np.frombuffer(pickle.dumps(value), np.uint8)
        size = _from_every_process(np.array(len(data))).max()
        rows = _from_every_process(np.pad(data, (0, size - len(data))))
        return [pickle.loads(row.tobytes()) for row in rows]


def sharded(
    function: Callable, mesh: Mesh | None, inputs: PyTree, outputs: PyTree, checked: bool = False
) -> Callable:
    """`checked` is needed only to differentiate through a sum over the devices."""
    if mesh is None:
        return function
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=checked)
