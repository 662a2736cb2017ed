"""How often the search finds the best maximum, and what acceleration saves.

python -m experiments.search
"""

import time
import warnings
from collections.abc import Sequence
from itertools import product

import jax
import numpy as np
import pandas as pd

import jaxhmm

CELLS = [(states, order) for order in (1, 2) for states in (2, 3, 4)]
SLOW_CELLS = [(3, 0), (4, 0), (4, 2)]


def trial_set() -> dict[str, tuple[np.ndarray, str]]:
    """Series of about 1,000, each with its family. The real ones come from the `arch` package."""
    from arch.data import nasdaq, sp500, wti

    def returns(prices: pd.Series, first: str, last: str) -> np.ndarray:
        return jaxhmm.data.log_returns(prices[first:last].dropna()).to_numpy()

    table = np.random.default_rng(0).dirichlet(np.ones(3), (3, 3))
    model = jaxhmm.HMM(jaxhmm.Chain("stationary", table), jaxhmm.Normal([-2, 0, 2], 1))
    return {
        "S&P 500, 2008-11": (jaxhmm.data.sp500_returns().to_numpy(), "volatility"),
        "S&P 500, 2012-15": (returns(sp500.load()["Close"], "2012", "2015"), "volatility"),
        "Nasdaq, 2000-03": (returns(nasdaq.load()["Close"], "2000", "2003"), "volatility"),
        "Crude oil, 2014-17": (returns(wti.load()["DCOILWTICO"], "2014", "2017"), "normal"),
        "Simulated, order 2": (np.asarray(model.simulate(jax.random.key(0), 1000)[1]), "normal"),
    }


def with_and_without_acceleration(y: pd.Series, states: int, order: int) -> list[jaxhmm.Fit]:
    """From the same start, which owes nothing to chance, and by the same stopping rule."""
    options = {"emission": "volatility", "starts": 1, "max_iterations": 100_000}
    return [jaxhmm.fit(y, states, order, accelerate=on, **options) for on in (True, False)]


def main(
    seeds: int = 20,
    cells: Sequence[tuple[int, int]] = CELLS,
    slow_cells: Sequence[tuple[int, int]] = SLOW_CELLS,
) -> None:
    """A cell is a number of states and an order."""
    y = jaxhmm.data.sp500_returns()
    for states, order in slow_cells:
        fits = with_and_without_acceleration(y, states, order)
        found = [f"{fit.iterations} E-steps to {fit.log_likelihood:.3f}" for fit in fits]
        print(f"h={order}, k={states}: accelerated {found[0]}; plain {found[1]}")
    warnings.simplefilter("ignore", jaxhmm.FitWarning)
    rows = []
    for (name, (y, family)), (states, order) in product(trial_set().items(), cells):
        start = time.perf_counter()
        fits = [jaxhmm.fit(y, states, order, emission=family, seed=i) for i in range(seeds)]
        gaps = max(fit.log_likelihood for fit in fits) - np.array([f.log_likelihood for f in fits])
        each = (time.perf_counter() - start) / seeds
        rows.append((name, order, states, np.mean(gaps < 0.01), gaps.max(), each))
        print(*rows[-1], max(fit.log_likelihood for fit in fits), flush=True)
    table = pd.DataFrame(rows, columns=["series", "h", "k", "share", "largest gap", "seconds"])
    print(table.pivot(index="series", columns=["h", "k"]).round(2).to_string())
    print(f"Overall, {table['share'].mean():.1%} of the seeds reach the best value that any does.")


if __name__ == "__main__":
    main()
