"""Run the jobs and tables named on the command line, or all, and write them under results/.

Each runs in a process of its own, with no compilation cache. `launches` needs the GPU compiler
(`make gpu-compiler`), and runs only if it is named. `launches:viterbi` is one row of its table.
`waiting` measures the cache too, in folders of its own.
"""

import os
import platform
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import jax
import pandas as pd

import jaxhmm
from experiments.benchmark import batches, launches, races, switching, tables, waiting

TABLES = {
    part.__name__: part
    for part in (
        batches.many,
        batches.growth,
        batches.traffic,
        batches.planned,
        switching.switching,
        tables.recursions,
        tables.scaling,
        tables.precision,
        tables.whole_fits,
        waiting.waiting,
    )
}
RESULTS = Path(__file__).parents[2] / "results"


def markdown(table: pd.DataFrame) -> str:
    def cell(value: object) -> str:
        if not isinstance(value, float):
            return str(value)
        return "" if value != value else f"{value:,.{0 if value >= 20 else 1 + int(value < 1)}f}"

    rows = [table.columns, ["---"] * table.shape[1], *table.map(cell).to_numpy()]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def plot(speed: pd.DataFrame, path: Path) -> None:
    from matplotlib.figure import Figure

    axes = Figure((6.5, 1 + 0.25 * len(speed)), layout="constrained").subplots()
    spread = abs(speed[["least", "most"]].to_numpy().T - speed["ratio"].to_numpy())
    axes.errorbar(speed["ratio"], speed["job"], xerr=spread, fmt="o")
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xlabel="Speed, relative to the faster peer", xscale="log")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.invert_yaxis()
    axes.grid(axis="y", alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
    axes.figure.savefig(path, dpi=100)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    processor = text.partition("model name")[2].partition("\n")[0].strip("\t: ")
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "hmmlearn", "dynamax"))
    cores = f"{os.cpu_count()} cores of {processor or platform.processor()}"
    return f"On {jax.devices()[0].device_kind}, with {cores}; {versions}"


def measured(name: str) -> list[dict]:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jaxhmm.FitWarning)
    return list(TABLES[name]()) if name in TABLES else [races.run(name)]


def counted(names: list[str]) -> list[dict]:
    return list(launches.launches(names))


def in_new_process(function: Callable, *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def report(name: str, title: str | None, rows: list[dict]) -> pd.DataFrame:
    table = pd.DataFrame(rows)
    print(f"\n{name}. {title}\n\n{markdown(table)}", flush=True)
    table.to_csv(RESULTS / f"benchmark_{name}.csv", index=False)
    return table


def main(names: list[str]) -> None:
    launch_rows = {f"launches:{job}": job for job in launches.JOBS}
    known = ["speed", *TABLES, *races.RACES, "launches", *launch_rows]
    if unknown := set(names) - set(known):
        sys.exit(f"unknown parts {sorted(unknown)}; choose from {', '.join(known)}")
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    os.environ["JAXHMM_CACHE"] = "off"
    RESULTS.mkdir(exist_ok=True)
    print(in_new_process(machine), flush=True)
    if jobs := [job for job in races.RACES if not names or {"speed", job} & set(names)]:
        rows = []
        for job in jobs:
            rows += in_new_process(measured, job)
            print(f"{job}: {rows[-1]['ratio']:.2f}", file=sys.stderr, flush=True)
        title = "For each observation, warm: the median of the rounds, and the ratio's range."
        plot(report("speed", title, rows), RESULTS / "speed.png")
    for name in (name for name in TABLES if not names or name in names):
        report(name, TABLES[name].__doc__, in_new_process(measured, name))
    if jobs := [job for row, job in launch_rows.items() if {"launches", row} & set(names)]:
        report("launches", launches.launches.__doc__, in_new_process(counted, jobs))


if __name__ == "__main__":
    # A spawned process finds its functions by their module's name.
    from experiments.benchmark.__main__ import main as by_name

    by_name(sys.argv[1:])
