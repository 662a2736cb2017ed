"""The main programs, compiled for a GPU, keep within the budgets of the benchmark's table."""

import math
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import jax
import pytest

from experiments.benchmark import gpu_compiler, gpu_jobs, launches
from experiments.benchmark.problems import Workload

pytestmark = [
    pytest.mark.launches,
    pytest.mark.skipif("config.option.markexpr != 'launches'", reason="see `make test-launches`"),
]

# The whole table would take too long to compile.
CHECKED = [
    "solve-batch",
    "theorem-order-2",
    "gradient",
    "marginal-gradient",
    "solve-long",
    "viterbi",
    "filter",
    "posterior-paths",
    "fit-series",
    "fit-student",
    "fit-many",
    "hessian-series",
    "simulate-counts",
]


@pytest.fixture(scope="module")
def compiler():
    """The compiler needs a fresh process, without the flags that speed up the other tests."""
    with (
        pytest.MonkeyPatch.context() as patch,
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
    ):
        patch.delenv("XLA_FLAGS")
        yield lambda *call: pool.submit(*call).result()


@pytest.mark.parametrize("name", CHECKED)
def test_launches_waits_and_memory_keep_within_their_budgets(compiler, name):
    cost, target = compiler(launches.measure, name), launches.JOBS[name].target
    assert 0 < cost.launches <= (target or math.inf)
    assert cost.waits <= launches.MOST_WAITS
    assert cost.megabytes < launches.MOST_MEGABYTES
    if name in ("gradient", "fit-series"):
        longer = compiler(launches.measure, name, 10)
        assert longer.launches <= launches.MOST_GROWTH * cost.launches


def planned_bytes(budget):
    gpu_compiler.load()
    jax.config.update("jax_enable_x64", True)
    return gpu_jobs.fit(Workload(256, 500, 12), memory=budget).memory_analysis().temp_size_in_bytes


@pytest.mark.parametrize("budget", [2**26, 2**29])
def test_a_fit_plans_within_the_memory_budget(compiler, budget):
    assert budget / 20 < compiler(planned_bytes, budget) < budget
