"""The device's side of a batch of fits: a *pool* of runs, with several for each data set.

The runs advance in *bursts* of a few passes. Before each burst, those that are still active are
packed into tiles again, so that no lane waits long for a slower one. Under a mesh, each device
packs its own runs.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import Float, Int

from jaxhmm.data import Block, Schema
from jaxhmm.execution._batch_chunks import batch_tile_width, vmap_in_tiles
from jaxhmm.execution._compiling import program
from jaxhmm.execution._devices import REPLICATED, SHARDED, sharded
from jaxhmm.execution._totals import vmap_lanes
from jaxhmm.solvers import (
    FAILED,
    GIVEN,
    RUNNING,
    UNPROVED,
    Domain,
    Layout,
    Limits,
    Outcome,
    Run,
    Solver,
    choose_winner,
    draw_starts,
    drive,
    sort_states,
    summarise,
)

Blocks = tuple[Block, ...]
LONGEST_BURST = 32


class Burst(NamedTuple):
    """What a burst reports to the host."""

    filled: Int[Array, " device"]
    """For each device, how many of its leading rows in `runs` and `values` are in use."""
    runs: Int[Array, " run"]
    """The runs that took part, numbered within their device."""
    values: Float[Array, "run step"]
    """The best value of each of those runs after each pass."""
    active: Int[Array, " device"]
    """For each device, how many runs are still active."""
    unproved: Int[Array, " device"]
    """For each device, how many runs wait for the log-space fallback."""


def _flat(tree: Run) -> Run:
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), tree)


@program
def begin(solver: Solver, schema: Schema, mesh: Mesh | None, starts: int, draws: int) -> Callable:
    """Build the program that makes `starts` runs for each data set.

    The runs begin at the given points, and then at points drawn from the data. `draws` points are
    drawn, and the spare ones replace given points that are NaN.
    """
    layout = solver.layout

    def of_data_set(form: Array, key: Array, blocks: Blocks, given: Array) -> tuple:
        summary = summarise(layout, schema, blocks, form.dtype)
        points, origins = given, jnp.full(len(given), GIVEN)
        if draws:
            key = jax.random.wrap_key_data(key, impl="threefry2x32")
            form = jnp.where(jnp.isnan(given[0]), form, given[0]) if len(given) else form
            drawn, kinds = draw_starts(layout, summary, form, key, draws)
            points, origins = jnp.concatenate([points, drawn]), jnp.concatenate([origins, kinds])
            kept = jnp.argsort(jnp.isnan(points).any(1), stable=True)[:starts]
            points, origins = points[kept], origins[kept]
        runs = jax.vmap(solver.init, (0, None))(points, Domain.of(layout, summary))
        status = jnp.where(summary.is_usable(layout), runs.status, FAILED)
        return runs._replace(status=status), origins.astype(jnp.int8), summary.without_sample()

    def run(form: Array, key: Array, blocks: Blocks, given: Array) -> tuple:
        width = batch_tile_width(layout, solver.plan, blocks)
        runs, *others = vmap_in_tiles(partial(of_data_set, form, key), width, blocks, given)
        return _flat(runs), *others

    return sharded(run, mesh, (REPLICATED, REPLICATED, SHARDED, SHARDED), SHARDED)


@partial(program, donate=(0,), has_solver_loop=True)
def burst(solver: Solver, schema: Schema, mesh: Mesh | None) -> Callable:
    """Build the program that advances every active run by `passes` passes.

    Once the active runs fit in one tile, it makes up to `LONGEST_BURST` passes instead.
    """

    def run(runs: Run, blocks: Blocks, limits: Limits, passes: Array) -> tuple[Run, Burst]:
        size, starts = len(runs.status), len(runs.status) // len(blocks[0].y)
        width = batch_tile_width(solver.layout, solver.plan, blocks, starts)
        own = solver._replace(plan=solver.plan._replace(copies=width))
        if solver.plan.guarded:
            runs = runs._replace(status=jnp.where(runs.status == UNPROVED, RUNNING, runs.status))
        active = runs.is_active(limits)
        count, (order,) = active.sum(), jnp.nonzero(active, size=size + width, fill_value=size)
        passes = jnp.where(count > width, passes, LONGEST_BURST)

        def iterate(run: Run, blocks: Blocks) -> Run:
            return own.iterate(run, limits, [(schema, block) for block in blocks])

        def tile(i: Array, carry: tuple[Run, Array]) -> tuple[Run, Array]:
            runs, values = carry
            places = lax.dynamic_slice_in_dim(order, i * width, width)
            # A spare lane repeats the tile's first run, and is not written back.
            rows = jnp.where(places < size, places, places[0])
            data = jax.tree.map(lambda x: x[rows // starts], blocks)
            before = jax.tree.map(lambda x: x[rows], runs)
            advance = vmap_lanes(iterate)
            after, found = drive(lambda r: advance(r, data), before, limits, passes, LONGEST_BURST)
            runs = jax.tree.map(lambda x, new: x.at[places].set(new, mode="drop"), runs, after)
            return runs, lax.dynamic_update_slice_in_dim(values, found, i * width, 0)

        blank = jnp.empty((size + width, LONGEST_BURST), runs.recent.dtype)
        runs, values = lax.fori_loop(0, -(-count // width), tile, (runs, blank))
        left, unproved = runs.is_active(limits).sum(), (runs.status == UNPROVED).sum()
        return runs, Burst(count[None], order, values, left[None], unproved[None])

    return sharded(run, mesh, (SHARDED, SHARDED, REPLICATED, REPLICATED), SHARDED)


@program
def winners(solver: Solver, schema: Schema, mesh: Mesh | None) -> Callable:
    """Build the program that chooses the winning run of each data set."""
    layout = solver.layout

    def of_data_set(runs: Run, blocks: Blocks) -> Outcome:
        return choose_winner(layout, summarise(layout, schema, blocks, runs.recent.dtype), runs)

    def run(runs: Run, blocks: Blocks) -> Outcome:
        data_sets = len(blocks[0].y)
        runs = jax.tree.map(lambda x: x.reshape(data_sets, len(x) // data_sets, *x.shape[1:]), runs)
        return vmap_in_tiles(
            of_data_set, batch_tile_width(layout, solver.plan, blocks), runs, blocks
        )

    return sharded(run, mesh, SHARDED, SHARDED)


@program
def sorting(layout: Layout) -> Callable:
    """Build the program that sorts the states of each data set's winner."""
    return jax.vmap(partial(sort_states, layout))
