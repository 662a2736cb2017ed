"""How to climb: the checked options that every fitting function shares."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxhmm._arguments import check_whole, require
from jaxhmm.inference import RECURSIONS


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

    def __post_init__(self) -> None:
        if isinstance(self.optimizer, str):
            require(self.optimizer, ("em", "lbfgs", "adam"), "optimizer")
        elif not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise ValueError(
                f"optimizer must be a name or an Optax transformation, not {self.optimizer!r}"
            )
        require(self.recursion, RECURSIONS, "recursion")
        try:
            precision = np.dtype(self.dtype).name
        except TypeError:
            precision = self.dtype
        require(precision, ("float64", "float32"), "dtype")
        for name, least in [("starts", 1), ("batch_size", 1), ("seed", 0), ("max_iterations", 0)]:
            if getattr(self, name) is not None or least == 0:
                check_whole(name, getattr(self, name), least)
        if not isinstance(self.tolerance, int | float) or not 0 <= self.tolerance < np.inf:
            raise ValueError(f"tolerance must be a number from 0, not {self.tolerance!r}")

    @property
    def wide(self) -> bool:
        return np.dtype(self.dtype) == np.float64
