"""Coverage of the 95% intervals in three awkward designs, each fitted from the truth.

python -m experiments.coverage_cases [DATA SETS] [REPLICATES]
"""

import sys
import warnings
from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd

import jaxhmm
from jaxhmm import HMM, Chain, Data


def _hits(table: pd.DataFrame, truth: dict[str, float]) -> pd.Series:
    rows = table.set_index("parameter").loc[list(truth)]
    return pd.Series(truth).between(rows["lower"], rows["upper"])


def survey(rng: np.random.Generator, replicates: int) -> pd.Series:
    """Sandwich errors for 300 units with weights from 400 to 6,000, and their mean stays."""
    model = HMM(Chain([0.5, 0.5], [[0.8, 0.2], [0.3, 0.7]]), jaxhmm.Normal([0, 3], 1))
    y = np.asarray(model.simulate(jax.random.key(rng.integers(2**31)), 5, 300).observations)
    fit = jaxhmm.fit(Data.panel(y, weights=rng.uniform(400, 6000, 300)), start=model)
    table = pd.concat([fit.estimates("sandwich"), fit.intervals("durations", method="sandwich")])
    return _hits(table, {"transition[0,1]": 0.2, "mean[0]": 0, "mean[1]": 3, "durations[0]": 5})


def change_point(rng: np.random.Generator, replicates: int) -> pd.Series:
    """The bootstrap for 50 rows in one state and then 50 in the other."""
    model = HMM(Chain([0.5, 0.5], [[0.9, 0.1], [0.1, 0.9]]), jaxhmm.Normal([6, 0], 1))
    fit = jaxhmm.fit(rng.normal(np.repeat([6, 0], 50)), start=model)
    return _hits(fit.estimates("bootstrap", replicates=replicates), {"mean[0]": 6, "mean[1]": 0})


def deaths(rng: np.random.Generator, replicates: int) -> pd.Series:
    """The bootstrap for 400 records that end at death, or after 8 rows."""
    model = HMM(Chain([1, 0], [[0.6, 0.4], [0, 1]]), jaxhmm.Categorical(np.eye(2)))
    lives = rng.geometric(0.4, 400)
    data = Data.panel(1.0 * (np.arange(8) >= lives[:, None]), np.minimum(lives + 1, 8))
    table = jaxhmm.fit(data, start=model).estimates("bootstrap", replicates=replicates)
    return _hits(table, {"transition[0,1]": 0.4})


def study(count: int, replicates: int) -> Iterator[pd.Series]:
    for design in (survey, change_point, deaths):
        rng = np.random.default_rng(0)
        with warnings.catch_warnings(action="ignore", category=jaxhmm.FitWarning):
            hits = pd.DataFrame([design(rng, replicates) for _ in range(count)])
        yield (100 * hits.mean()).rename(design.__name__)


def main(count: int = 400, replicates: int = 200) -> None:
    for coverage in study(count, replicates):
        print(f"{coverage.name}\n{coverage.round(1).to_string()}\n", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
