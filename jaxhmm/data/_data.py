"""The one container that models and fits read."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxhmm._tracing import Values
from jaxhmm.data import _arrays, _frames
from jaxhmm.data._blocks import Block, positions
from jaxhmm.data._labels import encode
from jaxhmm.data._schema import Column, Schema, place


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """One series or a panel of them. Build it with `series`, `panel` or `from_frame`.

    It is a pytree, so it passes through `jit`. The labels of units and times stay behind, so that
    new labels cause no new compilation.
    """

    _blocks: tuple[Block, ...]
    _schema: Schema
    _rows: int
    _is_panel: bool
    _units: pd.Index | None = None
    _times: pd.Index | None = None
    _passed: set = field(default_factory=set, init=False)
    """The checks that it has already passed."""

    @classmethod
    def series(cls, y: Any, covariates: Any = None, *, known_states: Any = None) -> "Data":
        """One series, `(T,)` or `(T, d)`, with NaN for missing values.

        `covariates` is `{name: (T,)}` or a `(T, p)` array, whose columns are called x0, x1, ...
        `known_states` is `(T,)` state numbers (NaN or -1 for unknown) or a `(T, k)` boolean mask.
        A pandas Series or DataFrame keeps its labels, and its rows are taken in the order given.
        Other pandas objects are matched to it by those labels.
        """
        if isinstance(covariates, pd.DataFrame):
            covariates = dict(covariates.items())
        if isinstance(covariates, Mapping):
            covariates = {
                name: [_matched(x, y, f"covariate {name!r}")] for name, x in covariates.items()
            }
        elif covariates is not None:
            covariates = [_matched(covariates, y, "covariates")]
        labelled = y.to_frame("y" if y.name is None else y.name) if isinstance(y, pd.Series) else y
        if isinstance(labelled, pd.DataFrame) and not labelled.empty:
            coded = [encode(v, str(name), response=True) for name, v in labelled.items()]
            y = np.column_stack([values for values, _ in coded])
        y = _arrays.as_floats(y, "y")
        if y.ndim not in (1, 2):
            raise ValueError(f"a series has shape (T,) or (T, d), not {y.shape}; see Data.panel")
        known_states = _matched(known_states, labelled, "known_states")
        xp = jax.numpy if _arrays.is_traced(known_states) else np
        known = None if known_states is None else xp.asarray(known_states)[None]
        blocks, schema, rows = _arrays.from_arrays(y[None], None, None, covariates, known)
        if not isinstance(labelled, pd.DataFrame):
            return cls(blocks, schema, rows, False)._checked()
        schema = replace(schema, responses=tuple(column for _, column in coded), named=True)
        return cls(blocks, schema, rows, False, None, labelled.index)._checked()

    @classmethod
    def panel(
        cls,
        y: Any,
        lengths: Any = None,
        weights: Any = None,
        covariates: Any = None,
        *,
        known_states: Any = None,
    ) -> "Data":
        """Independent units: `(n, T)`, `(n, T, d)`, a memory map of either, or a list of series.

        Rows from a unit's length on are padding. `weights` are frequencies. `covariates` and
        `known_states` are as in `series`, with units first; a named covariate may also be `(n,)`,
        as the columns of a DataFrame are.
        """
        covariates = _matched(covariates, y, "covariates")
        blocks, schema, rows = _arrays.from_arrays(y, lengths, weights, covariates, known_states)
        if isinstance(y, list | tuple) and all(isinstance(one, pd.DataFrame) for one in y):
            columns = tuple(Column(str(name)) for name in y[0].columns)
            schema = replace(schema, responses=columns, named=True)
        return cls(blocks, schema, rows, True)._checked()

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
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
    ) -> "Data":
        """A long table with a row for each unit and time, in any order.

        Whole-number times lie on a grid, and a skipped wave is a missing occasion. The grid's step
        is `time_step`, by default the largest that fits. Dates only order the rows, even when
        written as YYYYMMDD or YYYYMM.
        At a skipped wave, a covariate that varies within the unit is an error unless `fill_gaps`
        carries its last value forward.
        `known_states` names a column of state numbers, or sets such as "0|2"; blank is unknown.
        `lags=p` adds covariates `<response>_lag1` to `_lag<p>` and conditions on the first p rows.
        """
        options = (known_states, lags, time_step, fill_gaps)
        blocks, schema, units, times = _frames.from_frame(
            frame, response, unit, time, weight, covariates, *options
        )
        rows = max(block.y.shape[1] for block in blocks)
        return cls(blocks, schema, rows, unit is not None, units, times)._checked()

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
        return [column.name for column in self._schema.covariates]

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
        return pd.MultiIndex.from_arrays([self.units.repeat(lengths), times])

    def to_frame(self) -> pd.DataFrame:
        """The responses and covariates, with a row for each occasion."""
        values = by_occasion(self, [np.concatenate([b.y, b.x], -1) for b in self._blocks])
        columns = (*self._schema.responses, *self._schema.covariates)
        decoded = {c.name: decoded_column(v, c) for c, v in zip(columns, values.T, strict=True)}
        return pd.DataFrame(decoded, self.index)

    def __repr__(self) -> str:
        return (
            f"Data({self.n_units} x up to {self._rows}, responses={self.responses}, "
            f"covariates={self.covariates})"
        )

    def _checked(self) -> "Data":
        if _arrays.is_traced(self._blocks):
            return self
        for block in slices_of(self):
            for values, columns, is_bad in (
                (block.y, self.responses, np.isinf),
                (block.x, self.covariates, lambda x: ~np.isfinite(x)),
            ):
                for unit, row, j in np.argwhere(is_bad(values) & block.observed()[..., None])[:1]:
                    fault = "missing" if np.isnan(values[unit, row, j]) else "infinite"
                    raise ValueError(
                        f"column {columns[j]!r} is {fault} for {place_in(self, block, unit, row)}"
                    )
        return self


def _matched(x: Any, y: Any, what: str) -> Any:
    if not all(isinstance(a, pd.Series | pd.DataFrame) for a in (x, y)) or x.index.equals(y.index):
        return x
    if not x.index.is_unique or not y.index.isin(x.index).all():
        raise ValueError(
            f"{what} is not labelled like the responses; "
            "pass its .to_numpy() to match them by position"
        )
    return x.loc[y.index]


def decoded_column(values: np.ndarray, column: Column) -> np.ndarray | pd.Categorical:
    if column.levels is None:
        return values
    return pd.Categorical.from_codes(np.nan_to_num(values, nan=-1).astype(int), list(column.levels))


def as_data(data: Any) -> Data:
    return data if isinstance(data, Data) else Data.series(data)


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
    """The rows to which results for all units are padded."""
    return data._rows


def labels_of(data: Data) -> tuple[pd.Index | None, pd.Index | None]:
    """Those of the units and of every occasion's time, where the user gave any."""
    return data._units, data._times


def passed_checks(data: Data) -> set:
    return data._passed


def with_blocks(data: Data, blocks: Sequence[Block], schema: Schema | None = None) -> Data:
    """Other values for the same units and times."""
    return Data(tuple(blocks), schema or data._schema, data._rows, data._is_panel, *labels_of(data))


def series_of(data: Data, position: int) -> Data:
    """One unit, as a series."""
    block = next(b for b in data._blocks if position in b.units)
    row = int(np.flatnonzero(block.units == position)[0])
    rows, times = int(block.lengths[row]), data._times
    own = jax.tree.map(
        lambda a: a[row : row + 1, :rows] if a.ndim == 3 else a[row : row + 1], block
    )
    if times is not None:
        times = times[data.lengths[:position].sum() :][:rows]
    return Data((own._replace(units=np.zeros(1, int)),), data._schema, rows, False, None, times)


def units_of(data: Data, chosen: np.ndarray) -> Data:
    """The units of a panel that a mask marks, with their labels."""
    if chosen.all():
        return data
    places, times = np.cumsum(chosen) - 1, data._times
    blocks = [block.take(chosen[block.units]) for block in data._blocks]
    kept = tuple(b._replace(units=places[b.units]) for b in blocks if len(b.y))
    times = None if times is None else times[chosen.repeat(data.lengths)]
    return Data(kept, data._schema, data._rows, True, data.units[chosen], times)


def by_unit(data: Data, arrays: Sequence[Values]) -> np.ndarray:
    order = np.argsort(np.concatenate([block.units for block in data._blocks]))
    return np.concatenate(arrays)[order]


def by_occasion(data: Data, arrays: Sequence[Values]) -> np.ndarray:
    """One `(n, T, ...)` array for each block, as rows in the order of `index`."""
    lengths = data.lengths
    rows = np.empty((lengths.sum(), *arrays[0].shape[2:]), arrays[0].dtype)
    for block, array in zip(data._blocks, arrays, strict=True):
        size, observed = block.y.shape[1], block.observed()
        at = positions(lengths, block.units, size)
        rows[at[observed]] = np.asarray(array)[:, :size][observed]
    return rows


def slices_of(data: Data) -> Iterator[Block]:
    for block in data._blocks:
        yield from block.in_numpy().slices()


def place_in(data: Data, block: Block, unit: int, row: int) -> str:
    position = int(block.units[unit])
    time = row if data._times is None else data._times[data.lengths[:position].sum() + row]
    return place(data.units if data._is_panel else None, position, time)
