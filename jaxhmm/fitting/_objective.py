"""Evaluates many points at once, over all chunks, threads, devices and processes."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxhmm.data import Block, Schema
from jaxhmm.fitting import _programs
from jaxhmm.fitting._devices import Placement, in_threads, workers
from jaxhmm.fitting._layout import Layout
from jaxhmm.fitting._source import Chunk, Source
from jaxhmm.inference import Plan
from jaxhmm.models import HMM, checked


class Request(NamedTuple):
    point: np.ndarray
    step: float = 1.0
    """The length of a numerical M-step."""
    speculative: bool = False
    """Whether the point may be given up if it is hard to evaluate."""
    ahead: int = 1
    """How many plain EM iterations in a row are likely to be wanted from here."""


class Evaluation(NamedTuple):
    point: np.ndarray
    value: float
    """The log-likelihood plus the log-prior."""
    log_likelihood: float
    onward: np.ndarray
    """For EM, the point after the M-step. Otherwise the gradient."""
    visits: np.ndarray | None
    """From an E-step: the expected starts and then the expected moves, flat."""


class Objective:
    """One data set, shared by all points. `width` of them run side by side as lanes."""

    own_data = False
    most_ahead = 1

    def __init__(self, layout: Layout, source: Source, recursion: str, width: int = 1) -> None:
        self.layout, self.source, self.recursion, self.width = layout, source, recursion, width
        self.placement: Placement = source.placement
        self._guarded = not (
            recursion == "factored" or (recursion == "auto" and (jax.default_backend() == "cpu"))
        )
        self._prior = _programs.log_prior(layout)
        self._programs: dict[tuple, _programs.Program] = {}

    def evaluate(
        self, em: bool, requests: Sequence[Request], members: Sequence[int]
    ) -> list[Evaluation]:
        points = np.array([request.point for request in requests], self.source.dtype)
        kind = _programs.e_step if em else _programs.gradient
        sums, program = self._total(kind, points, members, self._guarded)
        if not self._guarded and any(
            s != s and not r.speculative for s, r in zip(sums[:, 0].tolist(), requests, strict=True)
        ):
            self._guarded = True
            sums, program = self._total(kind, points, members, True)
        prior, slope = (
            (0, 0)
            if self._prior is None
            else map(np.array, zip(*(self._prior(p[None]) for p in points), strict=True))
        )
        visits: Any = [None] * len(points)
        if em:
            steps = np.array([request.step for request in requests], points.dtype)
            onward = self._in_groups(
                program.m_step, points, steps, sums.astype(points.dtype, copy=False)
            )
            visits = sums[:, 1 : 1 + self.layout.n_visits]
        else:
            onward = (
                sums[:, 1:] + np.reshape(slope, (-1, points.shape[1]) if self._prior else ())
            ) * self.layout.free
        values = (sums[:, 0] + np.ravel(prior)).tolist()
        return list(
            map(
                Evaluation, (r.point for r in requests), values, sums[:, 0].tolist(), onward, visits
            )
        )

    def total(self, kind: _programs.Sums, point: np.ndarray, guarded: bool = True) -> np.ndarray:
        """Any sum over the data, flat, at one point."""
        return self._total(kind, point[None].astype(self.source.dtype), [0], guarded)[0][0]

    def minibatch_gradient(self, point: np.ndarray, chunk: Chunk, share: float) -> np.ndarray:
        """An estimate of the gradient from a chunk that holds `share` of the data."""
        points = point[None].astype(self.source.dtype)
        sums = self._program(_programs.gradient, chunk.schema, True).run(points, chunk.block)
        prior = 0 if self._prior is None else np.asarray(self._prior(points)[1])[0]
        return (np.asarray(sums)[0, 1:] / share + prior) * self.layout.free

    def _jobs(self, members: Sequence[int]) -> Iterator[tuple[np.ndarray, Schema, Block]]:
        """Which of the points to run together, and on what."""
        for chunk in self.source.chunks():
            for first in range(0, len(members), self.width):
                yield np.arange(first, min(first + self.width, len(members))), *chunk

    def _recursion(self, guarded: bool) -> str:
        return Plan(self.recursion, jax.default_backend() == "cpu", guarded)

    def _program(self, kind: _programs.Sums, schema: Schema, guarded: bool) -> _programs.Program:
        key = kind, schema, guarded
        if key not in self._programs:
            recursion = self._recursion(guarded)
            self._programs[key] = _programs.program(
                kind, self.layout, schema, recursion, self.placement.mesh, self.own_data
            )
        return self._programs[key]

    def _total(
        self, kind: _programs.Sums, points: np.ndarray, members: Sequence[int], guarded: bool
    ) -> tuple[np.ndarray, _programs.Program]:
        def run(job: tuple[np.ndarray, _programs.Program, Block]) -> tuple:
            which, program, block = job
            width = len(block.y) if self.own_data else self.width
            return which, program, np.asarray(program.run(filled(points[which], width), block))

        jobs = (
            (which, self._program(kind, schema, guarded), block)
            for which, schema, block in self._jobs(members)
        )
        total = None
        for which, program, sums in in_threads(run, jobs, 1 if self.placement.mesh else workers()):  # noqa: B007
            total = np.zeros((len(points), sums.shape[1])) if total is None else total
            total[which] += sums[: len(which)]
        if total is None:
            raise ValueError("the source of the data gave nothing when it was read again")
        return self.placement.total(total), program

    def _in_groups(self, function: Any, *arrays: np.ndarray) -> np.ndarray:
        groups = range(0, len(arrays[0]), self.width)
        results = [
            function(*(filled(a[i : i + self.width], self.width) for a in arrays)) for i in groups
        ]
        return np.concatenate(results, dtype=float)[: len(arrays[0])]


def measure(kind: _programs.Sums, model: HMM, source: Source) -> float:
    """One number that adds up over the data, in float64."""
    for part in source.parts():
        checked(model, part)
    layout = Layout(model)
    with jax.enable_x64(True):
        objective, point = Objective(layout, source.in_float64(), "auto"), layout.vector(model)
        value = objective.total(kind, point, guarded=not (jax.default_backend() == "cpu"))[0]
        return float(objective.total(kind, point)[0] if np.isnan(value) else value)


def filled(rows: np.ndarray, width: int) -> np.ndarray:
    """Always the same number of rows, so that there is one program."""
    return rows if len(rows) == width else rows[np.minimum(np.arange(width), len(rows) - 1)]
