"""`fit_many`, which fits a separate model to each of many series."""

import hashlib
from dataclasses import replace
from operator import itemgetter
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxhmm._warnings import warn
from jaxhmm.data import (
    Data,
    as_panel,
    blocks_of,
    labels_of,
    schema_of,
    select_units,
    unit_as_series,
)
from jaxhmm.execution import (
    Batch,
    BatchResult,
    Placement,
    Progress,
    Settings,
    Source,
    join_results,
    units_in_chunks,
)
from jaxhmm.fitting._fit import split_options, template
from jaxhmm.fitting._form import Form
from jaxhmm.fitting._stays import dwell_distributions, refit_with_longer_stays
from jaxhmm.inference import DEFAULT_MEMORY
from jaxhmm.models import HMM, adapt_data_to_model, checked
from jaxhmm.parameters import parameters
from jaxhmm.results import IMPOSSIBLE, Fit, Fits
from jaxhmm.solvers import (
    FAILED,
    INTERRUPTED,
    DataSummary,
    Layout,
    has_zero_probability,
    lift_zero_probabilities,
)

_DEFAULT_STARTS = 4


def fit_many(
    series: Any,
    states: int | None = None,
    order: int | None = None,
    *,
    start: HMM | Fit | Fits | None = None,
    **options: Any,
) -> Fits:
    """Fit a separate model to each series, all in one batch.

    `series` is a panel, an `(n, T[, d])` array, or a list or dict of series. The keywords are those
    of `fit`; `starts` is 4 for each series by default. `start` may also hold a model for each
    series, as `Fits` does; a series that has no model there gets drawn starts.

    Each fit converges by itself, and a series that cannot be fitted is reported without spoiling
    the others. Ctrl-C returns the fits as they stand.
    """
    form, settings = split_options(options)
    if settings.batch_size is not None:
        raise ValueError("batch_size does not apply to a batch of separate fits; see memory")
    data, errors = as_panel(series)
    if form.classes != 1:
        raise ValueError("a series that is fitted alone has no classes to tell apart; use fit")
    fits = _fit_batch(data, errors, states, order, start, form, settings)

    def refit(stack: HMM, optimize: bool) -> Fits:
        refit_settings = replace(
            settings, starts=1, max_iterations=settings.max_iterations * optimize
        )
        return _fit_batch(data, errors, None, None, stack, Form(), refit_settings)

    if (
        not dwell_distributions(fits.model)
        or set(fits.status) == {"failed"}
        or "interrupted" in fits.status
    ):
        return fits
    return refit_with_longer_stays(fits, refit, data.lengths.max(), settings.tolerance)


def _fit_batch(
    data: Data,
    errors: dict[int, str],
    states: int | None,
    order: int | None,
    start: Any,
    form: Form,
    settings: Settings,
) -> Fits:
    """Fit one batch. `errors` says, by position, why each unreadable series is left out."""
    shared = Placement() if settings.devices is None else Placement.of(settings.devices)
    placement = shared.local
    with placement.active(settings.dtype), Progress(settings.progress) as progress:
        one, stack, rows = _split_start(start, data)
        model = template(Source(data, placement), states, order, form, one, settings.recursion)
        data = adapt_data_to_model(model, data)
        layout, errors = Layout(model), _find_unreadable(model, data) | errors
        chosen = ~np.isin(np.arange(data.n_units), list(errors))
        given = np.broadcast_to(
            layout.point(model), (data.n_units, int(one is not None), layout.size)
        )
        if stack is not None:
            given = np.where(rows[:, None] < 0, np.nan, layout.point(stack)[rows])[:, None]
        has_starts = start is not None and not np.isnan(given[chosen]).any()
        count = settings.starts or (1 if has_starts else _DEFAULT_STARTS)
        if (
            has_starts
            and settings.max_iterations
            and has_zero_probability(layout, given[chosen]).any()
        ):
            given, count = (
                np.concatenate([given, lift_zero_probabilities(layout, given)], 1),
                max(count, 2),
            )
        batch = Batch(layout, schema_of(data), settings, placement, count, given)
        if is_split := _is_same_in_all_processes(data, shared):
            chosen &= np.arange(data.n_units) % jax.process_count() == jax.process_index()
        memory = settings.memory or DEFAULT_MEMORY
        portions = units_in_chunks(data, count, placement, settings.dtype, memory, chosen)
        parts = batch.fitted(list(portions), progress, sort=True)
    if is_split:
        parts = [part for own in shared.collect(parts) for part in own]
    if batch.was_interrupted:
        warn("the batch was interrupted; pass it as start to go on")
    source = Source(data, placement, None, settings.dtype)
    return _assemble_fits(
        layout, join_results([*parts, batch.failed_row()]), errors, source, settings.recursion
    )


def _split_start(start: HMM | Fit | Fits | None, data: Data) -> tuple[Any, HMM | None, np.ndarray]:
    """Split `start` into a single model, a stack of models, and each series' row in the stack.

    The single model sets the structure for all series. The stack is None unless `start` holds a
    model for each series. A series that has no model in the stack has row -1.
    """
    stack, rows = start.model if isinstance(start, Fits) else start, np.arange(data.n_units)
    if (
        not isinstance(stack, HMM)
        or (first := parameters(stack.chain)[-1]).shape == first.raw.shape
    ):
        return start, None, rows
    if isinstance(start, Fits) and labels_of(data)[0] is not None:
        rows = start.labels.get_indexer(data.units)
    elif first.raw.shape != (len(rows), *first.shape):
        raise ValueError(f"start holds {len(first.raw)} models, but there are {len(rows)} series")
    if not (has_model := ~np.isnan(first.raw).reshape(len(first.raw), -1).any(1)).any():
        raise ValueError("start holds no model: every one of its series failed")
    one = jax.tree.map(lambda x: x[has_model.argmax()] if eqx.is_inexact_array(x) else x, stack)
    return one, stack, rows


def _find_unreadable(model: HMM, data: Data) -> dict[int, str]:
    """Return the error of each series that the model refuses, by position. Bisection finds them."""
    errors: dict[int, str] = {}

    def examine(part: Data, first: int) -> None:
        count = part.n_units
        try:
            checked(model, part if count > 1 else unit_as_series(part, 0))
        except ValueError as error:
            if count == 1:
                errors[first] = str(error)
            else:
                examine(select_units(part, early := np.arange(count) < count // 2), first)
                examine(select_units(part, ~early), first + count // 2)

    examine(data, 0)
    return errors


def _is_same_in_all_processes(data: Data, placement: Placement) -> bool:
    """Return whether every process was given the same series, so that they can share the work."""
    if not placement.distributed:
        return False
    arrays = jax.tree.leaves(blocks_of(data))
    digest = [hashlib.sha256(np.ascontiguousarray(a).data).digest() for a in arrays if a.size]
    return all(other == digest for other in placement.collect(digest))


def _assemble_fits(
    layout: Layout, found: BatchResult, errors: dict[int, str], source: Source, recursion: str
) -> Fits:
    """Build `Fits` from the results of a batch, in the order of the series.

    The last row of `found` is a placeholder for every series that was not run.
    """
    (data,) = source.parts()
    rows = np.full(data.n_units, -1)
    rows[found.numbers[:-1]] = np.arange(len(found.numbers) - 1)
    bounds = np.cumsum(found.trace_lengths)[:, None] - found.trace_lengths[:, None] * [1, 0]
    outcome, origins, summary, bounds = jax.tree.map(
        lambda x: x[rows].astype(float) if x.dtype.kind == "f" else x[rows],
        (found.outcome, found.origins, found.summary, bounds),
    )
    failed = np.flatnonzero(outcome.of_winner(outcome.scores.value) == -np.inf)
    outcome.point[failed], outcome.scores.status[failed] = np.nan, FAILED
    outcome.scores.status[(rows < 0) & ~np.isin(np.arange(len(rows)), list(errors))] = INTERRUPTED
    errors = {
        i: errors.get(i)
        or _failure_reason(layout, jax.tree.map(itemgetter(i), summary), rows[i] >= 0)
        for i in failed.tolist()
    }
    details = found.traces, bounds, errors, recursion, source.dtype.name, source
    return Fits(layout.template, data.units, outcome, origins, summary, *details)


def _failure_reason(layout: Layout, summary: DataSummary, was_run: bool) -> str:
    """Return the reason why a series has no fit."""
    if not was_run:
        return "the batch was interrupted before its turn"
    try:
        with np.errstate(over="ignore"):
            summary.checked(layout)
    except ValueError as error:
        return str(error)
    return IMPOSSIBLE
