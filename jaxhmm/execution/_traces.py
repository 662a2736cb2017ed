"""The best value of every run after each pass, kept until the winners are known."""

import numpy as np
from jaxtyping import Float, Int


class Traces:
    def __init__(self) -> None:
        self._rounds = [(np.zeros(0, np.int32), np.zeros(0))]

    def add(self, runs: Int[np.ndarray, " run"], values: Float[np.ndarray, "run step"]) -> None:
        """NaN stands for a pass that the run sat out."""
        taken = ~np.isnan(values)
        self._rounds.append((runs.astype(np.int32).repeat(taken.sum(1)), values[taken]))

    def of(self, runs: Int[np.ndarray, " chosen"]) -> tuple[np.ndarray, np.ndarray]:
        """Their traces end to end, and the length of each. The runs must be in rising order."""
        owners, values = map(np.concatenate, zip(*self._rounds, strict=True))
        owners, values = owners[kept := np.isin(owners, runs)], values[kept]
        lengths = np.bincount(np.searchsorted(runs, owners), minlength=len(runs))
        return values[np.argsort(owners, kind="stable")].astype(float), lengths

    def ends(self, runs: Int[np.ndarray, " chosen"]) -> Float[np.ndarray, "chosen 2"]:
        """The first and the last value of each, or NaN for one that never ran."""
        values, lengths = self.of(runs)
        places = np.cumsum(lengths)[:, None] - np.c_[lengths, np.ones_like(lengths)]
        return np.append(values, np.nan)[np.where(lengths[:, None] > 0, places, -1)]
