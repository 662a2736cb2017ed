"""Run the parts named on the command line, or all, and write their tables under results/."""

import os
import platform
import sys
import warnings
from importlib.metadata import version
from pathlib import Path

import jax
import pandas as pd
from matplotlib.figure import Figure

import jaxhmm
from experiments.benchmark import parts

PARTS = ("speed", "recursions", "scaling", "many", "precision", "footprint", "whole_fits")
RESULTS = Path(__file__).parents[2] / "results"


def markdown(table: pd.DataFrame) -> str:
    def cell(value: object) -> str:
        if not isinstance(value, float):
            return str(value)
        return "" if value != value else f"{value:,.0f}" if value >= 20 else f"{value:.1f}"

    rows = [table.columns, ["---"] * table.shape[1], *table.map(cell).to_numpy()]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def plot(speed: pd.DataFrame, path: Path) -> None:
    axes = Figure((6, 2.8), layout="constrained").subplots()
    axes.bar_label(axes.barh(speed["workload"], speed["ratio"]), fmt="%.1fx", padding=3)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xlabel="Speed, relative to the faster of hmmlearn and dynamax")
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    axes.figure.savefig(path, dpi=100)


def main(names: list[str]) -> None:
    if unknown := set(names) - set(PARTS):
        sys.exit(f"unknown parts {sorted(unknown)}; choose from {', '.join(PARTS)}")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jaxhmm.FitWarning)
    RESULTS.mkdir(exist_ok=True)
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "hmmlearn", "dynamax"))
    print(
        f"{jax.devices()[0].device_kind}, {platform.machine()}, {os.cpu_count()} cores; {versions}"
    )
    for name in names or PARTS:
        part = getattr(parts, name)
        table = pd.DataFrame(part())
        print(f"\n{name}. {part.__doc__}\n\n{markdown(table)}", flush=True)
        table.to_csv(RESULTS / f"benchmark_{name}.csv", index=False)
        if name == "speed":
            plot(table, RESULTS / "speed.png")


if __name__ == "__main__":
    main(sys.argv[1:])
