"""XLA's GPU compiler, used without a GPU: it compiles for an A100, and nothing is run."""

import functools
import importlib.util
import os
import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

FOLDER = Path(sys.prefix) / "gpu-compiler"
"""The compiler is kept off the import path, where JAX would report a missing GPU at each start."""

_A100 = """
platform_name: "CUDA"
device_description_str: "A100"
runtime_version { major: 12 minor: 8 }
dnn_version_info { major: 9 minor: 7 }
gpu_device_info {
  cuda_compute_capability { major: 8 }
  clock_rate_ghz: 1.41
  core_count: 108
  fpus_per_core: 64
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
  registers_per_block_limit: 65536
  registers_per_core_limit: 65536
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936
  l2_cache_size: 41943040
  device_memory_size: 42331013120
  memory_bandwidth: 1555200000000
}
"""


@functools.cache
def load() -> jax.Device:
    """Load the compiler, and return the A100 that it compiles for.

    This must precede the process's first use of JAX, and it confines the process to its CPU.
    """
    from jax.experimental import topologies

    sys.path.append(str(FOLDER))
    if importlib.util.find_spec("jax_cuda12_plugin") is None:
        raise ModuleNotFoundError(
            f"the GPU compiler is missing; `make gpu-compiler VENV={sys.prefix}` installs it"
        )
    os.environ["JAX_PLATFORMS"] = "cpu"
    jax.config.update("jax_platforms", "cpu")
    jax.devices()  # JAX looks for plugins when its back ends start.
    # JAX looked for the solvers' kernels when it was imported, before the folder was on the path.
    for module in ("_linalg", "_solver"):
        kernels = importlib.import_module(f"jax_cuda12_plugin.{module}").registrations()
        for name, kernel in kernels.items():
            jax.ffi.register_ffi_target(name, kernel, "CUDA", int(name.endswith("_ffi")))
    topology = topologies.get_topology_desc(platform="cuda", target_config=_A100, topology="1x1x1")
    return topology.devices[0]


def compile_for_gpu(jitted: Any, *arguments: Any) -> jax.stages.Compiled:
    """Compile a jitted function for the shapes and dtypes of these arguments."""
    sharding = jax.sharding.SingleDeviceSharding(load())

    def on_gpu(x: Any) -> jax.ShapeDtypeStruct:
        dtype = x.dtype if hasattr(x, "dtype") else jnp.result_type(x)
        return jax.ShapeDtypeStruct(getattr(x, "shape", ()), dtype, sharding=sharding)

    return jitted.lower(*jax.tree.map(on_gpu, arguments)).compile()
