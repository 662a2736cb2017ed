"""Drop the waves of a panel at which no unit was observed, for models with a table per wave."""

from dataclasses import replace

import numpy as np

from jaxhmm.data._data import Data, data_from_rows, is_panel, labels_of, rows_of
from jaxhmm.data._schema import describe_occasion


def waves_to_keep(data: Data) -> tuple[int, ...] | None:
    """Return the occasions to keep, which are all but the empty ones between observed ones.

    Return None if there are none to drop, or if the data are not a panel.
    """
    rows = rows_of(data)
    occasions = rows.offsets[rows.owner] + rows.positions
    seen = np.bincount(occasions, ~np.isnan(rows.y).all(1)) > 0
    kept = seen | (np.cumsum(seen) == 0) | (np.cumsum(seen[::-1])[::-1] == 0)
    return None if kept.all() or not is_panel(data) else tuple(np.flatnonzero(kept).tolist())


def keep_waves(data: Data, waves: tuple[int, ...]) -> Data:
    """Keep only the occasions in `waves` and those after the last of them.

    Raise an error if a dropped occasion has a response.
    """
    rows = rows_of(data)
    occasions = rows.offsets[rows.owner] + rows.positions
    kept = np.isin(occasions, waves) | (occasions > waves[-1])
    for row in np.flatnonzero(~kept & ~np.isnan(rows.y).all(1))[:1]:
        when = describe_occasion(
            data.units if is_panel(data) else None, rows.owner[row], rows.times[row]
        )
        raise ValueError(f"the model has no table for {when}, when no fitted unit was seen")
    rows = rows._replace(offsets=np.searchsorted(waves, rows.offsets)).select_rows(kept)
    rows = rows._replace(schema=replace(rows.schema, waves=waves))
    note = f"The tables go by the {len(waves)} waves at which some unit was seen."
    result = data_from_rows(rows.with_note(note), is_panel(data))
    return replace(result, _units=None) if labels_of(data)[0] is None else result
