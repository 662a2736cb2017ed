"""What separate fits of many series cost. Each function yields the rows of one table."""

import sys
import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxhmm
from experiments.benchmark import peers
from experiments.benchmark.interception import Observer, Program, inspect_program, observed
from experiments.benchmark.problems import Workload
from experiments.benchmark.timing import peak_megabytes, seconds

Rows = Iterator[dict]
_ROUNDS, _SAMPLE = 5, 20


def many() -> Rows:
    """The default `fit_many(y, 3)` on 1,000 series, beside hmmlearn timed on a tenth of them."""
    for rows in (100, 500):
        y = Workload(1000, rows, 3).observations()
        first, megabytes = seconds(jaxhmm.fit_many, y, 3), peak_megabytes()
        ours, theirs, scores = [], [], []
        for part in np.split(y[: _ROUNDS * _SAMPLE], _ROUNDS):
            ours.append(seconds(jaxhmm.fit_many, y, 3))
            loop = seconds(scores.extend, map(peers.hmmlearn_fit, part))
            theirs.append(loop * len(y) / _SAMPLE)
        found, ratios = jaxhmm.fit_many(y, 3).log_likelihood, np.divide(theirs, ours)
        yield {
            "T": rows,
            "s": np.median(ours),
            "hmmlearn s": np.mean(theirs),
            "ratio": np.mean(theirs) / np.median(ours),
            "least": ratios.min(),
            "most": ratios.max(),
            "as good, %": 100 * np.mean(found[: len(scores)] > np.array(scores) - 1e-3),
            "first call, s": first,
            "peak MB": megabytes,
        }


def growth() -> Rows:
    """The default `fit_many(y, 3)` on series of 100, warm."""
    for series in (10_000, 100_000):
        y = Workload(series, 100, 3).observations()
        warm = min(seconds(jaxhmm.fit_many, y, 3) for _ in range(2))
        each = {"s": warm, "microseconds a series": 1e6 * warm / series}
        yield {"series": f"{series:,}", **each, "peak MB": peak_megabytes()}


def traffic() -> Rows:
    """The host's part in the default `fit_many(y, 3)` on series of 100, warm."""
    few, y = (Workload(series, 100, 3).observations() for series in (1000, 3000))
    counter = _Traffic()
    with observed(counter), mock.patch("jax.device_put", counter.device_put):
        jaxhmm.fit_many(y, 3)
    calls = [_python_calls(lambda y=own: jaxhmm.fit_many(y, 3)) for own in (few, few, y)][1:]
    yield {
        "Python calls for each further series": (calls[1] - calls[0]) / (len(y) - len(few)),
        "bytes sent to the device, over the data's": sum(counter.sent) / y.nbytes,
    }


def planned() -> Rows:
    """The largest program of `fit` on the accelerator path, 1,024 x 1,000, k = 32, never run."""
    data = jaxhmm.Data.panel(Workload(1024, 1000, 32).observations())

    def megabytes(jitted: Any, *arguments: Any) -> float:
        return jitted.lower(*arguments).compile().memory_analysis().temp_size_in_bytes / 1e6

    for budget in (2**31, 2**28):
        job = partial(jaxhmm.fit, data, 32, memory=budget)
        yield {
            "memory=, MB": budget / 1e6,
            "planned MB": inspect_program(job, "_round", 1024 * 1000, megabytes),
        }


def _python_calls(function: Callable[[], Any]) -> int:
    """In every thread."""
    calls = []
    for module in (sys, threading):
        module.setprofile(lambda frame, event, _: event.endswith("call") and calls.append(None))
    try:
        function()
    finally:
        sys.setprofile(None)
        threading.setprofile(None)
    return len(calls)


class _Traffic(Observer):
    """This counts the bytes of NumPy arrays that go to `device_put`, or to a program of the fit."""

    def __init__(self) -> None:
        self.sent: list[int] = []
        self._put = jax.device_put

    def call(self, program: Program, arguments: tuple) -> Any:
        return super().call(program, self._counted(arguments))

    def device_put(self, tree: Any, *placement: Any) -> Any:
        return self._put(self._counted(tree), *placement)

    def _counted(self, tree: Any) -> Any:
        self.sent.extend(x.nbytes for x in jax.tree.leaves(tree) if isinstance(x, np.ndarray))
        return tree
