"""The options that every fitting function shares, and their checks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxhmm._arguments import check_choice, check_tolerance, check_whole
from jaxhmm.execution._devices import on_cpu
from jaxhmm.inference import DEFAULT_MEMORY, RECURSIONS, Plan
from jaxhmm.solvers import NO_LIMIT, Layout, Limits, Solver, method_for


@dataclass(frozen=True)
class Settings:
    optimizer: Any = "em"
    starts: int | None = None
    seed: int = 0
    max_iterations: int = 10_000
    tolerance: float = 1e-6
    accelerate: bool = True
    recursion: str = "auto"
    devices: Any = None
    batch_size: int | None = None
    dtype: Any = "float64"
    progress: bool | None = None
    memory: int | None = None

    def __post_init__(self) -> None:
        method_for(self.optimizer)
        check_choice(self.recursion, RECURSIONS, "recursion")
        try:
            precision = np.dtype(self.dtype).name
        except TypeError:
            precision = self.dtype
        check_choice(precision, ("float64", "float32"), "dtype")
        for name in ("starts", "batch_size", "memory"):
            if getattr(self, name) is not None:
                check_whole(name, getattr(self, name), 1)
        check_whole("seed", self.seed, 0)
        check_whole("max_iterations", self.max_iterations, 0)
        check_tolerance(self.tolerance)

    @property
    def key(self) -> np.ndarray:
        """The raw data of a random key for `seed`, made without using a device."""
        return np.random.SeedSequence(self.seed).generate_state(2)

    def limits(self, pause_at: int = NO_LIMIT, pause_tolerance: float = 0.0) -> Limits:
        cap, real = np.int32(min(self.max_iterations, NO_LIMIT)), np.dtype(self.dtype).type
        return Limits(cap, real(self.tolerance), np.int32(pause_at), real(pause_tolerance))

    def solver(self, layout: Layout) -> Solver:
        """Return the solver for these settings, planned for the current default device."""
        method = method_for(self.optimizer, self.accelerate, self.batch_size is not None)
        return Solver(layout, method, plan_for(self.recursion, self.memory)._replace(repeated=True))


def plan_for(recursion: str, memory: int | None = None) -> Plan:
    """Return an unguarded plan, so that the log-space fallback is compiled only if it is needed."""
    return Plan(recursion, on_cpu(), False, int(memory or DEFAULT_MEMORY))
