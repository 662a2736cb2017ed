"""Tables 1 to 3 of the paper: `python -m experiments.paper [configs/paper.toml]`."""

import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd

import jaxhmm

CONFIG = Path(__file__).parents[1] / "configs" / "paper.toml"


def table_3(config: Path) -> tuple[jaxhmm.Fit, pd.DataFrame]:
    """The fit from the printed values, and its estimates beside them."""
    options = tomllib.loads(config.read_text())
    printed = options["experiment"]
    initial, table = np.zeros((3, 3)), np.array(printed["transition"]) + printed["nudge"]
    initial[*printed["first_states"]] = 1
    chain = jaxhmm.Chain(initial, table / table.sum(-1, keepdims=True))
    start = jaxhmm.HMM(chain, jaxhmm.Volatility(printed["scale"]))
    returns = jaxhmm.data.sp500_returns()
    fit = jaxhmm.fit(returns, start=start, recursion=options["recursion"], accelerate=False)

    ours = np.append(fit.model.emission.scale, fit.model.chain.transition)
    names = [f"scale[{i}]" for i in range(3)] + [
        f"transition{list(i)}" for i in np.ndindex(3, 3, 3)
    ]
    paper = np.append(printed["scale"], printed["transition"])
    return fit, pd.DataFrame({"ours": ours, "paper": paper}, names)


def main(config: Path) -> None:
    subprocess.run([sys.executable, "-m", "jaxhmm", "run", str(config)], check=True)
    fit, table = table_3(config)
    print(
        "\nTable 3. Estimates for h=2, k=3, started from the paper's printed values.\n"
        f"This is a local maximum, at {fit.log_likelihood:.2f}; Table 1 has the best one."
    )
    print(table.to_string(float_format="%.3f"))
    print(
        f"The largest difference from the paper is {abs(table['ours'] - table['paper']).max():.4f}."
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else CONFIG)
