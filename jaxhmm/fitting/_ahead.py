"""Several EM iterations for each call into XLA, where a call costs as much as an iteration."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxhmm.data import Block, Schema
from jaxhmm.fitting import _programs
from jaxhmm.fitting._devices import Placement, compiled, in_threads, workers
from jaxhmm.fitting._layout import Layout
from jaxhmm.fitting._objective import Evaluation, Objective, Request
from jaxhmm.fitting._source import Source

_MOST_AHEAD = 16


@lru_cache(_programs.KEPT)
def _iterations(layout: Layout, schema: Schema, recursion: str) -> Callable:
    def iterate(point: Array, count: Array, block: Block) -> Array:
        """A row for each iteration: the log-likelihood, the visits and the next point."""

        def step(i: Array, rows: Array) -> Array:
            here = rows[i, -len(point) :]
            value, statistics = _programs.e_step(layout, schema, recursion, here, block)
            onward = _programs.m_step(layout, here, statistics, 1.0)
            return rows.at[i + 1].set(ravel_pytree((value, statistics[0], onward))[0])

        first = jnp.pad(point, (1 + layout.n_visits, 0))
        return lax.fori_loop(0, count, step, jnp.tile(first, (1 + _MOST_AHEAD, 1)))[1:]

    return compiled(iterate)


class AheadObjective(Objective):
    """Keeps the later iterations until they are asked for, so the walks see no difference.

    It saves waking XLA's threads for a short series, and mapping fresh memory for a long one.
    """

    def __init__(self, layout: Layout, source: Source, recursion: str, width: int) -> None:
        super().__init__(layout, source, recursion, width)
        self._ready: dict[bytes, list[Evaluation]] = {}
        local = source.resident and self.placement == Placement()
        simple = width == 1 and layout.closed_form and layout.count < 10_000 and not self._prior
        if local and simple and len(list(source.chunks())) == 1:
            self.most_ahead = _MOST_AHEAD

    def evaluate(
        self, em: bool, requests: Sequence[Request], members: Sequence[int]
    ) -> list[Evaluation]:
        if not em or self.most_ahead == 1:
            return super().evaluate(em, requests, members)
        known, keys = self._ready, [request.point.tobytes() for request in requests]
        wanted = {key: r for key, r in zip(keys, requests, strict=True) if not known.get(key)}
        known |= zip(wanted, in_threads(self._run, wanted.values(), workers()), strict=True)
        self._ready = {known[key][0].onward.tobytes(): known[key][1:] for key in keys}
        return [known[key][0] for key in keys]

    def _run(self, request: Request) -> list[Evaluation]:
        ((schema, block),), point = self.source.chunks(), request.point
        guarded, program = (
            self._guarded,
            _iterations(self.layout, schema, self._recursion(self._guarded)),
        )
        rows = program(point.astype(self.source.dtype), np.int32(request.ahead), block)
        rows = np.asarray(rows, float)[: request.ahead]
        found: list[Evaluation] = []
        if np.isnan(rows[0, 0]) and not (guarded or request.speculative):
            self._guarded = True
            return self._run(request)
        for value, row in zip(rows[:, 0].tolist(), rows, strict=True):
            if found and value != value:
                break
            found.append(Evaluation(point, value, value, row[-len(point) :], row[1 : -len(point)]))
            point = found[-1].onward
        return found
