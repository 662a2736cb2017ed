"""jaxhmm beside itself. Each function yields the rows of one table."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxhmm
from experiments import reference
from experiments.benchmark.problems import WORKLOADS, Workload, plain_em
from experiments.benchmark.timing import Run, in_turns, seconds

Rows = Iterator[dict]


def _medians(contenders: dict[str, Run]) -> dict[str, float]:
    return {name: np.median(times) for name, times in in_turns(contenders, 3).items()}


def recursions() -> Rows:
    """One EM iteration in ns for each observation, by Theorem 1 and by Baum-Welch's messages."""
    shapes = [(1, 2, 1), (1, 3, 1), (1, 3, 2), (16, 2, 1), (16, 4, 1), (16, 8, 1)]
    for units, k, h in [*shapes, (16, 2, 2), (16, 3, 2), (16, 4, 2), (16, 2, 3), (16, 3, 3)]:
        workload = Workload(units, 1000, k, h)
        data, model = jaxhmm.Data.panel(workload.observations()), workload.model()
        runs = {r: plain_em(data, model, recursion=r) for r in ("bartolucci", "factored")}
        each = {name: 1e9 * time / workload.size for name, time in _medians(runs).items()}
        yield {"units": units, "k": k, "h": h, **each, "ratio": np.divide(*each.values())}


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
        times = _medians(
            {"case": plain_em(case, model, **options), "baseline": plain_em(baseline, model)}
        )
        each = {
            "ns": 1e9 * times["case"] / case.lengths.sum(),
            "baseline": 1e9 * times["baseline"] / baseline.lengths.sum(),
        }
        yield {"case": name, **each, "ratio": each["ns"] / each["baseline"]}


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


def whole_fits() -> Rows:
    """Whole default fits, in seconds."""
    returns = jaxhmm.data.sp500_returns()
    times = [seconds(lambda: jaxhmm.fit(returns, 3, emission="volatility")) for _ in range(6)]
    yield {"fit": "S&P 500, h = 1, k = 3, warm", "seconds": np.median(times)}
    if folder := os.environ.get("JAXHMM_REFERENCE_DATA"):
        data, _ = reference.load("srhs_cov_k3", Path(folder))
        times = [
            seconds(lambda: jaxhmm.fit(data, 3, starts=1, **reference.WITH_COVARIATES))
            for _ in range(3)
        ]
        yield {"fit": "`srhs_cov_k3` from one start, warm", "seconds": min(times[1:])}
