"""Checks on what users pass, with errors that name the cause."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxhmm._tracing import Values, is_traced

LIMITS = {
    "states": 5_000,
    "classes": 100,
    "components": 1_000,
    "lags": 10_000,
    "starts": 100_000,
    "count": 100_000,
    "replicates": 1_000_000,
    "draws": 10_000_000,
    "steps": 100_000_000,
    "units": 100_000_000,
}
"""The largest value allowed for each size argument."""
MAX_ROWS = 200_000_000


def as_floats(values: Any, what: str) -> Values:
    """Convert `values` to a floating-point array. `what` names them in the error message.

    A memory map is returned as it is, with no copy, and a float32 array stays float32.
    """
    if is_traced(values):
        traced = jax.numpy.asarray(values)
        return traced if traced.dtype.kind == "f" else traced.astype(float)
    if isinstance(values, np.memmap):
        return values
    try:
        if isinstance(values, pd.Series | pd.DataFrame):
            return values.to_numpy(float, na_value=np.nan)
        if np.ma.isMaskedArray(values):
            return np.ma.filled(values.astype(float), np.nan)
        array = np.asarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"it has type {array.dtype}")
        return array if array.dtype == np.float32 else array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        hint = "; use Data.from_frame for text" * (what == "y" or "covariate" in what)
        hint += ", and Data.panel for a list of series" * (what == "y")
        raise ValueError(f"{what} must be a rectangular array of numbers ({error}){hint}") from None


def check_whole(name: str, value: object, least: int, most: int | None = None) -> None:
    """Refuse a value that is not a whole number from `least` to `most`.

    `most` defaults to the entry for `name` in `LIMITS`, if there is one.
    """
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number from {least}, not {value!r}")
    if int(value) > (most := most or LIMITS.get(name.lstrip("-"), int(value))):
        raise ValueError(f"{name} is {int(value):,}, but the limit is {most:,}")


def check_rows(**sizes: Any) -> None:
    """Check each size, and limit their product, which is the number of rows in a result.

    Sizes that are not integers, such as None or a symbolic dimension of `jax.export`, are skipped.
    """
    known = {name: int(size) for name, size in sizes.items() if isinstance(size, Integral)}
    for name, size in known.items():
        check_whole(name, size, 0)
    if (rows := math.prod(known.values())) > MAX_ROWS:
        raise ValueError(f"{' x '.join(known)} is {rows:,} rows, but the limit is {MAX_ROWS:,}")


def check_tolerance(value: Any) -> None:
    if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise ValueError(f"tolerance must be a number from 0, not {value!r}")


def as_names(names: Any) -> list[Any]:
    """Return a list of names, given None, one name or several."""
    if names is None:
        return []
    return [names] if isinstance(names, str | int) else list(names)


def check_choice(name: object, choices: Iterable[object], kind: str) -> None:
    """Refuse an unknown name, suggesting the nearest known one."""
    choices = list(choices)
    if name in choices:
        return
    known = [str(choice) for choice in choices]
    close = difflib.get_close_matches(str(name), known, 1)
    listed = ", ".join(known[:12]) + (", ..." if len(known) > 12 else "")
    hint = f"did you mean {close[0]!r}?" if close else f"there are: {listed or 'none'}"
    raise ValueError(f"unknown {kind} {name!r}; {hint}")
