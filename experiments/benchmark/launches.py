"""What each job would launch on a GPU, beside its budget. These are counts, and not times."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import jax
from jax.stages import Compiled

import jaxhmm
from experiments.benchmark import gpu_compiler
from experiments.benchmark import gpu_jobs as jobs
from experiments.benchmark.kernel_counts import count_kernels
from experiments.benchmark.problems import WORKLOADS, Workload

MOST_WAITS = 12
MOST_MEGABYTES = 2**31 / 1e6
MOST_GROWTH = 1.5
"""The budget for the launches at ten times the length, as a multiple of those at the length."""


class Job(NamedTuple):
    compile: Callable[[Workload], Compiled]
    workload: Workload
    target: int | None = None
    """The budget of launches, if there is one."""
    shows_growth: bool = False
    """Whether the table also compiles the job at ten times the length."""


_SERIES, _BATCH, _LONG = WORKLOADS["paper"], WORKLOADS["batch"], WORKLOADS["long"]
_MANY = Workload(1000, 500, 3)
_theorem = partial(jobs.solve, recursion="bartolucci")

JOBS = {
    "solve-batch": Job(jobs.solve, _BATCH, 500, shows_growth=True),
    "solve-series": Job(jobs.solve, _SERIES, 500, shows_growth=True),
    "solve-vmap": Job(jobs.solve_each, _MANY, 500),
    "theorem-order-1": Job(_theorem, _SERIES, 600, shows_growth=True),
    "theorem-order-2": Job(_theorem, WORKLOADS["order 2"], 800),
    "gradient": Job(jobs.gradient, _BATCH, 250, shows_growth=True),
    "marginal-gradient": Job(jobs.marginal_gradient, Workload(32, 1000, 5), 800),
    "solve-long": Job(jobs.solve, _LONG, 800),
    "viterbi": Job(jobs.viterbi, _LONG, 600, shows_growth=True),
    "filter": Job(jobs.filter_states, _LONG, 600),
    "posterior-paths": Job(jobs.posterior_paths, _LONG, 600),
    "solve-wide": Job(jobs.solve, WORKLOADS["wide"], 1500),
    "solve-order-3": Job(jobs.solve, Workload(64, 1000, 3, 3), 1500),
    "fit-series": Job(jobs.fit, _SERIES, 500, shows_growth=True),
    "fit-batch": Job(jobs.fit, _BATCH, 500, shows_growth=True),
    "fit-wide": Job(jobs.fit, Workload(1024, 1000, 32)),
    "fit-student": Job(partial(jobs.fit, emission="student_t"), _SERIES, 500),
    "fit-stationary": Job(partial(jobs.fit, initial="stationary"), _SERIES),
    "fit-dwell": Job(partial(jobs.fit, dwell="negative_binomial"), _SERIES),
    "fit-many": Job(jobs.fit_many, _MANY, 500, shows_growth=True),
    "fit-many-starts": Job(partial(jobs.fit_many, program="begin"), _MANY),
    "hessian-series": Job(jobs.hessian, _SERIES),
    "hessian-batch": Job(jobs.hessian, _BATCH),
    "bootstrap-fits": Job(jobs.bootstrap, _SERIES, 500),
    "bootstrap-draws": Job(partial(jobs.bootstrap, program="_replicates"), _SERIES),
    "simulate-counts": Job(jobs.simulate_counts, _BATCH),
    "dynamax": Job(jobs.dynamax_smoother, _BATCH),
    "dynamax-parallel": Job(partial(jobs.dynamax_smoother, parallel=True), _BATCH),
}


class Cost(NamedTuple):
    launches: int
    waits: int
    megabytes: float
    """The working memory that the compiler plans, beside the arguments and results."""


def measure(name: str, times_longer: int = 1) -> Cost:
    """Compile one job in float64. Call this in a process that uses JAX for nothing else."""
    os.environ["JAXHMM_CACHE"] = "off"
    gpu_compiler.load()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jaxhmm.FitWarning)
    job = JOBS[name]
    program = job.compile(job.workload._replace(rows=job.workload.rows * times_longer))
    megabytes = program.memory_analysis().temp_size_in_bytes / 1e6
    return Cost(*count_kernels(program.as_text()), megabytes)


def launches(names: Sequence[str] = ()) -> Iterator[dict]:
    """Compiled for an A100 in float64, and never run. A solver's loop counts as one iteration."""
    for name in names or JOBS:
        job, cost = JOBS[name], measure(name)
        print(f"{name}: {cost}", file=sys.stderr, flush=True)
        growth = measure(name, 10).launches / cost.launches if job.shows_growth else None
        yield {
            "job": name,
            "units x T": f"{job.workload.units:,} x {job.workload.rows:,}",
            "k": job.workload.states,
            "h": job.workload.order,
            "launches": f"{cost.launches:,}",
            "target": f"{job.target:,}" if job.target else "",
            "host waits": cost.waits,
            "planned MB": cost.megabytes,
            "launches at 10 T, ratio": f"{growth:.2f}" if growth else "",
        }
