"""Recognise the conventions of files written by R: quoted text, unquoted NA, and row names."""

import re

from .cells import ABSENT, Row, is_empty, is_value, kind

_QUOTED = re.compile(r'"(?:[^"]|"")*+"')
_LOGICAL = {"TRUE", "FALSE", "True", "False"}


def quotes_text(header: str, data: str, rows: list[Row], delimiter: str) -> bool:
    """Return whether the file uses quotes to tell text from other values.

    It does if every name and word is quoted, but the numbers and dates are not all quoted. `header`
    and `data` are the text as written, and `rows` is `data` split into cells.
    """
    if '"' not in header or _bare_fields(header, delimiter):
        return False
    if bare := _bare_fields(data, delimiter):
        return not any(_is_word(field) for field in bare - _LOGICAL)
    return not any(is_value(cell) for _, cells in rows for cell in cells[1:])


def _bare_fields(text: str, delimiter: str) -> set[str]:
    """Return the distinct fields that are not in quotes."""
    outside = _QUOTED.sub("", text).split('"')[0]  # The text may end inside a quote.
    return {field.strip() for field in re.split(f"[{re.escape(delimiter)}\r\n]", outside)} - {""}


def _is_word(field: str) -> bool:
    return kind(field) == "word" and not re.fullmatch(r"[\d:.]+", field)


def mark_unquoted_na(text: str, delimiter: str, start: int) -> str:
    """Replace every unquoted NA in `text`, from the position `start` on, with `ABSENT`."""
    if text.find("NA", start) < 0:
        return text
    parts, other = text[start:].split('"'), f"[^{re.escape(delimiter)}\r\n]"
    outside = re.sub(f"NA(?<!{other}NA)(?!{other})", ABSENT, '"'.join(parts[::2]))
    parts[::2] = outside.split('"')
    return text[:start] + '"'.join(parts)


def has_row_names(header: Row, rows: list[Row], quoted: bool, delimiter: str) -> bool:
    """Return whether each row starts with a unique name for which the header has no cell.

    `quoted` says whether the first of those names is in quotes.
    """
    width = len(header[1]) + 1
    block = [cells for i, (number, cells) in enumerate(rows) if number == rows[0][0] + i]
    if not block or any(len(cells) != width for cells in block):
        return False
    names = [cells[0] for cells in block]
    if len(set(names)) < len(names) or all(is_empty(cells[-1]) for cells in block):
        return False
    # Where a delimiter could as well be part of a value, as in 0,5, require quoted row numbers.
    if delimiter == ",":
        return quoted and all(str(name).isdecimal() for name in names)
    return quoted or delimiter == "\t" or (delimiter == " " and all(map(is_value, names)))
