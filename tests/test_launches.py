"""The main programs, compiled for a GPU, keep within the budgets of the benchmark's table."""

from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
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


@pytest.fixture(scope="module")
def measure(compiler):
    return cache(partial(compiler, launches.measure))


@pytest.mark.parametrize("name", [name for name in CHECKED if launches.JOBS[name].target])
def test_launches_keep_within_their_target(measure, name):
    assert 0 < measure(name).launches <= launches.JOBS[name].target


@pytest.mark.parametrize("name", CHECKED)
def test_the_host_seldom_waits_and_the_memory_is_bounded(measure, name):
    assert measure(name).waits <= launches.MOST_WAITS
    assert measure(name).megabytes < launches.MOST_MEGABYTES


@pytest.mark.parametrize("name", ["gradient", "fit-series"])
def test_launches_grow_little_with_the_length(measure, name):
    assert measure(name, 10).launches <= launches.MOST_GROWTH * measure(name).launches


def planned_bytes(budget):
    gpu_compiler.load()
    jax.config.update("jax_enable_x64", True)
    return gpu_jobs.fit(Workload(256, 500, 12), memory=budget).memory_analysis().temp_size_in_bytes


@pytest.mark.parametrize("budget", [2**26, 2**29])
def test_a_fit_plans_within_the_memory_budget(compiler, budget):
    assert budget / 20 < compiler(planned_bytes, budget) < budget
