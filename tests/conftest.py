import gc
import os

# Compiling is most of the suite's time, and these make it three times quicker.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0 "
    "--xla_cpu_parallel_codegen_split_count=1",
)
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import pytest

# Several devices for the sharding tests. This must come before the back end starts.
jax.config.update("jax_num_cpu_devices", 3)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)


def pytest_sessionfinish():
    gc.freeze()  # Or pytest's last collections spend many seconds on compiled programs.


@pytest.fixture
def optimised(monkeypatch):
    """For a test that runs for longer than it compiles."""
    from jaxhmm.fitting import _devices

    options = _devices._cpu_options() | {"xla_backend_optimization_level": 3}
    monkeypatch.setattr(_devices, "_cpu_options", lambda: options)
