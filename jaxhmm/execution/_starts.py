"""Drawing the starting points for one data set.

The rows of its small sample are assigned to states in NumPy, for many starts at once, because
compiling that step would take longer than most whole fits. A batch of data sets does the same on
the device.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array, lax

from jaxhmm.execution._compiling import program
from jaxhmm.execution._source import Source, bucket
from jaxhmm.solvers import Assignment, DataSummary, Layout, draw_assignments, start_from_assignment

_AT_ONCE = 32
_LEAST_ROWS = 256


def draw_starts_on_host(
    layout: Layout, summary: DataSummary, source: Source, rng: np.random.Generator, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return `count` starting points, and the index in `ORIGINS` of each.

    One compiled program serves every count, and all data of similar size.
    """
    summary = _padded(summary)

    def draw_group(numbers: np.ndarray) -> tuple[Array, np.ndarray]:
        arguments, origins = _draw_arguments(layout, summary, source, rng, numbers)
        return _points(layout)(*arguments), origins

    groups = map(draw_group, np.split(np.arange(count), range(_AT_ONCE, count, _AT_ONCE)))
    return jax.tree.map(lambda *x: np.concatenate(x)[:count], *groups)


def prepare_starts(layout: Layout, summary: DataSummary, source: Source) -> None:
    """Compile the program of `draw_starts_on_host`, as a job for `compiling_ahead`."""
    rng = np.random.default_rng(0)
    _points(layout).prepare(
        *_draw_arguments(layout, _padded(summary), source, rng, np.arange(1))[0]
    )


def _padded(summary: DataSummary) -> DataSummary:
    """Pad the sample to a power of two rows, so that data of similar size share a program."""
    rows = np.arange(max(bucket(len(summary.sample.y), True), _LEAST_ROWS))
    return summary._replace(sample=summary.sample.resized(rows))


def _draw_arguments(
    layout: Layout,
    summary: DataSummary,
    source: Source,
    rng: np.random.Generator,
    numbers: np.ndarray,
) -> tuple[tuple, np.ndarray]:
    """Draw the starts with these numbers. Return the arguments of `_points`, and the origins."""

    def uniform(size: int) -> np.ndarray:
        return rng.uniform(1e-6, 1 - 1e-6, (len(numbers), size))

    found = draw_assignments(layout, summary, numbers, uniform)
    filled = jax.tree.map(lambda x: np.resize(x, (_AT_ONCE, *x.shape[1:])), found)
    arrays = source.cast((summary, layout.template_point, filled))
    return (*arrays, np.int32(len(numbers))), found.origin


@program
def _points(layout: Layout) -> Callable:
    """Build the program that turns the first `count` assignments into starting points."""

    def run(summary: DataSummary, form: Array, found: Assignment, count: Array) -> Array:
        def add(i: Array, points: Array) -> Array:
            point = start_from_assignment(
                layout, summary, form, jax.tree.map(lambda x: x[i], found)
            )
            return lax.dynamic_update_index_in_dim(points, point, i, 0)

        return lax.fori_loop(0, count, add, np.zeros((_AT_ONCE, layout.size), form.dtype))

    return run
