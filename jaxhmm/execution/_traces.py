"""The best value of every run after each pass, kept until the winners are known."""

import numpy as np
from jaxtyping import Float, Int


class Traces:
    def __init__(self) -> None:
        self._rounds = [(np.zeros(0, np.int32), np.zeros(0))]

    def add(self, runs: Int[np.ndarray, " run"], values: Float[np.ndarray, "run step"]) -> None:
        """Record a round of these runs. NaN marks a pass in which a run was not active."""
        taken = ~np.isnan(values)
        self._rounds.append((runs.astype(np.int32).repeat(taken.sum(1)), values[taken]))

    def of(self, runs: Int[np.ndarray, " chosen"]) -> tuple[np.ndarray, np.ndarray]:
        """Return these runs' traces concatenated, and their lengths. `runs` must be ascending."""
        owners, values = map(np.concatenate, zip(*self._rounds, strict=True))
        owners, values = owners[kept := np.isin(owners, runs)], values[kept]
        lengths = np.bincount(np.searchsorted(runs, owners), minlength=len(runs))
        return values[np.argsort(owners, kind="stable")].astype(float), lengths

    def ends(self, runs: Int[np.ndarray, " chosen"]) -> Float[np.ndarray, "chosen 2"]:
        """Return the first and last value of each run's trace, or NaN for one that never ran."""
        values, lengths = self.of(runs)
        places = np.cumsum(lengths)[:, None] - np.c_[lengths, np.ones_like(lengths)]
        return np.append(values, np.nan)[np.where(lengths[:, None] > 0, places, -1)]
