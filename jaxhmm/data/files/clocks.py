"""Split the time of day off a whole column at once, leaving few distinct dates to parse."""

from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .cells import Cell
from .column import Column

_MARGIN = 16
"""The bytes of padding on each side of the text, so that reads around a colon stay in range."""


def split_time_of_day(column: Column) -> tuple[np.ndarray, list[Cell], np.ndarray]:
    """Set each cell's time of day to zero, and factorize the cells that result.

    Return each cell's position among the distinct cells, those distinct cells, and the nanoseconds
    removed from each cell. Only the digits of a valid time of day are changed, to zeros, so a cell
    keeps its format and any error in it.
    """
    if (texts := column.texts) is None:  # Dates or numbers from a workbook.
        places: dict[Cell, int] = {}
        codes = [places.setdefault(cell, len(places)) for cell in column.cells]
        return np.array(codes), list(places), np.zeros(len(codes), int)
    _, offsets, content = texts.buffers()
    bounds = np.frombuffer(offsets, np.int64)[: len(texts) + 1]
    data = np.pad(np.frombuffer(content or b"", np.uint8)[: bounds[-1]], _MARGIN)
    starts, ends = bounds[:-1] + _MARGIN, bounds[1:] + _MARGIN
    colons = starts + pc.find_substring(texts, ":").to_numpy()

    @cache
    def byte(shift: int) -> np.ndarray:
        """Return each cell's byte at `shift` from its first colon, or 0 outside the cell."""
        at = colons + shift
        return data[at] * ((starts <= at) & (at < ends))

    def digit(shift: int) -> np.ndarray:
        """Return that byte's value as a digit, which is over 9 if it is not a digit."""
        return byte(shift) - np.uint8(ord("0"))

    def take(where: np.ndarray, shift: int, worth: int) -> None:
        """Zero a digit that counts `worth` nanoseconds, and add its value to `removed`."""
        (rows,) = np.nonzero(where & (digit(shift) > 0))
        removed[rows] += digit(shift)[rows] * np.int64(worth)
        data[colons[rows] + shift] = ord("0")

    removed, has_tens = np.zeros(len(texts), np.int64), digit(-2) <= 9
    valid = (colons >= starts) & (digit(-1) <= 9) & (digit(-2) * has_tens * 10 + digit(-1) < 24)
    valid &= (digit(1) <= 5) & (digit(2) <= 9)
    # With am or pm, the hour's digits do not simply add.
    plain = valid.copy()
    if ((data | 0x20) == ord("m")).any():  # This quick test usually avoids the slow regex.
        plain &= ~np.asarray(pc.match_substring_regex(texts, "[aApP][mM]"))
    take(plain & has_tens, -2, 36 * 10**12)
    take(plain, -1, 36 * 10**11)
    for first, worth in ((1, 60 * 10**9), (4, 10**9)):
        valid &= (byte(first - 1) == ord(":")) & (digit(first) <= 5) & (digit(first + 1) <= 9)
        take(valid, first, 10 * worth)
        take(valid, first + 1, worth)
    valid &= np.isin(byte(6), list(b".,"))
    for place in range(1, 10):
        if (valid := valid & (digit(6 + place) <= 9)).any():
            take(valid, 6 + place, 10 ** (9 - place))
    buffers = [None, offsets, pa.py_buffer(data[_MARGIN:])]
    distinct = pa.Array.from_buffers(texts.type, len(texts), buffers).dictionary_encode()
    return distinct.indices.to_numpy(), distinct.dictionary.to_pylist(), removed
