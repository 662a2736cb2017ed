"""Tell a table with spaces between its fields from one column with spaces in its cells."""

from statistics import mode

from jaxhmm._warnings import warn

from .cells import Row, is_value, kind
from .names import normalize_name
from .options import Options, option, quote


def spaced_header(sample: list[Row], lines: list[str], options: Options, quiet: bool) -> int | None:
    """Return the row number of the header, if the columns are separated by spaces.

    `sample` is `lines` split at spaces. The result is 0 for a table without a header, and None if
    the spaces do not separate columns.
    """
    sample = [row for row in sample if row[0] >= (options.header_row or 0)]
    if not sample:
        return None
    width = mode(len(cells) for _, cells in sample[len(sample) // 2 :])
    if options.header_row is None:
        # The data begin with a full row that is not all words, right below one that is.
        starts = (
            i
            for i in range(1, len(sample))
            if _follows(sample, i, width)
            and len(sample[i - 1][1]) in (width, width - 1)
            and _is_words(sample[i - 1])
            and not _is_words(sample[i])
        )
        first = 1 if lines[sample[0][0] - 1].startswith('"') else next(starts, 1)
    else:
        first = min(options.header_row, 1)
    number, header = sample[first - 1] if first else (0, sample[0][1])
    end = next((i for i in range(first + 1, len(sample)) if not _follows(sample, i, width)), None)
    rows = sample[first:end]
    if not rows or width < 2 or len(header) not in (width, width - 1) or len(rows[0][1]) != width:
        return None
    title = lines[number - 1].strip() if number else ""
    if title.startswith('"') and lines[rows[0][0] - 1].count('"') + len(header) > 1:
        return number
    if names := set(map(normalize_name, options.names)):
        if normalize_name(title) in names:
            return None
        if len(header) > 1 and names <= {normalize_name(str(cell)) for cell in header}:
            return number
    # A row of another width right below shows that the spaces are within cells.
    if end is not None and sample[end][0] == sample[end - 1][0] + 1:
        return None
    columns = list(zip(*(cells for _, cells in rows), strict=True))
    valued = [any(map(is_value, c)) and "word" not in map(kind, c) for c in columns]
    is_phrase = title[:1].isupper() and title == title.capitalize()
    whole = {kind(lines[n - 1]) for n, _ in rows}
    if whole == {"number"} and len(header) == width and not (is_phrase or quiet):
        warn(
            f"{quote(lines[rows[0][0] - 1].strip())} is read as one number; "
            f"pass {option('delimiter', ' ')} if the spaces separate columns"
        )
    if "word" not in whole or (number and any(map(is_value, header))):
        return None
    if len(header) < width:
        return number if valued[0] and any(valued[1:]) else None
    # "Wave 1" and "5 kg" repeat their word.
    repeats = all(len(set(c)) == 1 for c, values in zip(columns, valued, strict=True) if not values)
    return number if sum(valued) > 1 or (any(valued) and not (is_phrase or repeats)) else None


def _follows(sample: list[Row], index: int, width: int) -> bool:
    """Return whether the row at `index` has `width` cells and is right below the previous row."""
    return len(sample[index][1]) == width and sample[index][0] == sample[index - 1][0] + 1


def _is_words(row: Row) -> bool:
    return all(kind(cell) == "word" for cell in row[1])
