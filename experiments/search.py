"""How well the search and the acceleration do on the S&P 500: `python -m experiments.search`."""

import numpy as np
import pandas as pd

import jaxhmm

SEEDS = range(10)
HARD_CELLS = [(4, 1), (3, 2), (4, 2)]
SLOW_CELLS = [(3, 0), (4, 0), (4, 2)]


def with_and_without_acceleration(y: pd.Series, states: int, order: int) -> list[jaxhmm.Fit]:
    """From the same start, which owes nothing to chance, and by the same stopping rule."""
    options = {"emission": "volatility", "starts": 1, "max_iterations": 100_000}
    return [jaxhmm.fit(y, states, order, accelerate=on, **options) for on in (True, False)]


def main() -> None:
    y = jaxhmm.data.sp500_returns()
    for states, order in SLOW_CELLS:
        fits = with_and_without_acceleration(y, states, order)
        found = [f"{fit.iterations} E-steps to {fit.log_likelihood:.3f}" for fit in fits]
        print(f"h={order}, k={states}: accelerated {found[0]}; plain {found[1]}")
    scores = {}
    for seed in SEEDS:
        grid = jaxhmm.select(y, range(1, 5), range(3), emission="volatility", seed=seed)
        scores[seed] = [grid.fits[cell].log_likelihood for cell in HARD_CELLS]
    columns = [f"h={order}, k={states}" for states, order in HARD_CELLS]
    print(pd.DataFrame(np.round([*scores.values()], 2), pd.Index(scores, name="seed"), columns))


if __name__ == "__main__":
    main()
