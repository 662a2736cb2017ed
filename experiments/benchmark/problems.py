"""The workloads and their data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxhmm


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
    "order 2": Workload(64, 1000, 3, 2),
    "wide": Workload(32, 1000, 64),
}


def many_columns(family: str, width: int) -> tuple[jaxhmm.HMM, np.ndarray]:
    """64 units of 500 rows, with 10 states that overlap."""
    rng, k = np.random.default_rng(0), 10
    chain, states = (
        Workload(64, 500, k).model().chain,
        np.cumsum(rng.random((64, 500)) < 0.2, 1) % k,
    )
    means = 5 + rng.normal(size=(k, width)) * 2 / width**0.5
    start = means + rng.normal(0, 0.1, means.shape)
    if family == "poisson":
        return jaxhmm.HMM(chain, jaxhmm.Poisson(start)), rng.poisson(means[states])
    full = jaxhmm.MultivariateNormal(start, np.tile(np.eye(width) + 0.1, (k, 1, 1)))
    emission = jaxhmm.Normal(start, 1.1) if family == "normal" else full
    return jaxhmm.HMM(chain, emission), rng.normal(means[states])


def plain_em(data: Any, model: jaxhmm.HMM, **options: Any) -> Callable[[int], jaxhmm.Fit]:
    def run(iterations: int) -> jaxhmm.Fit:
        plain = {"accelerate": False, "tolerance": 0, "progress": False}
        fit = jaxhmm.fit(data, start=model, max_iterations=iterations, **plain, **options)
        if fit.iterations != iterations:
            raise RuntimeError(f"stopped after {fit.iterations} of {iterations} iterations")
        return fit

    return run
