"""Formatting of numbers, lists and times for a reader."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd


def number(value: float, error: float = math.nan) -> str:
    """Format a value to four significant digits, or enough to show two digits of its `error`.

    NaN gives an empty string.
    """
    if not math.isfinite(value):
        return "" if math.isnan(value) else "-∞" if value < 0 else "∞"
    if value == 0:
        return "0"
    size = math.floor(math.log10(abs(value)))
    digits = 4
    if 0 < error < math.inf:
        digits = min(max(digits, size - math.floor(math.log10(error)) + 2), 15)
    if not -5 < size < 15:
        return f"{value:.{digits - 3}e}"
    return f"{value:,.{max(digits - 1 - size, 0)}f}"


def fixed(value: float, decimals: int = 2) -> str:
    """Format a value with a fixed number of decimals. NaN gives an empty string."""
    return "" if math.isnan(value) else f"{value:z,.{decimals}f}"


def percent(share: float) -> str:
    return "" if math.isnan(share) else "under 0.1%" if 0 < share < 0.0005 else f"{share:.1%}"


def counted(count: float, noun: str, plural: str | None = None) -> str:
    """Return a count with its noun, such as "1 state" or "3 states"."""
    return f"{count:,.10g} {noun if count == 1 else plural or noun + 's'}"


def listed(items: Sequence[Any], most: int = 6) -> str:
    """Join the items as in "a, b and c". Those beyond the first `most` are only counted."""
    names = [name if len(name) <= 100 else name[:99] + "…" for name in map(str, items[:most])]
    if len(items) > most:
        names.append(f"{len(items) - most:,} more")
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else "".join(names)


def format_time(time: Any) -> str:
    """Format a time. A timestamp at midnight is shown as a date alone."""
    if isinstance(time, float):
        return f"{time:.10g}"
    is_date = isinstance(time, pd.Timestamp) and time == time.normalize()
    return str(time.date() if is_date else time)
