"""Forecasts and streams that follow a fit's data, as compiled programs that are cached on disk."""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxhmm.data import Block, Data, Schema, blocks_of, is_panel, schema_of
from jaxhmm.execution import bucket_rows, in_precision, program
from jaxhmm.inference import Plan
from jaxhmm.models import HMM, Stream, forecast_arrays, stream_after
from jaxhmm.solvers import Layout

_BRIEF_WORK = 2**15
"""Up to this many rows times transitions, even an unoptimized filter takes about a millisecond."""


def compiled_forecast(
    model: HMM,
    own_values: PyTree,
    data: Data,
    x: np.ndarray,
    plug_in: bool,
    simulated: bool,
    plan: Plan,
) -> PyTree:
    """Return the result of `forecast_arrays` in NumPy. Similar lengths share a program."""
    layout, blocks = Layout(model), blocks_of(data)
    if not simulated:  # Padding would change which paths are drawn.
        blocks = tuple(b.padded(len(b.y), bucket_rows(*b.y.shape[:2])) for b in blocks)
    blocks = tuple(in_precision(block, np.float64) for block in blocks)
    work = sum(block.y[..., 0].size for block in blocks) * layout.moves
    description = layout, schema_of(data), is_panel(data), bool(plug_in), simulated, plan
    run = _forecast(*description, brief=work <= _BRIEF_WORK and not simulated)
    points = None if own_values is None else layout.point(eqx.combine(own_values, model))
    return jax.device_get(run(layout.template_point, points, blocks, x))


@program
def _forecast(
    layout: Layout, schema: Schema, is_panel: bool, plug_in: bool, simulated: bool, plan: Plan
) -> Callable:
    def run(point: Array, points: Array | None, blocks: tuple[Block, ...], x: Array) -> PyTree:
        own = None if points is None else eqx.filter(layout.model(points), eqx.is_inexact_array)
        data = Data(blocks, schema, max(block.y.shape[1] for block in blocks), is_panel)
        return forecast_arrays(layout.model(point), own, data, x, plug_in, simulated, plan)

    return run


def compiled_stream(model: HMM, series: Data, plan: Plan) -> Stream:
    """Return the result of `stream_after`, a filter that has seen `series`, in NumPy."""
    layout = Layout(model)
    arrays = _stream(layout, schema_of(series), plan)(layout.template_point, *blocks_of(series))
    blank, rest = eqx.partition(model.stream(), eqx.is_array)
    return eqx.combine(jax.tree.unflatten(jax.tree.structure(blank), jax.device_get(arrays)), rest)


@program
def _stream(layout: Layout, schema: Schema, plan: Plan) -> Callable:
    def run(point: Array, block: Block) -> list[Array]:
        series = Data((block,), schema, block.y.shape[1], False)
        stream = stream_after(layout.model(point), series, plan)
        return jax.tree.leaves(eqx.filter(stream, eqx.is_array))

    return run
