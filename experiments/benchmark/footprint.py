"""What can only be measured in a new process: start-up time and peak memory."""

import json
import os
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path


def in_new_process(*arguments: object) -> dict[str, float]:
    """Run this module, with no compilation cache."""
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command, start = [sys.executable, "-m", __name__, *map(str, arguments)], time.perf_counter()
    output = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout
    return {"process": time.perf_counter() - start, **json.loads(output)}


def _one_iteration(library: str, shape: list[int]) -> float:
    """How much longer the first run takes than the second."""
    import jax

    import jaxhmm
    from experiments.benchmark import peers, problems

    jax.config.update("jax_enable_x64", True)
    workload = problems.Workload(*shape)
    model, y = workload.model(), workload.observations()
    if library == "jaxhmm":
        run = problems.plain_em(jaxhmm.Data.panel(y), model)
    else:
        build = peers.hmmlearn_em if library == "hmmlearn" else peers.dynamax_e_step
        run = build(peers.FirstOrder.of(model), y)
    return problems.seconds(lambda: run(1)) - problems.seconds(lambda: run(1))


def _first_fit() -> float:
    start = time.perf_counter()
    import jaxhmm

    jaxhmm.fit(jaxhmm.data.sp500_returns(), states=3, order=1, emission="volatility")
    return time.perf_counter() - start


def _peak_bytes() -> int:
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux that figure includes the peak of the parent process.
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "the fit did not converge")
    library, *shape = sys.argv[1:]
    start_up = _one_iteration(library, list(map(int, shape))) if shape else _first_fit()
    print(json.dumps({"start_up": start_up, "megabytes": _peak_bytes() / 1e6}))
