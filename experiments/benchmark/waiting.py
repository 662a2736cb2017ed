"""The wait for the compiler. Every job is timed in a new process, from its start to its end.

To set the times beside those of another version, name its checkout in `JAXHMM_BASELINE`.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

ROUNDS = 3
_ROOT = Path(__file__).parents[2]

_FIRST_FIT = """
import jaxhmm
returns = jaxhmm.data.sp500_returns()
fit = jaxhmm.fit(returns, 3, emission="volatility")
"""
_ANALYSIS = f"""{_FIRST_FIT}
fit.summary(), fit.decode(), fit.smooth(), fit.forecast(5).to_frame()
jaxhmm.fit(returns, 3, emission="student_t").summary()
jaxhmm.select(returns, range(1, 4), range(3), emission="volatility").best
"""
_DEMO = """
from jaxhmm.cli import main
raise SystemExit(main(["demo"]))
"""
JOBS = {"first fit": _FIRST_FIT, "analysis": _ANALYSIS, "demo": _DEMO}

# The imports and the start of JAX's back end are left out of a first call.
_FIRST_CALL = """
import time, jax, numpy as np
jax.config.update("jax_enable_x64", True)
from {module} import {name} as function
initial, transition = np.full(3, 1 / 3), np.full((3, 3), 0.1) + 0.7 * np.eye(3)
log_densities = np.random.default_rng(0).normal(size=(1000, 3))
jax.jit(abs)(1.0)
start = time.perf_counter()
jax.block_until_ready(function({form}(initial), {form}(transition), log_densities))
print(time.perf_counter() - start)
"""
FUNCTIONS = {
    "log_likelihood": "hmm_filter",
    "smooth": "hmm_smoother",
    "filter": "hmm_filter",
    "viterbi": "hmm_posterior_mode",
}
"""Each array function, and its counterpart in dynamax."""


def waiting() -> Iterator[dict]:
    """Seconds in a new process, the medians of three rounds; and their ratios to the others'."""
    checkouts = {"seconds": _ROOT}
    if baseline := os.environ.get("JAXHMM_BASELINE"):
        checkouts["baseline"] = Path(baseline).resolve()
    for job, script in JOBS.items():
        times = [[_twice(script, path) for path in checkouts.values()] for _ in range(ROUNDS)]
        cases = "empty caches", "second process"
        for case, medians in zip(cases, np.median(times, 0).T, strict=True):
            yield _row(f"{job}, {case}", dict(zip(checkouts, medians, strict=True)))
    for ours, theirs in FUNCTIONS.items():
        script = _FIRST_CALL.format(module="jaxhmm.inference", name=ours, form="np.log")
        peer = _FIRST_CALL.format(module="dynamax.hidden_markov_model", name=theirs, form="")
        runs = {name: (script, path) for name, path in checkouts.items()}
        runs["dynamax"] = peer, _ROOT
        times = [[_printed_seconds(*run) for run in runs.values()] for _ in range(ROUNDS)]
        yield _row(f"first call of `{ours}`", dict(zip(runs, np.median(times, 0), strict=True)))


def _row(job: str, times: dict[str, float]) -> dict:
    others = [name for name in times if name != "seconds"]
    return {"job": job, **times, **{f"over {n}": times["seconds"] / times[n] for n in others}}


def _twice(script: str, checkout: Path) -> list[float]:
    """Time a script in two processes, of which the second finds what the first left on disk."""
    times = []
    with tempfile.TemporaryDirectory() as home:
        for _ in range(2):
            start = time.perf_counter()
            _run(script, checkout, home)
            times.append(time.perf_counter() - start)
    return times


def _printed_seconds(script: str, checkout: Path) -> float:
    with tempfile.TemporaryDirectory() as home:
        return float(_run(script, checkout, home))


def _run(script: str, checkout: Path, home: str) -> str:
    """Run a script for a user who has made no setting, and whose home folder is `home`."""
    if not (checkout / "jaxhmm").is_dir():
        raise ValueError(f"{checkout} is not a checkout of jaxhmm")
    settings = "JAXHMM_CACHE", "JAX_COMPILATION_CACHE_DIR"
    environment = {name: value for name, value in os.environ.items() if name not in settings}
    environment |= {"HOME": home, "XDG_CACHE_HOME": home, "PYTHONPATH": str(checkout)}
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, env=environment, cwd=home, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stdout
