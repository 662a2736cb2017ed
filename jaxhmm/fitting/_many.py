"""`fit_many`: a model of its own for each of many series."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxhmm._arguments import as_floats
from jaxhmm.data import Block, Data, blocks_of, labels_of, schema_of
from jaxhmm.fitting import _survey
from jaxhmm.fitting._batch import BatchObjective
from jaxhmm.fitting._conclusion import conclude, verified
from jaxhmm.fitting._devices import Placement
from jaxhmm.fitting._diagnosis import collapsed, rank
from jaxhmm.fitting._driver import CONVERGED, FAILED, GIVEN, INTERRUPTED, Run, drive
from jaxhmm.fitting._fit import split_options, template
from jaxhmm.fitting._layout import Layout
from jaxhmm.fitting._progress import Progress
from jaxhmm.fitting._result import Fit
from jaxhmm.fitting._settings import Settings
from jaxhmm.fitting._source import Source
from jaxhmm.fitting._starts import starts
from jaxhmm.models import HMM, checked

_STARTS = 4


class Fits(Sequence):
    """What `fit_many` returns. `fits[i]` is the `Fit` of series i, or raises why it has none."""

    def __init__(self, data: Data, objective: BatchObjective, settings: Settings) -> None:
        self._data, self._objective, self._settings = data, objective, settings
        self._runs: dict[int, list[Run]] = {}
        self._surveys: dict[int, _survey.Survey] = {}
        self._errors: dict[int, str] = {}
        self._rows = {int(unit): (b, i) for b in blocks_of(data) for i, unit in enumerate(b.units)}

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, position: Any) -> Any:
        if isinstance(position, slice):
            return [self[i] for i in range(len(self))[position]]
        i = range(len(self))[position]
        if i in self._errors:
            raise ValueError(
                f"series {self._data.units[[i]].tolist()[0]!r} has no fit: {self._errors[i]}"
            )
        arguments = self._objective, self._surveys[i], self._settings, self._runs[i]
        with jax.enable_x64(self._settings.wide):
            return conclude(*arguments, data=self._series(i))[0]

    def __iter__(self) -> Any:
        """Every fit in order, with None for a series that failed."""
        return (None if i in self._errors else self[i] for i in range(len(self)))

    def to_frame(self) -> pd.DataFrame:
        """A row for each series. One that failed has status "failed" and its `error`."""
        return self._table.copy()

    @property
    def log_likelihood(self) -> np.ndarray:
        return self._table["log_likelihood"].to_numpy()

    @property
    def status(self) -> np.ndarray:
        return self._table["status"].to_numpy()

    @property
    def converged(self) -> np.ndarray:
        return self.status == CONVERGED

    @property
    def iterations(self) -> np.ndarray:
        return self._table["iterations"].to_numpy()

    def __repr__(self) -> str:
        return f"Fits({self._table['status'].value_counts().to_dict()})"

    def _block(self, i: int) -> Block:
        block, row = self._rows[i]
        return Block(
            *(
                a
                if a is None
                else a[row : row + 1, : block.lengths[row]]
                if a.ndim == 3
                else a[row : row + 1]
                for a in block
            )
        )

    def _series(self, i: int) -> Data:
        block, data = self._block(i)._replace(units=np.zeros(1, int)), self._data
        first, rows = 0 if labels_of(data)[1] is None else data.lengths[:i].sum(), block.y.shape[1]
        times = None if labels_of(data)[1] is None else labels_of(data)[1][first : first + rows]
        return Data((block,), schema_of(data), rows, False, None, times)

    def _tabulate(self) -> None:
        layout = self._objective.layout
        rows: list[tuple] = []
        for i in range(len(self)):
            runs = self._runs.get(i, [])
            run = (
                max(runs, key=lambda r: rank(layout, r.scales, r.best))
                if len(runs) > 1
                else next(iter(runs), None)
            )
            if run is None or run.best.value == -np.inf:
                self._errors.setdefault(
                    i, "the data are impossible under every start, or it was never run"
                )
                rows.append((np.nan, np.nan, FAILED, 0, False, self._errors[i]))
                continue
            value, status = (
                run.best.log_likelihood,
                verified(self._objective, self._settings, run)[0],
            )
            bic = layout.count * np.log(self._surveys[i].occasions) - 2 * value
            rows.append(
                (
                    value,
                    bic,
                    status,
                    run.iterations,
                    collapsed(layout, run.scales, run.best.point).any(),
                    "",
                )
            )
        columns = ["log_likelihood", "bic", "status", "iterations", "collapsed", "error"]
        self._table = pd.DataFrame(rows, self._data.units, columns)


def fit_many(
    series: Any,
    states: int | None = None,
    order: int | None = None,
    *,
    start: HMM | Fit | None = None,
    **options: Any,
) -> Fits:
    """Fit a separate model to each series, all in one batch.

    `series` is a panel, an `(n, T[, d])` array or a list of arrays. The keywords are those of
    `fit`; `starts` is 4 for each series by default. Each fit converges by itself, and a series that
    cannot be fitted is reported without spoiling the others.
    """
    blueprint, settings = split_options(options)
    data, errors = _screened(series)
    count = settings.starts or (_STARTS if start is None else 1)
    with jax.enable_x64(settings.wide), Progress(settings.progress) as progress:
        model = template(
            Source(data, Placement()), states, order, blueprint, start, settings.recursion
        )
        layout = Layout(model)
        fits = Fits(
            data,
            BatchObjective.of_units(layout, data, settings, count),
            settings,
        )
        fits._errors = errors
        try:
            readable = bool(checked(model, data))
        except ValueError:
            readable = False
        given = [] if start is None else [(layout.vector(model), GIVEN)]
        for i in (i for i in range(len(fits)) if i not in errors):
            try:
                if not readable:
                    checked(model, fits._series(i))
                found = fits._surveys[i] = _survey.of_block(
                    layout, schema_of(data), fits._block(i)
                ).checked(layout)
            except ValueError as error:
                errors[i] = str(error)
                continue
            scales = found.scales(layout)
            fresh = (
                starts(layout, found, scales, np.random.default_rng(settings.seed))
                if count > len(given)
                else ()
            )
            fits._runs[i] = [
                Run(fits._objective, settings, scales, found.occasions, point, origin, i)
                for point, origin in itertools.islice(itertools.chain(given, fresh), count)
            ]
        runs = [run for own in fits._runs.values() for run in own]
        try:
            drive(fits._objective, settings, runs, progress)
        except KeyboardInterrupt:
            for run in runs:
                run.status = run.status or INTERRUPTED
        fits._tabulate()
    return fits


def _screened(series: Any) -> tuple[Data, dict[int, str]]:
    """A panel in which a blank stands for each series that `Data` would refuse."""
    if isinstance(series, Data):
        return series, {}
    if isinstance(series, pd.DataFrame):
        raise ValueError("for a table, pass Data.from_frame(frame, response=..., unit=...)")
    arrays, errors = [as_floats(one, "each series") for one in series], {}
    width = next((array.shape[1:] for array in arrays if array.size), ())
    for i, array in enumerate(arrays):
        if not array.size or np.isinf(array).any():
            errors[i] = "it holds infinite values" if array.size else "it is empty"
            arrays[i] = np.full((1, *width), np.nan)
    return Data.panel(arrays), errors
