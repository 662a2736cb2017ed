"""The benchmark at a small size. It checks for itself that the peers' results agree with ours."""

import itertools
from functools import partial

import numpy as np
import pandas as pd
import pytest

from experiments.benchmark import __main__ as benchmark
from experiments.benchmark import races, switching, tables, timing, waiting
from experiments.benchmark.kernel_counts import count_kernels
from experiments.benchmark.problems import WORKLOADS, Workload

pytestmark = [
    pytest.mark.usefixtures("default_promotion"),
    pytest.mark.filterwarnings("ignore::jaxhmm.FitWarning"),
]

SMALL = Workload(2, 30, 2)


@pytest.mark.slow
def test_it_races_the_peers_and_writes_its_tables(tmp_path, monkeypatch, capsys):
    jobs = {job.__name__: partial(job, SMALL) for job in (races.em, races.viterbi, races.gradient)}
    jobs["reading"] = partial(races.reading, SMALL.size)
    monkeypatch.setattr(races, "RACES", {k: races.Race(v, SMALL.size, 1) for k, v in jobs.items()})
    monkeypatch.setattr(tables, "WORKLOADS", dict.fromkeys(WORKLOADS, SMALL))
    monkeypatch.setattr(timing, "_LEAST_SECONDS", -np.inf)
    monkeypatch.setattr(benchmark, "RESULTS", tmp_path)
    monkeypatch.setattr(benchmark, "in_new_process", lambda function, *rest: function(*rest))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    benchmark.main(["speed", "precision"])

    speed = pd.read_csv(tmp_path / "benchmark_speed.csv", index_col="job")
    assert list(speed.index) == list(jobs) and (speed["first call, s"] > 0).all()
    assert list(speed["faster peer"][1:]) == ["hmmlearn", "dynamax", "pandas"]
    assert (tmp_path / "speed.png").read_bytes().startswith(b"\x89PNG")
    gaps = pd.read_csv(tmp_path / "benchmark_precision.csv", index_col="workload")
    assert len(gaps) == 3 and ((gaps > 0) & (gaps < 1e-3)).all(axis=None)
    assert "| gradient |" in capsys.readouterr().out


@pytest.mark.slow
def test_the_switching_autoregression_agrees_with_statsmodels(monkeypatch):
    monkeypatch.setattr(timing, "_LEAST_SECONDS", -np.inf)
    rows = itertools.islice(switching.switching((2,)), 2)
    assert [row["job"] for row in rows] == ["likelihood, 2 lags", "with its gradient, 2 lags"]


@pytest.mark.slow
def test_the_wait_is_set_beside_another_checkout_and_dynamax(tmp_path, monkeypatch):
    (package := tmp_path / "jaxhmm").mkdir()
    (package / "__init__.py").write_text(f"open({str(tmp_path / 'imports')!r}, 'a').write('.')")
    (package / "inference.py").write_text("def viterbi(*tables): pass")
    monkeypatch.setenv("JAXHMM_BASELINE", str(tmp_path))
    job = "import os, jaxhmm; assert 'JAXHMM_CACHE' not in os.environ"
    monkeypatch.setattr(waiting, "JOBS", {"import": job})
    monkeypatch.setattr(waiting, "FUNCTIONS", {"viterbi": waiting.FUNCTIONS["viterbi"]})
    monkeypatch.setattr(waiting, "ROUNDS", 1)
    cold, second, call = waiting.waiting()
    assert (cold["job"], second["job"]) == ("import, empty caches", "import, second process")
    assert cold["over baseline"] == cold["seconds"] / cold["baseline"]
    assert call["over dynamax"] == call["seconds"] / call["dynamax"]
    assert (tmp_path / "imports").read_text() == "..."


def test_an_unknown_part_is_refused():
    with pytest.raises(SystemExit, match=r"unknown parts \['sped'\]; choose from speed"):
        benchmark.main(["sped"])


def test_kernels_are_counted_through_loops_branches_and_calls():
    hlo = """HloModule example

%one (p: f64[]) -> f64[] {
  %p = f64[] parameter(0)
  ROOT %a = f64[] fusion(%p), kind=kLoop, calls=%two
}

%two (p: f64[]) -> (f64[], f64[]) {
  %p = f64[] parameter(0)
  %a = f64[] copy(%p)
  %b = (f64[], s8[4]{0}) custom-call(%a), custom_call_target="gemm"
  ROOT %t = (f64[], f64[]) tuple(%a, %a)
}

%step (p: f64[]) -> f64[] {
  %a = f64[] conditional(%p, %p, %p), branch_computations={%two, %one}
  ROOT %b = f64[] call(%a), to_apply=%two
}

ENTRY %main (p: f64[]) -> f64[] {
  %a = f64[] while(%p), condition=%one, body=%step, backend_config={"known_trip_count":{"n":"100"}}
  ROOT %b = f64[] while(%a), condition=%one, body=%two
}
"""
    assert count_kernels(hlo) == (100 * (1 + 2) + (2 + 1), 100 + 1)
