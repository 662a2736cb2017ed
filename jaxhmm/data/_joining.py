"""Join later data to earlier data, so that each unit carries on from its earlier rows."""

import contextlib
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxhmm._warnings import warn
from jaxhmm.data._calendar import SPARSE, calendar
from jaxhmm.data._data import Data, data_from_rows, is_panel, labels_of, rows_of
from jaxhmm.data._known import widen_state_mask
from jaxhmm.data._rows import Rows
from jaxhmm.data._schema import ELAPSED, Column, describe_occasion
from jaxhmm.data._time_codes import decode_dates
from jaxhmm.data._times import times_of_index

_LONG_WAIT = 7
"""With irregular times, a wait is a gap if it exceeds this many median intervals.

It must also exceed twice the longest interval.
"""


class Links(NamedTuple):
    """How each unit of the later data carries on from the earlier data."""

    source: np.ndarray
    """The unit's position in the earlier data, or -1 if it does not carry on from any."""
    skipped: np.ndarray
    """The number of occasions between its last earlier row and its first later row."""
    elapsed: np.ndarray
    """The time between those two rows, or NaN if it is unknown."""


def link_units(earlier: Data, later: Data, force: bool) -> Links:
    """Find the earlier unit, if any, from which each later unit carries on.

    A unit carries on if its times come after its earlier ones. With `force`, it does so whatever
    its times are.
    """
    source = match_units(earlier, later, force)
    follows, skipped, elapsed = np.zeros(len(source), bool), 0 * source, np.nan * source
    before, after = labels_of(earlier)[1], labels_of(later)[1]
    if before is not None and after is not None and (source >= 0).any():
        with contextlib.suppress(TypeError, ValueError):  # Times that cannot be compared.
            follows, skipped, elapsed = _compare_times(rows_of(earlier), rows_of(later), source)
    return Links(np.where(follows | force, source, -1), skipped, elapsed)


def match_units(earlier: Data, later: Data, force: bool) -> np.ndarray:
    """Return the position of each later unit in the earlier data, or -1 if it is not there.

    Units are matched by label, or else by position if their numbers are equal. With `force`, every
    unit of a later panel matches an earlier single series, and panels that can be matched in
    neither way raise an error.
    """
    if not is_panel(earlier):
        return np.full(later.n_units, 0 if force or not is_panel(later) else -1)
    if labels_of(earlier)[0] is not None and labels_of(later)[0] is not None and is_panel(later):
        source = earlier.units.get_indexer(later.units)
        as_text = earlier.units.astype(str)  # A file's ids are text.
        return source if source.max() >= 0 else as_text.get_indexer(later.units.astype(str))
    if earlier.n_units == later.n_units:
        return np.arange(later.n_units)
    if force:
        raise ValueError(
            f'begin="continue" cannot tell which of the {earlier.n_units:,} '
            "fitted units these are; "
            "label the units of both, as Data.from_frame does"
        )
    return np.full(later.n_units, -1)


def _compare_times(old: Rows, new: Rows, source: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return whether each later unit follows its `source` in time, and the gap between them.

    The gap is returned as `Links.skipped` and `Links.elapsed`.
    """
    times = old.times.append(new.times)
    times = pd.Index(told if (told := times_of_index(times)) is not None else times).rename(
        old.times.name
    )
    if isinstance(old.times, pd.CategoricalIndex) != isinstance(times, pd.CategoricalIndex):
        raise TypeError("labels of different orders")
    if times.inferred_type == "string":
        raise TypeError("text has no order in time")
    code = None if old.schema.time_step else decode_dates(times)
    clock = times if code is None else code.dates
    last, first = (old.starts + old.lengths - 1)[source], len(old.y) + new.starts
    follows = (source >= 0) & np.asarray(clock[first] > clock[last])
    skipped, elapsed = 0 * source, np.nan * source
    if not follows.any() or isinstance(times, pd.CategoricalIndex):
        return follows, skipped, elapsed
    wait = clock[first] - clock[last]
    unit = pd.Timedelta(1, "D") if code else 1
    elapsed = np.where(follows, wait / unit, np.nan)

    step = old.schema.time_step or (code and old.schema.spacing != SPARSE and old.schema.spacing)
    pairs = np.c_[last, first][follows].ravel()
    if step:  # Count the occasions between the two rows on the grid of the earlier data.
        owner = np.arange(len(pairs)) // 2
        try:
            skipped[follows] = (
                calendar(times[pairs], owner, step, partial(describe_occasion, None)).lengths - 2
            )
        except ValueError as error:
            warn(f"these data are off the fit's grid, so they do not carry on from it: {error}")
            raise
        return follows, skipped, elapsed
    # There is no grid, so judge each wait against the intervals between a unit's own rows.
    moves = np.asarray((clock[1:] - clock[:-1]) / unit)[
        np.diff(np.r_[old.owner, -1 - new.owner]) == 0
    ]
    if len(moves) and (usual := moves.mean()) > 0:
        is_even = np.allclose(moves, usual) and (code is None or usual > 1)
        least = usual if is_even else max(2 * moves.max(), _LONG_WAIT * np.median(moves))
        skipped = np.where(elapsed > least, np.round(elapsed / usual) - 1, 0).astype(int)
    return follows, skipped, elapsed


def prepend_earlier_rows(
    earlier: Data,
    later: Data,
    found: Links,
    responses: dict[int, int],
    step_covariates: set[str] | None,
) -> tuple[Data, np.ndarray]:
    """Put each unit's earlier rows in front of its later rows.

    Return the joined data, coded like the later data, and the number of rows put in front of each
    unit. Those include a blank row for each skipped occasion.

    `found` is the result of `link_units`. `responses` maps the column of each later response to its
    earlier column. `step_covariates` names the covariates that the chain needs at every step. It is
    None for a continuous-time chain, which takes no steps and so gets no blank rows.
    """
    old, new, carries = rows_of(earlier), rows_of(later), found.source >= 0
    own = np.where(carries, old.lengths[found.source], 0)
    lead = own + (0 if step_covariates is None else found.skipped * carries)
    old, new = _recode_to_match(old, new, responses)
    owner = np.repeat(np.arange(len(lead)), lead + new.lengths)
    rows = new._replace(owner=owner)
    position, is_new = rows.positions, rows.positions >= lead[owner]
    kept = old.starts[found.source][owner] + np.minimum(position, own[owner] - 1)
    places = np.where(is_new, len(old.y) + new.starts[owner] + position - lead[owner], kept)
    is_gap = (~is_new & (position >= own[owner]))[:, None]

    x, allowed = np.concatenate([old.x, new.x])[places], None
    if masks := [part.allowed.shape[1] for part in (old, new) if part.allowed is not None]:
        blanks = [
            np.ones((len(p.y), 1), bool) if p.allowed is None else p.allowed for p in (old, new)
        ]
        allowed = np.concatenate([widen_state_mask(m, max(masks)) for m in blanks])[places] | is_gap
    for j, column in enumerate(new.schema.covariates):
        first = (rows.starts + lead)[carries]
        if (
            column.lag
            and column.lag[1] == 1
            and (abs(x[first, j] - old.y[kept[first], column.lag[0]]) > 0).any()
        ):
            warn(
                "the first rows of these data only served as lags, so they count as missing; begin "
                "the data with the fit's last rows, one for each lag"
            )
        if column.implied and column.name == ELAPSED:
            x[first, j] = np.nan_to_num(found.elapsed[carries], nan=1)
        if (
            column.name in (step_covariates or ())
            and ((x[first, j] != x[first - 1, j]) & is_gap[first - 1, 0]).any()
        ):
            warn(
                f"covariate {column.name!r} is carried forward over the occasions between "
                "the fit's data and these"
            )
    y = np.where(is_gap, np.nan, np.concatenate([old.y, new.y])[places])
    shift = (old.offsets[found.source] + lead - new.offsets)[carries].max()
    offsets = np.where(carries, old.offsets[found.source], np.maximum(new.offsets + shift, 0))
    times = old.times.to_flat_index().append(new.times.to_flat_index())[places]
    rows = rows._replace(y=y, x=x, allowed=allowed, times=times, offsets=offsets)
    if step_covariates is None and ELAPSED not in [column.name for column in new.schema.covariates]:
        elapsed = np.where(is_new, new.schema.time_step or 1.0, _elapsed(rows_of(earlier))[kept])
        elapsed[(rows.starts + lead)[carries]] = np.nan_to_num(found.elapsed[carries], nan=1)
        rows = rows.with_covariates([Column(ELAPSED, implied=True)], [elapsed])
    return data_from_rows(rows, is_panel(later)), lead


def _elapsed(rows: Rows) -> np.ndarray:
    """Return the time since the previous row: the covariate `ELAPSED`, or else the time step."""
    names = [column.name for column in rows.schema.covariates]
    if ELAPSED in names:
        return rows.x[:, names.index(ELAPSED)]
    return np.full(len(rows.y), rows.schema.time_step or 1.0)


def _recode_to_match(old: Rows, new: Rows, responses: dict[int, int]) -> tuple[Rows, Rows]:
    """Recode the earlier rows to the columns of the later rows, and return both.

    A categorical column of the later rows gains any levels that only the earlier rows have.
    """

    def recoded(
        values: np.ndarray, sources: tuple[Column, ...], targets: tuple[Column, ...], pairs: dict
    ) -> tuple[np.ndarray, tuple[Column, ...]]:
        result, columns = np.full((len(values), len(targets)), np.nan), list(targets)
        for j, i in pairs.items():
            result[:, j], source, target = values[:, i], sources[i], targets[j]
            if source.levels != target.levels:
                codes, distinct = pd.factorize(values[:, i])
                labels = [source.levels[int(v)] if source.levels else v for v in distinct.tolist()]
                if target.levels is not None:
                    levels = tuple(dict.fromkeys([*target.levels, *labels]))
                    columns[j], labels = (
                        replace(target, levels=levels),
                        list(map(levels.index, labels)),
                    )
                elif any(isinstance(label, str) for label in labels):
                    labels = distinct.tolist()  # The later numbers are positions among the labels.
                result[:, j] = np.append(labels, np.nan)[codes]
        return result, tuple(columns)

    names = [column.name for column in old.schema.covariates]
    same = {j: names.index(c.name) for j, c in enumerate(new.schema.covariates) if c.name in names}
    y, y_columns = recoded(old.y, old.schema.responses, new.schema.responses, responses)
    x, x_columns = recoded(old.x, old.schema.covariates, new.schema.covariates, same)
    for j in (j for j, column in enumerate(x_columns) if column.name == ELAPSED):
        x[:, j] = _elapsed(old)
    schema = replace(new.schema, responses=y_columns, covariates=x_columns)
    return old._replace(y=y, x=x), new._replace(schema=schema)
