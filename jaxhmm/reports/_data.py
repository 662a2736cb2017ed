"""The report's section that describes the data as they were read."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxhmm.data import (
    Column,
    Data,
    chunks_of,
    is_panel,
    labels_of,
    notes_of,
    schema_of,
    select_units,
)
from jaxhmm.reports._excerpt import data_of
from jaxhmm.reports._html import Content, facts, paragraph, table, tag
from jaxhmm.reports._words import format_time, listed, number, percent
from jaxhmm.results import Fit, Fits

_MOST_NOTES, _MOST_COLUMNS = 50, 200


def section(result: Fit | Fits, notes: Sequence[str]) -> Content:
    if notes:
        yield paragraph("Notes from reading the data:")
        more = [f"And {len(notes) - _MOST_NOTES:,} more."] * (len(notes) > _MOST_NOTES)
        yield tag("ul", *(tag("li", note) for note in [*notes[:_MOST_NOTES], *more]))
    data = data_of(result)
    yield from map(paragraph, notes_of(data))
    if isinstance(result, Fits):  # A series that could not be read has only a placeholder.
        sound = result.status != "failed"
        if not sound.any():
            raise ValueError("a summary of the data, since every series failed")
        if not sound.all():
            data = select_units(data, sound)
            yield paragraph("The series that failed are left out here.")
    schema, rows, summary = schema_of(data), data.lengths.sum(), _column_statistics(data)
    missing = rows - summary["count"]
    found = {"Occasions (rows)": f"{rows:,}"} | _unit_facts(data) | _time_facts(data)
    lost = missing[: len(schema.responses)].sum()
    share = percent(lost / rows / len(schema.responses))
    yield facts(found | {"Missing responses": f"{lost:,} ({share})" if lost else "none"})

    columns = [*schema.responses, *schema.covariates]
    cells = {
        "Role": ["response"] * len(schema.responses) + ["covariate"] * len(schema.covariates),
        "Missing": [f"{count:,}" for count in missing],
        "Values": [
            _describe_values(c, *row) for c, row in zip(columns, summary.to_numpy(), strict=True)
        ],
    }
    names = pd.Index([column.name for column in columns], name="Column")
    yield table(
        pd.DataFrame(cells, names)[[not c.implied for c in columns]],
        _MOST_COLUMNS,
        words=["Values"],
    )


def _unit_facts(data: Data) -> dict[str, str]:
    """Return the number, lengths and total weight of a panel's units, as labelled text."""
    if not is_panel(data):
        return {}
    name, low, high = data.units.name, data.lengths.min(), data.lengths.max()
    found = {
        "Units" if name in (None, "unit") else f"Units, by {name}": f"{data.n_units:,}",
        "Occasions per unit": f"{low:,}" if low == high else f"{low:,} to {high:,}",
    }
    weighted = (data.weights != 1).any()
    return found | ({"Total weight": f"{data.weights.sum():,.10g}"} if weighted else {})


def _time_facts(data: Data) -> dict[str, str]:
    """Return the first and last time and any time step, as labelled text."""
    times, step = labels_of(data)[1], schema_of(data).time_step
    if times is None:
        return {}
    ordered = times.dtype.kind in "iufM" or getattr(times, "ordered", False)
    ordered = ordered or times.inferred_type in ("date", "period")
    first, last = (times.min(), times.max()) if ordered else (times[0], times[-1])
    name = "Time" if times.name in (None, "time") else f"Time, by {times.name}"
    return {
        name: f"{format_time(first)} to {format_time(last)}"
        + (f", in steps of {step}" if step else "")
    }


def _column_statistics(data: Data) -> pd.DataFrame:
    """Return the count, sum, minimum and maximum of each column, computed a few units at a time."""
    parts = []
    for block in chunks_of(data):
        sides = [pd.DataFrame(side[block.observed()], copy=False) for side in (block.y, block.x)]
        found = [
            pd.DataFrame({"count": f.count(), "sum": f.sum(), "min": f.min(), "max": f.max()})
            for f in sides
            if f.shape[1]
        ]
        parts.append(pd.concat(found, ignore_index=True))
    totals = {"count": "sum", "sum": "sum", "min": "min", "max": "max"}
    return pd.concat(parts).groupby(level=0).agg(totals)


def _describe_values(column: Column, count: float, total: float, low: float, high: float) -> str:
    """Describe a column's values by its levels, or by its range and mean."""
    if not count:
        return "none observed"
    if column.levels is not None:
        return listed(column.levels, 8)
    ends = [
        f"{x:,.0f}" if x % 1 == 0 and abs(x) < 1e15 else number(x, high - low) for x in (low, high)
    ]
    return f"{ends[0]} to {ends[1]}, mean {number(total / count, np.subtract(high, low) / 10)}"
