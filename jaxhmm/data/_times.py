"""Recognise the columns or the index that hold the time, and convert them to sortable values."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm._warnings import warn
from jaxhmm.data.files.date_column import DATE_NAME
from jaxhmm.data.files.names import normalize_name
from jaxhmm.data.files.zones import local_or_utc

_COUNTER = re.compile(r"t|time|wave|period|occasion|round|(year|quarter|month|week|day|hour)s?")
_PARTS = ("year", "month", "day", "hour", "minute", "second")
_SHORT_NAMES = {
    "yr": "year",
    "mon": "month",
    "mth": "month",
    "qtr": "quarter",
    "wk": "week",
    "hr": "hour",
    "min": "minute",
    "sec": "second",
}
_CLOCK = r"\d\d?:\d\d(:\d\d(\.\d+)?)?"


def names_a_time(name: object) -> bool:
    """Return whether a column's name, such as "wave" or "date", suggests that it holds times."""
    return bool(
        _COUNTER.fullmatch(normalize_name(str(name)))
        or DATE_NAME.fullmatch(normalize_name(str(name)))
    )


def holds_dates(values: pd.Series | pd.Index) -> bool:
    """Return whether the values have a type for times, or the first looks like an ISO date."""
    if values.dtype.kind in "mM" or isinstance(values.dtype, pd.PeriodDtype):
        return True
    first = values.array[0] if values.dtype.kind == "O" and len(values) else None
    return first is not None and bool(re.match(r"\d{4}-\d\d(-\d\d|$)", str(first)))


def ordered_times(times: pd.Series) -> pd.Series:
    """Return values that sort in time order, parsing any text as numbers, dates or periods."""
    if isinstance(times.dtype, pd.CategoricalDtype) and not times.cat.ordered:
        times = times.astype(object)
    kind = pd.api.types.infer_dtype(times)
    if kind not in ("string", "mixed", "mixed-integer"):
        return times.infer_objects()
    for parse in (pd.to_numeric, as_dates, _as_periods):
        try:
            if (parsed := parse(times)).notna().all():
                return parsed
        except (TypeError, ValueError):
            continue
    example = times.iloc[pd.to_numeric(times.astype(str), errors="coerce").isna().argmax()]
    raise ValueError(
        f"time column {times.name!r} holds text such as {example!r}, whose order is unclear; "
        "convert it to numbers, dates or an ordered categorical"
    )


def as_dates(times: pd.Series) -> pd.Series:
    """Parse ISO 8601 text, or objects that print as it. The UTC offset may vary between rows."""
    text = times.astype(str)
    offsets = text.str.extract(r":\d\d(?:\.\d+)?(Z|[+-]\d\d:?\d\d)$")[0]
    if offsets.nunique() < 2:
        return pd.to_datetime(text, format="ISO8601")
    local = pd.to_datetime(
        text.str.replace(r"(Z|[+-]\d\d:?\d\d)$", "", regex=True), format="ISO8601"
    )
    return local_or_utc(
        local, pd.to_datetime(text, format="ISO8601", utc=True).dt.tz_localize(None)
    )


def _as_periods(times: pd.Series) -> pd.Series:
    """Parse text such as 2019Q1, 2019M01, 2020-W23 or Jan 2019."""
    text = times.astype(str).str.strip().str.upper()
    parts = text.str.extract(r"^(\d{4})[ :-]?([QMW])(\d\d?)$")
    if parts[1].isna().any() or parts[1].nunique() > 1:
        return pd.to_datetime(text, format="%b %Y").dt.to_period("M")
    if (kind := parts[1].iloc[0]) == "W":
        return pd.to_datetime(parts[0] + parts[2].str.zfill(2) + "1", format="%G%V%u").rename(
            times.name
        )
    months = (parts[2].astype(int) * (3 if kind == "Q" else 1)).astype(str)
    return (
        pd.to_datetime(parts[0] + "-" + months, format="%Y-%m")
        .dt.to_period(kind)
        .rename(times.name)
    )


def combine_time_columns(parts: pd.DataFrame) -> pd.Series:
    """Combine one or more columns, such as a date and a time of day, into one sortable time.

    The coarsest column comes first.
    """
    if parts.shape[1] == 1:
        return ordered_times(parts.iloc[:, 0])
    name, names = " ".join(map(str, parts)), [normalize_name(str(column)) for column in parts]
    names = [_SHORT_NAMES.get(name, name) for name in names]
    first, last = parts.iloc[:, 0], parts.iloc[:, -1]
    try:
        if set(names) == set(_PARTS[: len(names)]):
            return pd.to_datetime(pd.DataFrame({"day": 1, **parts.set_axis(names, axis=1)})).rename(
                name
            )
        if names in (["year", "quarter"], ["year", "week"]):  # As YYYYQ or YYYYWW.
            return (first * (10 if names[1] == "quarter" else 100) + last).rename(name)
        if len(names) == 2 and holds_dates(first) and (clock := _time_of_day(last)) is not None:
            return (as_dates(first) + clock).rename(name)
    except (TypeError, ValueError) as error:
        cause = str(error).splitlines()[0]
        raise ValueError(f"columns {list(parts)} do not make a time: {cause}") from None
    keys = pd.MultiIndex.from_arrays([ordered_times(column) for _, column in parts.items()])
    codes, distinct = keys.factorize(sort=True)
    labels = pd.Categorical.from_codes(codes, [" ".join(map(str, key)) for key in distinct], True)
    return pd.Series(labels, parts.index, name=name)


def _time_of_day(values: pd.Series) -> pd.Series | None:
    """Read a column as the time since midnight. Return None if it does not hold times of day."""
    if values.dtype.kind == "m":
        return values
    if values.dtype.kind in "iuf":
        if values.max() > 59 and values.between(0, 2400).all() and (values % 100 < 60).all():
            return pd.to_timedelta(values // 100 * 60 + values % 100, "m")  # As HHMM.
        return (
            pd.to_timedelta(values, "h")
            if normalize_name(str(values.name)) in ("hour", "hr")
            else None
        )
    text = values.astype(str).str.strip()
    if not text.str.fullmatch(_CLOCK + r"(?i: ?[ap]m)?").all():
        return None
    codes, distinct = pd.factorize(text)
    moments = pd.to_datetime("2000-01-01 " + distinct, format="mixed")
    return pd.Series((moments - moments.normalize())[codes], values.index)


def panel_levels(index: pd.Index) -> tuple[list[int], int] | None:
    """Return the levels of an index that identify the unit, and the level that holds the time.

    Return None if the index is not that of a panel.
    """
    levels = range(index.nlevels)
    timed = [
        i for i in levels if names_a_time(index.names[i]) or holds_dates(index.get_level_values(i))
    ]
    if index.nlevels == 1 or len(timed) > 1:
        return None
    (time,) = timed or [levels[-1]]
    return [i for i in levels if i != time], time


def times_of_index(index: pd.Index) -> pd.Series | None:
    """Return the times that an index holds, or None. Unnamed numbers do not count as times."""
    frame = index.to_frame(False, list(range(index.nlevels)) if index.nlevels > 1 else 0)
    frame = frame.set_axis(["" if name is None else name for name in index.names], axis=1)
    is_time = [names_a_time(name) or holds_dates(values) for name, values in frame.items()]
    if not all(is_time) or frame.isna().any(axis=None):
        return None
    try:
        return combine_time_columns(frame).rename(index.name)
    except ValueError:
        return None


def check_row_order(
    candidates: pd.DataFrame, units: np.ndarray, remedy: str, subject: str = ""
) -> None:
    """Warn if a column that looks like the time runs backwards or skips values within units.

    This check is for rows that are taken in their given order. `remedy` ends the warning, and
    `subject`, if given, replaces the column's name in it.
    """
    order = np.argsort(units, kind="stable")
    follows = np.diff(units[order]) == 0
    for name, values in candidates.items():
        if not (is_counter := _is_counter(name, values)) and not holds_dates(values):
            continue
        try:
            times = ordered_times(values).iloc[order]
            moves = np.diff(times if is_counter else pd.factorize(times, sort=True)[0])[follows]
        except (TypeError, ValueError):
            continue
        if len(moves) and (moves < 0).all():
            fault = "runs backwards"
        elif len(moves) and is_counter and moves.min() > 0 and moves.max() > moves.min():
            fault = "skips some values"
        else:
            continue
        return warn(
            f"{subject or f'column {name!r}'} looks like the time and {fault}, but the rows are "
            f"taken as they stand; {remedy}"
        )


def _is_counter(name: Any, values: pd.Series) -> bool:
    return values.dtype.kind in "iu" and not values.hasnans and names_a_time(name)
