"""How contenders are timed. Each is a function that does its work so many times."""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

Run = Callable[[int], Any]

ROUNDS = 5
_LEAST_SECONDS = 0.3


def seconds(function: Callable, *arguments: Any) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start


def repeated(function: Callable, *arguments: Any) -> Run:
    def run(times: int) -> Any:
        for _ in range(times):
            result = jax.block_until_ready(function(*arguments))
        return result

    return run


def in_turns(contenders: dict[str, Run], rounds: int = ROUNDS) -> dict[str, np.ndarray]:
    """For each round, the seconds of one more warm repetition, so that any set-up cancels.

    Contenders take turns, so that all meet the same drift.
    """
    counts, once = {}, {}
    for name, run in contenders.items():
        once[name], count = min(seconds(run, 1) for _ in range(2)), 1
        while count < 2048 and seconds(run, 1 + count) < 2 * once[name] + _LEAST_SECONDS:
            count *= 2
        counts[name] = count
    times = [[seconds(run, 1 + counts[n]) for n, run in contenders.items()] for _ in range(rounds)]
    return {
        n: (own - once[n]) / counts[n] for n, own in zip(counts, np.transpose(times), strict=True)
    }


def peak_megabytes() -> float:
    """Return the accelerator's peak if there is one, or else this process's. NaN on Windows."""
    if peak := (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use"):
        return peak / 1e6
    if sys.platform == "win32":
        return np.nan
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    # On Linux that figure includes the peak of the parent process.
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
