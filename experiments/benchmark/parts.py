"""The parts of the benchmark. Each yields the rows of one table."""

import os
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxhmm
from experiments import reference
from experiments.benchmark import peers
from experiments.benchmark.footprint import in_new_process
from experiments.benchmark.problems import WORKLOADS, Workload, per_iteration, plain_em, seconds

Rows = Iterator[dict]


def _unit_costs() -> tuple[float, float]:
    """Seconds for a multiply-add in a large NumPy matrix product, and for an XLA exponential."""
    matrix, vector = np.ones((1024, 1024)), jnp.ones(2**17)
    exponentials = jax.jit(lambda x: jax.lax.fori_loop(0, 64, lambda _, x: jnp.exp(-x), x))
    product = min(seconds(lambda: matrix @ matrix) for _ in range(10))
    exponential = min(seconds(lambda: exponentials(vector)) for _ in range(10)) / 64
    return product / 1024**3, exponential / vector.size


def speed() -> Rows:
    """One plain EM iteration, in ns for each observation."""
    multiply_add, exponential = _unit_costs()
    for name, workload in WORKLOADS.items():
        model, y = workload.model(), workload.observations()
        chain, ours = peers.FirstOrder.of(model), plain_em(jaxhmm.Data.panel(y), model)
        theirs = {
            "hmmlearn": peers.hmmlearn_em(chain, y),
            "dynamax": peers.dynamax_e_step(chain, y),
        }
        np.testing.assert_allclose([run(1) for run in theirs.values()], ours(1).trace[0], 1e-9)
        times = {k: v / workload.size for k, v in per_iteration({"jaxhmm": ours, **theirs}).items()}
        k, h = workload.states, workload.order
        limit = (3 * k ** (h + 1) + 12 * k) * multiply_add + k * exponential
        yield {
            "workload": name,
            "units x T, k, h": f"{workload.units:,} x {workload.rows:,}, {k}, {h}",
            **{library: 1e9 * time for library, time in times.items()},
            "ratio": min(times["hmmlearn"], times["dynamax"]) / times["jaxhmm"],
            "times the arithmetic": times["jaxhmm"] / limit,
        }

    workload = WORKLOADS["batch"]
    model, y = workload.model(), workload.observations()
    ours = peers.repeated(
        jax.jit(jax.value_and_grad(jaxhmm.HMM.log_likelihood)), model, jaxhmm.Data.panel(y)
    )
    theirs = peers.dynamax_gradient(peers.FirstOrder.of(model), y)
    (value, slope), (their_value, their_slope) = ours(1), theirs(1)
    np.testing.assert_allclose(
        [value, *slope.emission.mean], [their_value, *their_slope.mean], 1e-8
    )
    times = per_iteration({"jaxhmm": ours, "dynamax": theirs})
    each = {library: 1e9 * time / workload.size for library, time in times.items()}
    yield {
        "workload": "gradient",
        "units x T, k, h": "as batch",
        **each,
        "ratio": each["dynamax"] / each["jaxhmm"],
    }


def recursions() -> Rows:
    """One EM iteration on 16 x 250 with k = 3, in ns for each observation."""
    for order in range(1, 5):
        workload = Workload(16, 250, 3, order)
        data, model = jaxhmm.Data.panel(workload.observations()), workload.model()
        runs = {r: plain_em(data, model, recursion=r) for r in ("factored", "bartolucci")}
        each = {k: 1e9 * v / workload.size for k, v in per_iteration(runs, 4).items()}
        yield {"h": order, **each, "bartolucci / factored": each["bartolucci"] / each["factored"]}


def scaling() -> Rows:
    """Each case beside its baseline, in ns for each observation and iteration."""
    model, rng = WORKLOADS["batch"].model(), np.random.default_rng(0)

    def even(units: int, rows: int) -> jaxhmm.Data:
        return jaxhmm.Data.panel(Workload(units, rows, 4).observations())

    def ragged(lengths: np.ndarray) -> jaxhmm.Data:
        return jaxhmm.Data.panel(Workload(len(lengths), 5000, 4).observations(), lengths)

    cases = {
        "T: 10,000 beside 1,000, 256 units": (even(256, 10_000), even(256, 1000), {}),
        "T: 1,000,000 beside 100,000, one unit": (even(1, 10**6), even(1, 10**5), {}),
        "units: 1,000,000 beside 100,000, T = 10": (even(10**6, 10), even(10**5, 10), {}),
        "lengths uniform on 5 to 5,000, beside even": (
            ragged(rng.integers(5, 5001, 400)),
            even(1000, 1000),
            {},
        ),
        "lengths log-uniform on 5 to 5,000, beside even": (
            ragged(np.geomspace(5, 5000, 1400).astype(int)),
            even(1000, 1000),
            {},
        ),
        "parallel beside factored, T = 100,000": (
            even(1, 10**5),
            even(1, 10**5),
            {"recursion": "parallel"},
        ),
        "float32 beside float64, batch": (even(256, 1000), even(256, 1000), {"dtype": "float32"}),
    }
    for name, (case, baseline, options) in cases.items():
        times = per_iteration(
            {"case": plain_em(case, model, **options), "baseline": plain_em(baseline, model)}, 3
        )
        each = {
            "ns": 1e9 * times["case"] / case.lengths.sum(),
            "baseline": 1e9 * times["baseline"] / baseline.lengths.sum(),
        }
        yield {"case": name, **each, "ratio": each["ns"] / each["baseline"]}


def many() -> Rows:
    """2,000 series of 500 with k = 3, 20 iterations each, whole calls in seconds."""
    workload, iterations = Workload(2000, 500, 3), 20
    model, y = workload.model(), workload.observations()
    chain, plain = peers.FirstOrder.of(model), {"accelerate": False, "tolerance": 0}

    def ours() -> np.ndarray:
        return jaxhmm.fit_many(y, start=model, max_iterations=iterations, **plain).log_likelihood

    def theirs() -> list[float]:
        return [peers.hmmlearn_em(chain, series[None])(iterations) for series in y]

    first = seconds(ours)
    warm, loop = np.min([[seconds(ours), seconds(theirs)] for _ in range(3)], 0)
    yield {
        "fit_many, first": first,
        "fit_many, warm": warm,
        "hmmlearn loop": loop,
        "ratio": loop / warm,
    }


def precision() -> Rows:
    """float32 beside float64 after 10 EM iterations."""
    for name in ("paper", "long", "panel"):
        data, model = jaxhmm.Data.panel(WORKLOADS[name].observations()), WORKLOADS[name].model()
        wide, narrow = (plain_em(data, model, dtype=dtype)(10) for dtype in ("float64", "float32"))
        ours, exact = narrow.model, wide.model
        gaps = {
            "log-likelihood, relative": narrow.log_likelihood / wide.log_likelihood - 1,
            "means": ours.emission.mean - exact.emission.mean,
            "transitions": ours.chain.transition - exact.chain.transition,
        }
        yield {"workload": name, **{key: f"{np.abs(gap).max():.0e}" for key, gap in gaps.items()}}


def footprint() -> Rows:
    """New processes: seconds of compilation, and peak resident memory in MB."""
    large = {
        "1,000,000 x 10, k = 4": Workload(10**6, 10, 4),
        "T = 100,000, k = 5, h = 3": Workload(1, 10**5, 5, 3),
    }
    for name, workload in (WORKLOADS | large).items():
        row: dict = {"workload": name}
        for library in ["jaxhmm"] if name in large else ["jaxhmm", "dynamax", "hmmlearn"]:
            found = in_new_process(library, *workload)
            row |= {} if library == "hmmlearn" else {f"{library} s": found["start_up"]}
            row[f"{library} MB"] = found["megabytes"]
        yield row


def whole_fits() -> Rows:
    """Whole default fits, in seconds."""
    runs = [in_new_process("jaxhmm") for _ in range(5)]
    spans = {
        "start_up": "S&P 500, h = 1, k = 3, in a new process: import, compilation and search",
        "process": "The same, with the interpreter's start and exit",
    }
    for key, name in spans.items():
        yield {"fit": name, "seconds": np.median([run[key] for run in runs])}
    if folder := os.environ.get("JAXHMM_REFERENCE_DATA"):
        data, _ = reference.load("srhs_cov_k3", Path(folder))
        times = [
            seconds(lambda: jaxhmm.fit(data, 3, starts=1, **reference.WITH_COVARIATES))
            for _ in range(3)
        ]
        yield {"fit": "`srhs_cov_k3` from one start, warm", "seconds": min(times[1:])}
