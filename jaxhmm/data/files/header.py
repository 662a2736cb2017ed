"""Find the row that holds the column names."""

from collections.abc import Sequence
from itertools import zip_longest

from .cells import Cell, Row, is_empty, is_value, kind, usual_kind
from .labels import to_label
from .names import normalize_name
from .options import Options, option, quote


def find_header(sample: list[Row], options: Options) -> Row:
    """Find the header among the first non-empty rows. The data start below its row number."""
    if options.header_row == 0:
        return 0, [""] * len(sample[0][1])
    if options.header_row is None:
        number, cells = _likeliest_header(sample, options.names)
    elif sample[0][0] == options.header_row:
        number, cells = sample[0]
    else:
        raise ValueError(f"the header row, {options.header_row}, is empty")
    return _join_ticker_rows([row for row in sample if row[0] >= number][:3]) or (number, cells)


def _likeliest_header(sample: list[Row], names: Sequence[str]) -> Row:
    """Choose the header from the rows above the data.

    The row that holds most of `names` wins. Ties go to a row that is not a comment, then to the row
    with most cells filled, and then to the first.
    """
    lower = [cells for _, cells in sample[len(sample) // 2 :]]
    kinds = [usual_kind(column) for column in zip_longest(*lower, fillvalue="")]
    valued = [i for i, usual in enumerate(kinds) if usual in ("number", "date")]
    wanted = set(map(normalize_name, names))

    def rank(row: Row) -> tuple[int, bool, int]:
        labels = [to_label(cell) for cell in row[1]]
        comment = str(row[1][0]).startswith("#") and labels[0] != "#"
        filled = sum(map(bool, labels[: len(kinds)]))
        return len(wanted & set(map(normalize_name, labels))), not comment, filled

    above = []
    for number, cells in sample:
        under = [cells[i] for i in valued if i < len(cells)]
        filled = sum(not is_empty(cell) for cell in cells)
        is_wide = 2 * filled > len(kinds) - kinds.count("missing")
        if is_wide and any(map(is_value, under)) and "word" not in map(kind, under):
            # Names can be numbers, as in "firm,2023,2024", but only the caller can vouch for that.
            if wanted and rank((number, cells))[0] == len(wanted):
                above.append((number, cells))
            if not above:
                raise ValueError(
                    f"row {number} ({quote(under[0])}) looks like data, not column names; pass "
                    f"{option('header_row', number)} if it is the header, or 0 if there is none"
                )
            return _prefer_header_below_prose(above, max(above, key=rank), valued, wanted)
        above.append((number, cells))
    return max(above, key=rank)


def _prefer_header_below_prose(
    above: list[Row], best: Row, valued: list[int], wanted: set[str]
) -> Row:
    """Return the row just above the data if `best` seems to be prose, and otherwise `best`.

    A header with an empty first cell, such as ",Mom", has fewer cells filled than a sentence with
    commas some paragraphs above it, so the sentence would outrank it.
    """
    number, cells = above[-1]
    names = [cells[i] if i < len(cells) else "" for i in valued if i]
    has_empty_corner = is_empty(cells[0]) and {*map(kind, names)} == {"word"}
    apart = number - best[0] > len(above) - 1 - above.index(best)
    named = wanted & {normalize_name(to_label(cell)) for cell in best[1]}
    return above[-1] if has_empty_corner and apart and not named else best


def _join_ticker_rows(rows: list[Row]) -> Row | None:
    """Merge the three header rows, Price, Ticker and Date, that the yfinance package writes."""
    if len(rows) < 3 or [normalize_name(str(cells[0])) for _, cells in rows[:2]] != [
        "price",
        "ticker",
    ]:
        return None
    (_, fields), (_, tickers), (number, dates) = rows
    if not all(map(is_empty, dates[1:])):
        return None
    names: list[Cell] = fields[1:]
    if len(set(tickers[1:])) > 1:
        names = [f"{field} {ticker}" for field, ticker in zip(names, tickers[1:], strict=False)]
    return number, [dates[0], *names]
