"""The jobs that a peer can do too.

Each is a generator. It yields our contender, and then the peers once their results agree with ours.
"""

import itertools
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import jaxhmm
from experiments.benchmark import peers
from experiments.benchmark.problems import WORKLOADS, Workload, many_columns, plain_em
from experiments.benchmark.timing import in_turns, peak_megabytes, repeated, seconds

Contenders = Iterator[Any]


def em(workload: Workload, recursion: str = "auto") -> Contenders:
    model, y = workload.model(), workload.observations()
    yield (ours := plain_em(jaxhmm.Data.panel(y), model, recursion=recursion))
    chain = peers.FirstOrder.of(model)
    theirs = {
        "hmmlearn": peers.hmmlearn_em(partial(peers.gaussian, chain), y),
        "dynamax": peers.dynamax_e_step(chain, y),
    }
    assert_allclose([run(1) for run in theirs.values()], ours(1).trace[0], 1e-9)
    yield theirs


def columns(family: str, width: int) -> Contenders:
    model, y = many_columns(family, width)
    yield (ours := plain_em(jaxhmm.Data.panel(y), model))
    theirs = peers.hmmlearn_em(partial(peers.with_columns, model), y)
    assert_allclose(theirs(1), ours(1).trace[0], 1e-9)
    yield {"hmmlearn": theirs}


def viterbi(workload: Workload) -> Contenders:
    model, y = workload.model(), workload.observations()
    yield (ours := repeated(model.decode, jaxhmm.Data.panel(y)))
    peer = peers.gaussian(peers.FirstOrder.of(model))
    theirs = repeated(peer.predict, y.reshape(-1, 1), [y.shape[1]] * len(y))
    assert (theirs(1) == ours(1).ravel()).all()
    yield {"hmmlearn": theirs}


def gradient(workload: Workload) -> Contenders:
    model, y = workload.model(), workload.observations()
    both = jax.jit(jax.value_and_grad(jaxhmm.HMM.log_likelihood))
    yield (ours := repeated(both, *jax.device_put((model, jaxhmm.Data.panel(y)))))
    theirs = peers.dynamax_gradient(peers.FirstOrder.of(model), y)
    (value, slope), (their_value, their_slope) = ours(1), theirs(1)
    assert_allclose([value, *slope.emission.mean], [their_value, *their_slope.mean], 1e-8)
    yield {"dynamax": theirs}


def short(ours: str, theirs: str) -> Contenders:
    """At another length each time."""
    y = WORKLOADS["paper"].observations()[0]
    fit = jaxhmm.fit(y, 3)

    def on_new_rows(method: Callable, y: np.ndarray) -> Callable:
        lengths = itertools.cycle(range(900, 1000))
        return repeated(lambda: method(y[: next(lengths)]))

    yield on_new_rows(getattr(fit, ours), y)
    peer = getattr(peers.gaussian(peers.FirstOrder.of(fit.model)), theirs)
    assert_allclose(getattr(fit, ours)(y), peer(y[:, None]), atol=1e-8)
    yield {"hmmlearn": on_new_rows(peer, y[:, None])}


def reading(rows: int) -> Contenders:
    times = pd.date_range("2020-01-01", periods=rows, freq="min")
    prices = 100 + np.random.default_rng(0).normal(size=rows).cumsum().round(2)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "prices.csv")
        pd.DataFrame({"time": times, "close": prices.round(2)}).to_csv(path, index=False)
        yield (ours := repeated(jaxhmm.read_table, path))
        assert (ours(1)["time"] == times).all()
        assert_allclose(ours(1)["close"], pd.read_csv(path)["close"])
        yield {"pandas": repeated(pd.read_csv, path)}


class Race(NamedTuple):
    contenders: Callable[[], Contenders]
    size: int
    """Observations, or rows."""
    target: float


def _on(job: Callable, name: str, target: float, *options: Any) -> Race:
    return Race(partial(job, WORKLOADS[name], *options), WORKLOADS[name].size, target)


_EM_TARGETS = {"paper": 4, "long": 7, "panel": 11, "batch": 11, "order": 20, "wide": 4}
RACES = {
    **{name: _on(em, name, target) for name, target in _EM_TARGETS.items()},
    "theorem-paper": _on(em, "paper", 3, "bartolucci"),
    "theorem-batch": _on(em, "batch", 6, "bartolucci"),
    "theorem-order-2": _on(em, "order 2", 4, "bartolucci"),
    "columns-diagonal": Race(partial(columns, "normal", 40), 32_000, 3),
    "columns-full": Race(partial(columns, "multivariate_normal", 30), 32_000, 3),
    "columns-poisson": Race(partial(columns, "poisson", 100), 32_000, 10),
    "viterbi-batch": _on(viterbi, "batch", 3),
    "viterbi-long": _on(viterbi, "long", 3),
    "gradient": _on(gradient, "batch", 5),
    "short-score": Race(partial(short, "score", "score"), 950, 1 / 3),
    "short-decode": Race(partial(short, "decode", "predict"), 950, 1 / 3),
    "short-smooth": Race(partial(short, "smooth", "predict_proba"), 950, 1 / 3),
    "reading": Race(partial(reading, 10**6), 10**6, 1 / 10),
}


def run(name: str) -> dict[str, Any]:
    """In a new process, so that the first call and the memory are this job's own."""
    race = RACES[name]
    contenders = race.contenders()
    first, megabytes = seconds(ours := next(contenders), 1), peak_megabytes()
    times = in_turns({"ours": ours, **next(contenders)})
    own, peer = times.pop("ours"), min(times, key=lambda name: np.median(times[name]))
    ratios = times[peer] / own
    return {
        "job": name,
        "ns": 1e9 * np.median(own) / race.size,
        "faster peer": peer,
        "its ns": 1e9 * np.median(times[peer]) / race.size,
        "ratio": np.median(ratios),
        "least": ratios.min(),
        "most": ratios.max(),
        "target": float(race.target),
        "first call, s": first,
        "peak MB": megabytes,
    }
