"""How often do the intervals of `Fit.estimates()` cover the truth, over simulated panels?

python -m experiments.coverage [configs/coverage.toml]
"""

import sys
import tomllib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxhmm


def true_model(experiment: dict[str, Any]) -> jaxhmm.HMM:
    return jaxhmm.HMM(jaxhmm.Chain(**experiment["chain"]), jaxhmm.Normal(**experiment["emission"]))


def simulate(experiment: dict[str, Any], seed: int) -> Iterator[jaxhmm.Data]:
    truth = true_model(experiment)
    for key in jax.random.split(jax.random.key(seed), experiment["panels"]):
        drawn = truth.simulate(key, experiment["steps"], experiment["units"])
        yield jaxhmm.Data.panel(np.asarray(drawn.observations))


def intervals(experiment: dict[str, Any], panels: Iterable[jaxhmm.Data]) -> pd.DataFrame:
    """A row for each panel and parameter. Starting from the truth keeps the states' labels."""
    truth = true_model(experiment)
    values = {
        f"{name}[{','.join(map(str, index))}]": value
        for name, table in (experiment["chain"] | experiment["emission"]).items()
        for index, value in np.ndenumerate(table)
    }
    fits = (jaxhmm.fit(data, start=truth) for data in panels)
    rows = pd.concat(
        fit.estimates(level=experiment["level"]).assign(panel=i, converged=fit.converged)
        for i, fit in enumerate(fits)
    )
    return rows.assign(truth=rows["parameter"].map(values)).reset_index(drop=True)


def coverage(rows: pd.DataFrame) -> pd.DataFrame:
    """By parameter and overall. A flagged estimate has no interval, and counts as a miss."""
    hits = rows.assign(hit=rows["truth"].between(rows["lower"], rows["upper"]))
    hits = hits.pivot(index="panel", columns="parameter", values="hit")
    # A panel's intervals are dependent, so the overall error comes from the panels' own means.
    hits["overall"] = hits.mean(axis=1)
    return pd.DataFrame({"coverage": hits.mean(), "monte_carlo_error": hits.sem()})


def main(path: str = "configs/coverage.toml") -> None:
    config = tomllib.loads(Path(path).read_text())
    experiment, file = config["experiment"], Path(path).parent / config["file"]
    panels = list(simulate(experiment, config["seed"]))
    file.parent.mkdir(parents=True, exist_ok=True)
    panels[0].to_frame().to_csv(file)

    rows = intervals(experiment, panels)
    rows.to_csv(file.with_name("intervals.csv"), index=False)
    print((100 * coverage(rows)).round(1).to_string())
    print(f"{(rows['flag'] != '').sum()} of {len(rows):,} estimates flagged and counted as misses")
    print(f"{rows['panel'][rows['converged']].nunique():,} of {len(panels):,} fits converged")


if __name__ == "__main__":
    main(*sys.argv[1:])
