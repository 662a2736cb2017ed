"""The `Data` class, which all models and fits read, and the functions that access its internals."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxhmm._tracing import Values
from jaxhmm._warnings import warn
from jaxhmm.data import _arrays, _frames, _times, _wide
from jaxhmm.data._blocks import Block, positions
from jaxhmm.data._calendar import AS_ROWS
from jaxhmm.data._foreign import as_pandas
from jaxhmm.data._known import allowed_states
from jaxhmm.data._labels import align_to_labels, encode, is_default_index
from jaxhmm.data._rows import Rows
from jaxhmm.data._schema import Column, Schema, describe_occasion


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """One series, or a panel of series, with any covariates, weights and known states.

    Build it with `series`, `panel`, `from_frame` or `from_wide`.

    It is a pytree, so it can be passed through `jit`. The labels of units and times are dropped on
    the way, so that new labels do not cause a recompilation.
    """

    _blocks: tuple[Block, ...]
    _schema: Schema
    _rows: int
    """The length to which results for all units are padded."""
    _is_panel: bool
    _units: pd.Index | None = None
    _times: pd.Index | None = None
    """The time of every occasion, with the units laid end to end."""
    _notes: tuple[str, ...] = ()
    """Sentences that tell the user what was decided in reading the data."""
    _passed: set = field(default_factory=set, init=False)
    """The keys of the checks that these data have passed, so that none is repeated."""

    @classmethod
    def series(
        cls, y: Any, covariates: Any = None, *, known_states: Any = None, step: Any = None
    ) -> "Data":
        """Build one series from `y`, of shape `(T,)` or `(T, d)`, with NaN for missing values.

        `covariates` is `{name: (T,)}` or a `(T, p)` array, whose columns are called x0, x1, ...
        `known_states` is `(T,)` state numbers (NaN or -1 for unknown) or labels, or a `(T, k)`
        boolean mask. If `y` is a pandas Series or DataFrame, it keeps its index, and other pandas
        arguments are aligned with that index. An index of dates, or one with a name such as "year",
        is read like the time column of `from_frame`. `step` is as in `from_frame`.
        """
        y, covariates, known_states = map(as_pandas, (y, covariates, known_states))
        index = y.index if isinstance(y, pd.Series | pd.DataFrame) else None
        if isinstance(covariates, pd.DataFrame):
            covariates = dict(covariates.items())
        if isinstance(covariates, Mapping):
            covariates = {
                name: [align_to_labels(x, index, f"covariate {name!r}", strict=True)]
                for name, x in covariates.items()
            }
        elif covariates is not None:
            covariates = [align_to_labels(covariates, index, "covariates", strict=True)]
        labelled = y.to_frame("y" if y.name is None else y.name) if isinstance(y, pd.Series) else y
        if isinstance(labelled, pd.DataFrame) and not labelled.empty:
            coded = [encode(v, str(name), response=True) for name, v in labelled.items()]
            y = np.column_stack([values for values, _ in coded])
        y = _arrays.as_floats(y, "y")
        if y.ndim not in (1, 2):
            raise ValueError(f"a series has shape (T,) or (T, d), not {y.shape}; see Data.panel")
        known, labels = align_to_labels(known_states, index, "known_states", strict=True), None
        if isinstance(known, pd.Series):
            known, labels = allowed_states(known)
        if known is not None:
            known = (jax.numpy if _arrays.is_traced(known) else np).asarray(known)[None]
        blocks, schema, rows = _arrays.from_arrays(y[None], None, None, covariates, known)
        schema = replace(schema, state_labels=labels or schema.state_labels)
        if index is None:
            return cls(blocks, schema, rows, False)._checked()
        schema = replace(schema, responses=tuple(column for _, column in coded), named=True)
        data = cls(blocks, schema, rows, False, None, index)._checked()
        if (timed := in_time_order(data, step)) is data and step != AS_ROWS:
            _check_index(labelled)
        return timed

    @classmethod
    def panel(
        cls,
        y: Any,
        lengths: Any = None,
        weights: Any = None,
        covariates: Any = None,
        *,
        known_states: Any = None,
        weight_kind: str | None = None,
    ) -> "Data":
        """Build a panel of independent units, each of which is one series.

        `y` is an `(n, T)` or `(n, T, d)` array, a memory map of either, or a list of series. Rows
        beyond a unit's entry in `lengths` are padding. `weight_kind` is as in `from_frame`.
        `covariates` and `known_states` are as in `series`, with a leading axis of units; a named
        covariate may also be `(n,)`, as the columns of a DataFrame are. The index of a DataFrame,
        or the keys of a dict of series, label the units, and other pandas objects and dicts are
        aligned with those labels.
        """
        y, covariates, units = as_pandas(y), as_pandas(covariates), None
        waves = y.columns if isinstance(y, pd.DataFrame) else None
        if isinstance(y, Mapping):
            y, units = list(y.values()), pd.Index(list(y), tupleize_cols=False)
        elif isinstance(y, pd.DataFrame):
            units = y.index

        def aligned(values: Any, what: str) -> Any:
            if isinstance(values, Mapping) and units is not None:
                return align_to_labels(pd.Series(values), units, what, strict=True).tolist()
            if isinstance(values, pd.DataFrame) and waves is not None and set(values) == set(waves):
                values = values[waves]
            return align_to_labels(values, units, what)

        if isinstance(covariates, Mapping):
            covariates = {name: aligned(x, f"covariate {name!r}") for name, x in covariates.items()}
        blocks, schema, rows = _arrays.from_arrays(
            y, aligned(lengths, "lengths"), aligned(weights, "weights"),
            align_to_labels(covariates, units, "covariates", strict=True),
            aligned(known_states, "known_states"), weight_kind,
        )  # fmt: skip
        listed = y if isinstance(y, list | tuple) else [y[:0]]
        if listed is y and all(isinstance(one, pd.DataFrame) for one in y):
            columns = tuple(Column(str(name)) for name in y[0].columns)
            schema = replace(schema, responses=columns, named=True)
        if units is not None and (is_default_index(units) or not units.is_unique):
            units = None
        if units is not None:
            units = units.to_flat_index().rename(units.name or "unit")
        data = cls(blocks, schema, rows, True, units)._checked()
        if listed is y and lengths is None and all(map(_is_dated, y)):
            dated = replace(data, _times=y[0].index.append([one.index for one in y[1:]]))
            if (timed := in_time_order(dated)) is not dated:
                return replace(timed, _times=None) if timed._times.equals(dated._times) else timed  # type: ignore[union-attr]
        return data

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        response: Any,
        unit: Any = None,
        time: Any = None,
        weight: Any = None,
        covariates: Sequence[Any] = (),
        *,
        known_states: Any = None,
        lags: int = 0,
        time_step: int | None = None,
        fill_gaps: bool = False,
        step: Any = None,
        weight_kind: str | None = None,
        log_returns: bool = False,
    ) -> "Data":
        """Build data from a long table, which has a row for each unit and time, in any order.

        Args:
            frame: A pandas, Polars or Arrow table.
            response, covariates: Names of columns. A covariate may be blank where it is not used.
            unit, time: The name of a column, or several names, such as `["Date", "Time"]`.
            weight: A column with one weight for each unit.
            known_states: A column of state numbers or labels, or sets such as "0|2".
            lags: Adds covariates `<response>_lag1` and so on, and conditions on the first rows.
            time_step: The step of whole-number times. Giving it also stops numbers such as 202401
                from being read as dates.
            fill_gaps: Carries covariates forward over occasions that have no response.
            step: The step of any times, such as "1h" or "3 months", or "rows" if they only order
                the rows. By default it is inferred from the times. An occasion that has no row
                counts as missing.
            weight_kind: "frequency" or "survey". By default whole numbers are frequencies.
            log_returns: Replaces prices by 100 x the change in their logarithms.
        """
        if step is not None and time_step is not None:
            raise ValueError("give step or time_step, not both")
        frame = as_pandas(frame)
        if not isinstance(frame, pd.DataFrame):
            raise ValueError(f"from_frame takes a table, not {type(frame).__name__}")
        roles = _frames.Roles.of(frame, response, unit, time, weight, covariates, known_states)
        step = time_step if step is None else step
        rows = _frames.from_frame(frame, roles, lags, step, fill_gaps, weight_kind, log_returns)
        if not len(rows.y):
            raise ValueError("the data are empty: a return needs two prices")
        if not roles.time:
            _wide.check_not_wide(
                frame.columns, roles.response, rows.lengths.max() == 1 if roles.unit else None
            )
        return data_from_rows(rows, bool(roles.unit))._checked()

    @classmethod
    def from_wide(
        cls,
        frame: Any,
        response: Any,
        unit: Any = None,
        covariates: Any = (),
        weight: Any = None,
        *,
        times: Sequence[Any] | None = None,
        **options: Any,
    ) -> "Data":
        """Build a panel from a wide table, which has a row per unit and a column per wave.

        `response` lists the waves' columns in order, or is `{name: columns}` for several responses,
        or a stem such as "y" for y1, y2 and so on. `covariates` names columns that are fixed in
        each unit, or stems; or is `{name: column or columns}`. `times` labels the waves; by default
        they have the numbers in the columns' names. Other keywords are those of `from_frame`.
        """
        long, roles = _wide.wide_to_long(
            as_pandas(frame), response, unit, covariates, weight, times
        )
        return cls.from_frame(long, **roles, **options)

    @property
    def n_units(self) -> int:
        return sum(block.y.shape[0] for block in self._blocks)

    @property
    def lengths(self) -> np.ndarray:
        return by_unit(self, [block.lengths for block in self._blocks])

    @property
    def weights(self) -> np.ndarray:
        return by_unit(self, [block.weights for block in self._blocks]).astype(float)

    @property
    def responses(self) -> list[str]:
        return [column.name for column in self._schema.responses]

    @property
    def covariates(self) -> list[str]:
        return [column.name for column in self._schema.covariates if not column.implied]

    @property
    def units(self) -> pd.Index:
        return pd.RangeIndex(self.n_units, name="unit") if self._units is None else self._units

    @property
    def index(self) -> pd.Index:
        """The label of every occasion: its time, or in a panel its unit and time."""
        lengths, times = self.lengths, self._times
        if times is None:
            starts = np.repeat(np.cumsum(lengths) - lengths, lengths)
            times = pd.Index(np.arange(len(starts)) - starts, name="time")
        if not self._is_panel:
            return times
        return pd.MultiIndex.from_arrays([self.units.repeat(lengths), times.to_flat_index()])

    def to_frame(self) -> pd.DataFrame:
        """Return the responses and covariates as a table with a row for each occasion."""
        values = by_occasion(self, [np.concatenate([b.y, b.x], -1) for b in self._blocks])
        columns = (*self._schema.responses, *self._schema.covariates)
        pairs = zip(columns, values.T, strict=True)
        return pd.DataFrame(
            {c.name: decoded_column(v, c) for c, v in pairs if not c.implied}, self.index
        )

    def __repr__(self) -> str:
        return (
            f"Data({self.n_units} x up to {self._rows}, responses={self.responses}, "
            f"covariates={self.covariates})"
        )

    def _checked(self) -> "Data":
        """Return `self`, or raise an error if a response or covariate is infinite."""
        if _arrays.is_traced(self._blocks):
            return self
        for block in chunks_of(self):
            for values, columns in zip(
                (block.y, block.x), (self._schema.responses, self._schema.covariates), strict=False
            ):
                for unit, row, j in np.argwhere(np.isinf(values) & block.observed()[..., None])[:1]:
                    raise ValueError(
                        f"column {columns[j].name!r} is infinite for "
                        f"{describe_row(self, block, unit, row)}"
                    )
        return self


def _is_dated(series: Any) -> bool:
    return isinstance(series, pd.Series | pd.DataFrame) and _times.holds_dates(series.index)


def _check_index(table: pd.DataFrame) -> None:
    """Warn if an index that was not read as the time suggests that the rows are not one series.

    The table may be wide, its index may be that of a panel, or its index may be a count that skips
    values or runs backwards.
    """
    index = table.index
    _wide.check_not_wide(table.columns, list(table), None)
    if _times.panel_levels(index) and index.droplevel(-1).nunique() > 1:
        warn(
            "the index has several levels, but the rows are taken as one series; "
            "see Data.from_frame"
        )
    elif index.name is None and index.dtype.kind in "iu" and not isinstance(index, pd.RangeIndex):
        moves, are_years = np.diff(index), 1000 < index.min() <= index.max() < 2200
        if (are_years or (moves > 0).all()) and np.ptp(index) < 2 * len(index):
            remedy = 'pass step=1 to Data.series if it is, and step="rows" if not'
            _times.check_row_order(
                pd.DataFrame({"time": index}), 0 * index.to_numpy(), remedy, "the index"
            )


def rows_of(data: Data) -> Rows:
    """Convert `Data` to `Rows`, a long table without padding. The inverse is `data_from_rows`."""
    y, x, allowed, lengths, weights, offsets, _ = zip(*data._blocks, strict=True)
    owner = np.repeat(np.arange(data.n_units), by_unit(data, lengths))
    times = data.index.get_level_values(-1) if data._times is None else data._times
    return Rows(
        by_occasion(data, y), by_occasion(data, x),
        None if allowed[0] is None else by_occasion(data, allowed),
        owner, times, data.units, by_unit(data, weights), by_unit(data, offsets),
        data._schema, data._notes,
    )  # fmt: skip


def data_from_rows(rows: Rows, panel: bool) -> Data:
    """Build `Data` from `Rows` that are sorted by unit and then by time."""
    max_length = int(rows.lengths.max())
    return Data(rows.blocks(), rows.schema, max_length, panel, rows.units, rows.times, rows.notes)


def in_time_order(data: Data, step: Any = None) -> Data:
    """Sort the rows by their time labels, and add a blank row for each skipped occasion.

    If the labels are not times, `data` itself is returned, which callers test with `is`.
    """
    index = data._times
    if (
        index is None
        or _arrays.is_traced(data._blocks)
        or (step is None and is_default_index(index))
    ):
        return data
    rows = _frames.order_by_index(rows_of(data), index, step)
    return (
        data if rows is None else replace(data_from_rows(rows, data._is_panel), _units=data._units)
    )


def decoded_column(values: np.ndarray, column: Column) -> np.ndarray | pd.Categorical:
    """Replace the codes of a categorical column by their labels. Numbers are left as they are."""
    if column.levels is None:
        return values
    return pd.Categorical.from_codes(np.nan_to_num(values, nan=-1).astype(int), list(column.levels))


def as_data(data: Any) -> Data:
    """Convert the user's input to `Data`.

    A pandas object whose index holds units and times becomes a panel, and anything else one series.
    """
    if isinstance(data, Data):
        return data
    if isinstance(data, pd.Series | pd.DataFrame) and (levels := _times.panel_levels(data.index)):
        table = data.to_frame(data.name or "y") if isinstance(data, pd.Series) else data
        last = data.index.nlevels - 1
        spare = ["time" if i == levels[1] else f"unit{i or ''}" for i in range(last + 1)]
        names = [
            own if name is None else name for name, own in zip(data.index.names, spare, strict=True)
        ]
        with contextlib.suppress(
            ValueError
        ):  # On failure, `Data.series` warns and reads one series.
            unit, time = [names[i] for i in levels[0]], names[levels[1]]
            return Data.from_frame(table.rename_axis(names), list(table), unit, time)
    return Data.series(data)


jax.tree_util.register_pytree_node(
    Data,
    lambda data: ((data._blocks,), (data._schema, data._rows, data._is_panel)),
    lambda static, children: Data(children[0], *static),
)


def blocks_of(data: Data) -> tuple[Block, ...]:
    return data._blocks


def schema_of(data: Data) -> Schema:
    return data._schema


def is_panel(data: Data) -> bool:
    return data._is_panel


def longest(data: Data) -> int:
    """Return the length to which results for all units are padded."""
    return data._rows


def labels_of(data: Data) -> tuple[pd.Index | None, pd.Index | None]:
    """Return the labels of the units and the time of every occasion. Either may be None."""
    return data._units, data._times


def passed_checks(data: Data) -> set:
    """Return the keys of the checks that the data have passed. Callers add to this set."""
    return data._passed


def with_blocks(data: Data, blocks: Sequence[Block], schema: Schema | None = None) -> Data:
    """Return data with the same units and times, but other blocks and perhaps another schema."""
    return replace(data, _blocks=tuple(blocks), _schema=schema or data._schema)


def notes_of(data: Data) -> tuple[str, ...]:
    """Return sentences that tell the user what was decided in reading the data."""
    notes, schema = list(data._notes), data._schema
    if schema.survey:
        notes.append(
            "The weights are survey weights, rescaled to average 1 in a fit. "
            'Standard errors by "sandwich" allow for them.'
        )
    elif (data.weights != 1).any():
        notes.append("The weights are frequencies.")
    if schema.state_labels:
        named = ", ".join(f"{i} is {label!r}" for i, label in enumerate(schema.state_labels))
        notes.append(f"Of the known states, {named}.")
    return tuple(notes)


def unit_as_series(data: Data, position: int) -> Data:
    """Return the unit at `position` as a single series."""
    block = next(b for b in data._blocks if position in b.units)
    row = int(np.flatnonzero(block.units == position)[0])
    rows, times = int(block.lengths[row]), data._times
    own = jax.tree.map(
        lambda a: a[row : row + 1, :rows] if a.ndim == 3 else a[row : row + 1], block
    )
    if times is not None:
        times = times[data.lengths[:position].sum() :][:rows]
    schema = replace(data._schema, survey=False)
    return Data((own._replace(units=np.zeros(1, int)),), schema, rows, False, None, times)


def select_units(data: Data, chosen: np.ndarray) -> Data:
    """Return the panel of the units for which the mask `chosen` is true, with their labels."""
    if chosen.all():
        return data
    places, times = np.cumsum(chosen) - 1, data._times
    blocks = [block.take(chosen[block.units]) for block in data._blocks]
    kept = tuple(b._replace(units=places[b.units]) for b in blocks if len(b.y))
    times = None if times is None else times[chosen.repeat(data.lengths)]
    return Data(kept, data._schema, data._rows, True, data.units[chosen], times)


def by_unit(data: Data, arrays: Sequence[Values]) -> np.ndarray:
    """Merge one `(n, ...)` array for each block into one array in the order of the units."""
    order = np.argsort(np.concatenate([block.units for block in data._blocks]))
    return np.concatenate(arrays)[order]


def by_occasion(data: Data, arrays: Sequence[Values]) -> np.ndarray:
    """Merge one `(n, T, ...)` array for each block into rows in the order of `Data.index`.

    The padding is dropped.
    """
    lengths = data.lengths
    rows = np.empty((lengths.sum(), *arrays[0].shape[2:]), arrays[0].dtype)
    for block, array in zip(data._blocks, arrays, strict=True):
        size, observed = block.y.shape[1], block.observed()
        at = positions(lengths, block.units, size)
        rows[at[observed]] = np.asarray(array)[:, :size][observed]
    return rows


def chunks_of(data: Data) -> Iterator[Block]:
    """Yield every block in NumPy chunks of bounded size, for scanning the data on the host."""
    for block in data._blocks:
        yield from block.in_numpy().chunks()


def describe_row(data: Data, block: Block, unit: int, row: int) -> str:
    """Name a unit and row of `block` by the user's labels, for an error message."""
    position = int(block.units[unit])
    time = row if data._times is None else data._times[data.lengths[:position].sum() + row]
    return describe_occasion(data.units if data._is_panel else None, position, time)
