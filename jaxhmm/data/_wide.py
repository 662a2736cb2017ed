"""Recognise and reshape wide tables, which have a row for each unit and a column for each wave."""

import contextlib
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm._arguments import as_names, check_choice
from jaxhmm._warnings import warn
from jaxhmm.data._time_codes import unwrap_century
from jaxhmm.data._times import as_dates, holds_dates

_NUMBERED = re.compile(r"(.*?)[ _.-]?(\d+)(\D*)", re.S)
_WAVE_WORD = re.compile(r"(.*[ _.-])?(wave|w|t|time|year|round|visit|month|week|day)", re.I | re.S)


def _stem_and_number(name: object) -> tuple[str, int] | None:
    """Split a name such as y3 or r3shlt into its stem and its number, or return None."""
    match = _NUMBERED.fullmatch(str(name))
    return match and (match[1] + match[3], int(match[2]))  # type: ignore[return-value]


def columns_of_stem(stem: str, columns: Iterable[Any]) -> list[Any]:
    """Return the columns such as y1, y_2 or y_wave3 for the stem "y", in order of their numbers."""
    pattern = re.compile(re.escape(stem) + r"[ _.-]?(?:wave|w|t)?[ _.-]?(\d+)", re.I)
    found = [(int(match[1]), c) for c in columns if (match := pattern.fullmatch(str(c)))]
    order = np.argsort(unwrap_century(np.array([n for n, _ in found] or [0])))[: len(found)]
    return [found[i][1] for i in order]


def stem_of(columns: Sequence[Any]) -> str | None:
    """Return the stem that the names of numbered columns share, or None if there is none."""
    stems = {parts and parts[0] for parts in map(_stem_and_number, columns)}
    return stems.pop() if len(stems) == 1 else None


def names_a_unit(name: object) -> bool:
    """Return whether a column's name, such as "id", suggests that it identifies units."""
    return bool(re.fullmatch(r"(.*[ _])?id|pid|person|subject", str(name), re.I))


def check_not_wide(columns: Iterable[Any], responses: list, has_one_row_each: bool | None) -> None:
    """Warn if the responses look like the waves of a wide table.

    `has_one_row_each` says whether every unit has just one row. It is None if no unit was named.
    """
    stem = stem_of(responses) if len(responses) > 2 or has_one_row_each else None
    has_id = any(map(names_a_unit, columns))
    are_waves = bool(stem) and bool(has_id or _WAVE_WORD.fullmatch(str(stem)))
    if (has_one_row_each and stem is not None) or (has_one_row_each is None and are_waves):
        warn(
            f"the table looks wide, with a column for each wave ({responses[0]!r} and so on), but "
            "they are read as responses at one occasion; use Data.from_wide (--wide)"
        )


def wide_to_long(
    frame: pd.DataFrame, response: Any, unit: Any, covariates: Any, weight: Any, times: Any
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Reshape a wide table to a long one. Return it and its columns' roles for `from_frame`."""
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(f"from_wide takes a table, not {type(frame).__name__}")
    if unit is None:
        labels = frame.index.to_flat_index()
        unit = frame.index.name or _unused_name("unit", frame.columns)
        frame = frame.assign(**{unit: labels if labels.is_unique else np.arange(len(frame))})
    frame = frame.reset_index(
        [n for n in frame.index.names if n in as_names(unit) and n not in frame]
    )
    responses = _columns_by_variable(frame, response, True)
    varying = responses | _columns_by_variable(frame, covariates, False)
    stems = [name for name, own in varying.items() if own == columns_of_stem(str(name), frame)]
    if times is None and not isinstance(response, Mapping) and set(responses) <= set(stems):
        # Align the stems by wave number. If a stem has no column for a wave, that wave is blank.
        times = sorted({n for name in responses for n in _wave_times(varying[name])})
        for name in stems if not isinstance(covariates, Mapping) else responses:
            own = dict(zip(_wave_times(varying[name]), varying[name], strict=True))
            varying[name] = [own.get(n) for n in times]
    first = varying[next(iter(responses))]
    for name, columns in varying.items():
        if len(columns) != len(first) and (len(columns) > 1 or name in responses):
            raise ValueError(
                f"{name!r} has {len(columns)} columns, but there are {len(first)} waves"
            )
    times = pd.Index(_wave_times(first) if times is None else times)
    if len(times) != len(first) or not times.is_unique:
        raise ValueError(f"times must hold a different label for each of the {len(first)} waves")
    if times.inferred_type == "string":
        times = pd.CategoricalIndex(times, times, ordered=True)
    fixed = {name: [name] for name in (*as_names(unit), *as_names(weight))}
    long = {
        name: _stack_waves(frame, columns, len(first))
        for name, columns in (varying | fixed).items()
    }
    for label in frame[as_names(unit)][frame.duplicated(as_names(unit))].to_numpy()[:1]:
        raise ValueError(f"a wide table has one row for each unit, but {label[0]!r} has several")
    long[time := _unused_name("wave", long)] = pd.Series(times.repeat(len(frame)))
    others = [name for name in varying if name not in responses]
    roles = {"response": list(responses), "unit": unit, "time": time, "covariates": others}
    return pd.DataFrame(long), roles | {"weight": weight}


def _columns_by_variable(frame: pd.DataFrame, given: Any, is_response: bool) -> dict[Any, list]:
    """Return `{variable: its columns}` for the `response` or `covariates` of `Data.from_wide`."""
    if isinstance(given, Mapping):
        found = {name: as_names(columns) for name, columns in given.items()}
    elif is_response and not any(isinstance(n, str) and n not in frame for n in as_names(given)):
        found = {(stem_of(as_names(given)) or "y").strip(" _.-") or "y": as_names(given)}
    else:
        found = {name: [name] for name in as_names(given)}
    for name, columns in found.items():
        if len(columns) == 1 and columns[0] not in frame:
            found[name] = columns_of_stem(str(columns[0]), frame) or columns
        for column in found[name]:
            check_choice(column, frame.columns, "column")
    if is_response and not (found and all(found.values())):
        raise ValueError("the data are empty: name the response's column for each wave")
    return found


def _wave_times(columns: list) -> Sequence[Any]:
    """Return the time of each wave, from the dates, years or rising numbers in the column names.

    So y1, y2, y4 skips a wave. If the names give no times, the waves are numbered from 1.
    """
    if holds_dates(names := pd.Series(columns)):
        with contextlib.suppress(ValueError):
            return list(as_dates(names))
    if stem_of(columns) is None:
        return range(1, len(columns) + 1)
    numbers = np.array([parts[1] for parts in map(_stem_and_number, columns) if parts])
    if (turned := unwrap_century(numbers)) is not numbers:
        numbers = 1900 + turned
    is_sound = (np.diff(numbers) > 0).all() or (
        numbers.min() > 1000 and len(set(numbers)) == len(numbers)
    )
    return numbers.tolist() if is_sound else range(1, len(columns) + 1)


def _stack_waves(frame: pd.DataFrame, columns: list, waves: int) -> pd.Series:
    """Concatenate a variable's columns, wave after wave. A lone column is repeated for each wave.

    Categories keep their order, even if a wave lacks some of them.
    """
    blank = pd.Series(np.nan, frame.index)
    parts = [blank if c is None else frame[c] for c in columns] * (waves // len(columns))
    kinds = [part.dtype for part in parts if isinstance(part.dtype, pd.CategoricalDtype)]
    if not kinds or any(p.notna().any() and p.dtype not in kinds for p in parts):
        return pd.concat([part.astype(object) for part in parts], ignore_index=True).infer_objects()
    fullest = sorted(kinds, key=lambda kind: -len(kind.categories))
    levels = list(dict.fromkeys(level for kind in fullest for level in kind.categories))
    values = np.concatenate([part.to_numpy(object) for part in parts])
    return pd.Series(pd.Categorical(values, levels, kinds[0].ordered))


def _unused_name(name: str, in_use: Iterable[Any]) -> str:
    return name if name not in in_use else _unused_name(f"{name}_", in_use)
