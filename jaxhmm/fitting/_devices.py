"""Where the work runs: threads, devices and processes."""

import functools
import itertools
import os
import pickle
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

UNITS = "units"

# For our own programs only. XLA's threads cost more than they give on operations this small, so
# each program runs on one core and `in_threads` fills the others. The older emitters compile in
# half the time. None of this changes a result.
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_prefer_vector_width": 512,
}


@functools.cache
def _cpu_options() -> dict[str, Any]:
    """XLA's options change between releases. One that is refused costs speed, and nothing else."""
    try:
        jax.jit(lambda x: x, compiler_options=_CPU_OPTIONS)(0)
    except jax.errors.JaxRuntimeError:
        return {}
    return _CPU_OPTIONS


def compiled(function: Callable) -> Callable:
    return jax.jit(
        function, compiler_options=_cpu_options() if (jax.default_backend() == "cpu") else None
    )


def workers() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 8) if (jax.default_backend() == "cpu") else 1


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers(), "jaxhmm")


def in_threads(function: Callable, jobs: Iterable, threads: int) -> Iterator:
    """Results in order. Only a few jobs are drawn ahead, so lazy ones stay bounded in memory."""

    def run(job: Any) -> Any:
        with jax.enable_x64(wide):  # The setting is local to a thread.
            return function(job)

    wide, jobs = jax.enable_x64.value, iter(jobs)
    while batch := list(itertools.islice(jobs, 4 * threads if threads > 1 else 1)):
        yield from _pool().map(run, batch) if len(batch) > 1 else [function(batch[0])]


@dataclass(frozen=True)
class Placement:
    mesh: Mesh | None = None
    """This process's devices, if they were chosen."""
    distributed: bool = False

    @classmethod
    def of(cls, devices: Any) -> "Placement":
        if devices is None:
            return cls(None, jax.process_count() > 1)
        available = jax.devices()
        if isinstance(devices, str) and devices == "all":
            devices = available
        elif isinstance(devices, int) and 1 <= devices <= len(available):
            devices = available[:devices]
        if not isinstance(devices, list | tuple) or not devices:
            raise ValueError(
                f'devices must be "all", a list of JAX devices or a number up to {len(available)}, '
                f"not {devices!r}"
            )
        local = [device for device in devices if device.process_index == jax.process_index()]
        processes = {device.process_index for device in devices}
        if not local or len(processes) not in (1, jax.process_count()):
            raise ValueError("devices must come from this process alone, or from every process")
        return cls(Mesh(np.array(local), (UNITS,)), len(processes) > 1)

    @property
    def shards(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def put(self, block: Any) -> Any:
        return jax.device_put(block, self.mesh and NamedSharding(self.mesh, PartitionSpec(UNITS)))

    def total(self, array: np.ndarray) -> np.ndarray:
        """The sum over processes, the same to the bit in each."""
        return multihost_utils.process_allgather(array).sum(0) if self.distributed else array

    def collect(self, value: Any) -> list[Any]:
        """A small Python value from every process of this program."""
        if not self.distributed:
            return [value]
        data = np.frombuffer(pickle.dumps(value), np.uint8)
        size = multihost_utils.process_allgather(np.array(len(data))).max()
        rows = multihost_utils.process_allgather(np.pad(data, (0, size - len(data))))
        return [pickle.loads(row.tobytes()) for row in rows]


def sharded(function: Callable, mesh: Mesh | None) -> Callable:
    """`function(points, block)`, summed over the shards of the block's units."""
    if mesh is None:
        return function

    def on_shard(points: Any, block: Any) -> Any:
        return jax.lax.psum(function(points, block), UNITS)

    specs = (PartitionSpec(), PartitionSpec(UNITS))
    return jax.shard_map(
        on_shard, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(), check_vma=False
    )
