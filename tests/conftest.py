import gc
import os
import subprocess
import sys
from pathlib import Path

# Compiling is most of the suite's time, and these make it three times quicker.
FLAGS = [
    "--xla_backend_optimization_level=0",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_cpu_use_fusion_emitters=false",
]


def is_known(flag):
    """XLA drops flags between releases, and ends a process that sets an unknown one."""
    command = [sys.executable, "-c", "import jax; jax.devices()"]
    environment = os.environ | {"XLA_FLAGS": flag, "JAX_PLATFORMS": "cpu"}
    return subprocess.run(command, env=environment, capture_output=True).returncode == 0


if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = " ".join(filter(is_known, FLAGS))
os.environ.setdefault("MPLBACKEND", "Agg")
# A stored program would hide a patched function, and the user's own cache is not ours to fill.
os.environ["JAXHMM_CACHE"] = "off"

import jax
import pytest

# Several devices for the sharding tests. This must come before the back end starts.
jax.config.update("jax_num_cpu_devices", 3)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_traceback_in_locations_limit", 0)


def pytest_sessionfinish():
    gc.freeze()  # Or pytest's last collections spend many seconds on compiled programs.


@pytest.fixture
def optimised(monkeypatch):
    """For a test that runs for longer than it compiles."""
    from jaxhmm.execution import _compiling

    options = _compiling.cpu_options() | {"xla_backend_optimization_level": 1}
    monkeypatch.setattr(_compiling, "cpu_options", lambda: options)


@pytest.fixture
def default_promotion():
    """For a user's own code, and for Optax's schedules and NumPyro, which need it."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@pytest.fixture(autouse=True)
def room_for_compiled_code():
    """Each compiled kernel maps memory, and Linux allows a process about 65,000 mappings."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()
