"""Cut the table out of a file's rows: below the titles, above the notes, without empty rows."""

import re
from bisect import bisect
from collections.abc import Iterator
from itertools import islice, zip_longest
from statistics import mode

import pyarrow as pa

from jaxhmm._warnings import warn

from .body import NO_BODY, Body
from .cells import Cell, Row, is_empty, kind, usual_kind
from .header import find_header
from .labels import TOTAL, to_label
from .options import SAMPLE_ROWS, Options, option, quote
from .sections import MOST_TITLES, next_table
from .table import Table

_PERIOD = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d)?")
_CODE = re.compile(r"(?<![\w.])-?99+(?:\.9+)?(?!\.?\d)")


def cut_table(
    source: Iterator[Row],
    options: Options,
    delimiter: str | None,
    limit: int | None,
    body: Body = NO_BODY,
    row_names: bool = False,
) -> Table:
    """Return the table in the rows of `source`, or its first `limit` rows.

    `delimiter` is None for a worksheet. `body` holds the regular middle rows, which `source` skips.
    With `row_names`, each row starts with a name for which the header has no cell.
    """
    rows: list[Row] = []
    empty: list[Row] = []
    for row in source:
        if row[0] >= (options.header_row or 0):
            (empty if all(map(is_empty, row[1])) else rows).append(row)
        if limit and len(rows) == limit + MOST_TITLES:
            break
    if not rows:
        raise ValueError(
            "there is nothing from the header row on" if options.header_row else "the file is empty"
        )
    header_number, header = find_header(rows[:SAMPLE_ROWS], options)
    notes = (str(cell) for n, cells in rows[:SAMPLE_ROWS] if n < header_number for cell in cells)
    codes = [code for note in notes if "missing" in note.lower() for code in _CODE.findall(note)]
    rows = [row for row in rows if row[0] > header_number]
    if following := next_table(rows, empty, (header_number, header)):
        del rows[following[0] :]
        body = body if rows[-1][0] > body.numbers.start else NO_BODY
        if not limit:
            warn(
                f"only the table that ends in row {rows[-1][0]} is read, but another follows; "
                f"pass {option('header_row', following[1])} to read that one, or delete it"
            )
    rows = rows[:limit]
    header = ["", *header] if row_names else header
    # Blanks and dashes right below the header are a row of units, not an observation.
    if rows and {str(cell).strip() for cell in rows[0][1]} == {"", "-"}:
        del rows[0]
    if rows and len(rows[0][1]) + len(header) > 2:
        _drop_footer(rows)
    if not rows:
        raise ValueError(f"there are no rows of data below the header in row {header_number}")
    if delimiter:
        _check_widths(rows, header, header_number)

    start = [cells for _, cells in islice(rows, SAMPLE_ROWS)]
    samples = [list(cells[1:]) for cells in zip_longest(header, *start, fillvalue="")]
    labels = [to_label(cell) for cell in header] + [""] * (len(samples) - len(header))
    # Without dates or labels, a row of missing values looks just like a spacer.
    gaps = [
        (number, cells)
        for number, cells in empty
        if rows[0][0] < number < rows[-1][0]
        and (not delimiter or max(len(cells), 1) >= len(header))
    ]
    if gaps and "" in options.missing:
        rows = sorted(rows + gaps, key=lambda row: row[0])
    elif gaps and not limit and {*map(usual_kind, samples)} <= {"number", "missing"}:
        warn(
            f"skipped {len(gaps)} empty row(s), from row {gaps[0][0]}; "
            f"pass {option('missing', '')} if they are missing observations"
        )

    numbers = [number for number, _ in rows]
    cut = bisect(numbers, body.numbers.start)

    def column(position: int) -> list[Cell] | pa.Array:
        own = [cells[position] if position < len(cells) else "" for _, cells in rows]
        return body.between(own[:cut], own[cut:], position)

    def is_blank(cells: list[Cell] | pa.Array) -> bool:
        return all(map(is_empty, cells if isinstance(cells, list) else cells.unique().to_pylist()))

    kept = [i for i, label in enumerate(labels) if label or not is_blank(column(i))]
    if row_names and not all(kind(c) == "date" or _PERIOD.fullmatch(str(c)) for c in samples[0]):
        kept = [i for i in kept if i]
    return Table(
        names=[labels[i] or f"column{n}" for n, i in enumerate(kept, 1)],
        row_numbers=[*numbers[:cut], *body.numbers, *numbers[cut:]],
        column=lambda position: column(kept[position]),
        samples=samples,
        delimiter=delimiter,
        noted_missing=tuple(dict.fromkeys(map(float, codes))),
    )


def _drop_footer(rows: list[Row]) -> None:
    """Remove notes and totals from the end, where they cannot be data."""
    while len(rows) > 1:
        number, cells = rows[-1]
        position, first = next((i, cell) for i, cell in enumerate(cells) if not is_empty(cell))
        above = [row[position] for _, row in rows[-SAMPLE_ROWS:-1] if position < len(row)]
        misplaced = usual_kind(above) in ("number", "date")
        text = str(first).strip()
        if TOTAL.fullmatch(text) and not misplaced and first not in above:
            raise ValueError(f"row {number} ({quote(first)}) looks like a row of totals; delete it")
        alone = position == 0 and all(map(is_empty, cells[1:]))
        note = alone and kind(first) == "word" and " " in text and (misplaced or len(cells) == 1)
        if not note and not (misplaced and TOTAL.fullmatch(text)):
            return
        rows.pop()


def _check_widths(rows: list[Row], header: list[Cell], header_number: int) -> None:
    """Refuse a row with a field too many or too few, since its values may have shifted."""
    named = max((i + 1 for i, cell in enumerate(header) if not is_empty(cell)), default=len(header))
    usual = mode(len(cells) for _, cells in rows[:SAMPLE_ROWS])
    for number, cells in rows:
        surplus = cells[len(header) :]
        if len(cells) < named or (
            surplus and (len(cells) > usual or not all(map(is_empty, surplus)))
        ):
            raise ValueError(
                f"row {number} has {len(cells)} field(s) but row {header_number or rows[0][0]} has "
                f"{len(header)}; complete the row and quote values that contain the delimiter, "
                "or set delimiter (--delimiter) or header_row (--header-row)"
            )
