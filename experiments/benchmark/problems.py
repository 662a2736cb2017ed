"""The workloads, their data, and how they are timed."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxhmm

ROUNDS = 5


class Workload(NamedTuple):
    units: int
    rows: int
    states: int
    order: int = 1

    @property
    def size(self) -> int:
        return self.units * self.rows

    def model(self) -> jaxhmm.HMM:
        """Its first h states follow a uniform unseen past, as in the peers' chain on histories."""
        k, h = self.states, self.order
        table = 0.7 * np.eye(k) + 0.3 * np.random.default_rng(0).dirichlet(np.ones(k), (k,) * h)
        initial = np.full((k,) * h, float(k) ** -h)
        for _ in range(h - 1):
            initial = (initial[..., None] * table).sum(0)
        return jaxhmm.HMM(jaxhmm.Chain(initial, table), jaxhmm.Normal(np.linspace(-3, 3, k), 1.5))

    def observations(self) -> np.ndarray:
        rng, shape = np.random.default_rng(1), (self.units, self.rows)
        states = np.cumsum(rng.random(shape) < 0.2, 1) + rng.integers(
            self.states, size=(self.units, 1)
        )
        return np.linspace(-4, 4, self.states)[states % self.states] + rng.normal(size=shape)


WORKLOADS = {
    "paper": Workload(1, 1007, 3),
    "long": Workload(1, 1_000_000, 4),
    "panel": Workload(102_400, 10, 4),
    "batch": Workload(256, 1000, 4),
    "order": Workload(64, 1000, 4, 3),
    "wide": Workload(32, 1000, 64),
}


def seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def per_iteration(
    contenders: dict[str, Callable[[int], Any]], rounds: int = ROUNDS
) -> dict[str, float]:
    """Seconds for one more iteration of each warm `run(iterations)`, so that set-up cancels.

    Contenders take turns, so that all meet the same drift, and each keeps its quickest round.
    """
    counts, times = {}, {name: [] for name in contenders}
    for name, run in contenders.items():
        run(1)
        once, count = seconds(lambda run=run: run(1)), 1
        while (
            count < 256 and once < 1 and seconds(lambda run=run, n=count: run(1 + n)) < once + 0.7
        ):
            count *= 2
        counts[name] = count
    for turn in range(rounds):
        for name, run in contenders.items():
            if turn < 2 or counts[name] > 1:  # Two rounds will do for a very slow one.
                lengths = (1, 1 + counts[name])
                times[name].append([seconds(lambda run=run, n=n: run(n)) for n in lengths])
    return {name: float(np.diff(np.min(times[name], 0))[0]) / counts[name] for name in contenders}


def plain_em(data: Any, model: jaxhmm.HMM, **options: Any) -> Callable[[int], jaxhmm.Fit]:
    def run(iterations: int) -> jaxhmm.Fit:
        plain = {"accelerate": False, "tolerance": 0, "progress": False}
        fit = jaxhmm.fit(data, start=model, max_iterations=iterations, **plain, **options)
        if fit.iterations != iterations:
            raise RuntimeError(f"stopped after {fit.iterations} of {iterations} iterations")
        return fit

    return run
