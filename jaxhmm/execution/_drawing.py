"""Starts for one data set, drawn on the device."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhmm.execution._compiling import program
from jaxhmm.execution._settings import Settings
from jaxhmm.execution._source import bucket
from jaxhmm.solvers import DataSummary, Layout, draw_starts

_AT_ONCE = 32
_LEAST_ROWS = 256


def drawn_starts(
    layout: Layout, summary: DataSummary, settings: Settings, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The points, and each one's place in `ORIGINS`. Any count and similar data share a program."""
    rows = np.arange(max(bucket(len(summary.sample.y), True), _LEAST_ROWS))
    summary = summary._replace(sample=summary.sample.resized(rows))
    form, summary = jax.tree.map(
        lambda x: x if np.result_type(x).kind == "b" else np.asarray(x, settings.dtype),
        (layout.point(layout.template), summary),
    )
    parts = [
        _draw(layout)(summary, form, settings.key, np.int32(first), np.int32(count))
        for first in range(0, count, _AT_ONCE)
    ]
    return jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts)


@program
def _draw(layout: Layout) -> Callable:
    def run(summary: DataSummary, form: Array, key: Array, first: Array, end: Array) -> tuple:
        key = jax.random.wrap_key_data(key, impl="threefry2x32")

        def add(i: Array, drawn: tuple) -> tuple:
            new = draw_starts(layout, summary, form, key, (first + i)[None])
            return jax.tree.map(lambda x, row: x.at[i].set(row[0].astype(x.dtype)), drawn, new)

        blank = jnp.zeros((_AT_ONCE, layout.size), form.dtype), jnp.zeros(_AT_ONCE, int)
        return lax.fori_loop(0, jnp.minimum(end - first, _AT_ONCE), add, blank)

    return run
