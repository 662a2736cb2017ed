"""Find where a file's first table ends and another begins."""

from bisect import bisect

from .cells import Row, is_empty, is_value, kind
from .options import SAMPLE_ROWS

MOST_TITLES = 20
"""The most rows that may lie between two tables, counting the second table's header."""


def next_table(rows: list[Row], empty: list[Row], header: Row) -> tuple[int, int] | None:
    """Look for a second table among the data `rows`, and return None if there is none.

    Otherwise return how many of `rows` belong to the first table, and the row number of the second
    table's header. That header follows an `empty` row and perhaps some titles, and has words in the
    columns where the first table has numbers or dates.
    """
    if not rows or not empty or empty[-1][0] < rows[0][0]:
        return None
    if not any(is_value(cell) for _, cells in rows[:SAMPLE_ROWS] for cell in cells):
        return None
    numbers = [number for number, _ in rows]
    for start in sorted({bisect(numbers, number) for number, _ in empty} - {0}):
        between = []
        for row in rows[start : start + MOST_TITLES]:
            if not _is_heading(row):
                break
            between.append(row)
        if not between:
            continue
        valued = {
            i for _, c in rows[max(start - 5, 0) : start] for i in range(len(c)) if is_value(c[i])
        }
        for number, cells in reversed(between):
            words = {i for i in valued if i < len(cells) and kind(cells[i]) == "word"}
            titled = number > between[0][0] and sum(not is_empty(c) for c in between[0][1]) < len(
                header[1]
            )
            names = words - {0} and 2 * len(words - {0}) >= len(valued - {0})
            # With no title, the same header again may well continue the same table.
            if names and (titled or (len(words) > 1 and cells != header[1])):
                return start, number
    return None


def _is_heading(row: Row) -> bool:
    return not any(map(is_value, row[1])) and "word" in map(kind, row[1])
