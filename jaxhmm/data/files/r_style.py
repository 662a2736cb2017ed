"""What R's writers mean by their quotes, and by a header that is one name short."""

import re

from .cells import ABSENT, Row, is_empty, is_value, kind

_QUOTED = re.compile(r'"(?:[^"]|"")*+"')
_LOGICAL = {"TRUE", "FALSE", "True", "False"}


def quotes_text(header: str, data: str, rows: list[Row], delimiter: str) -> bool:
    """Whether the quotes tell text from the rest: every name and word has them, but not all else.

    `header` and `data` are the text as written, and `rows` is `data` split.
    """
    if '"' not in header or _bare_fields(header, delimiter):
        return False
    if bare := _bare_fields(data, delimiter):
        return not any(_is_word(field) for field in bare - _LOGICAL)
    return not any(is_value(cell) for _, cells in rows for cell in cells[1:])


def _bare_fields(text: str, delimiter: str) -> set[str]:
    outside = _QUOTED.sub("", text).split('"')[0]  # The text may end inside a quote.
    return {field.strip() for field in re.split(f"[{re.escape(delimiter)}\r\n]", outside)} - {""}


def _is_word(field: str) -> bool:
    return kind(field) == "word" and not re.fullmatch(r"[\d:.]+", field)


def with_absent(text: str, delimiter: str, start: int) -> str:
    """`text` with `ABSENT` for every bare NA from the position `start` on."""
    if text.find("NA", start) < 0:
        return text
    parts, other = text[start:].split('"'), f"[^{re.escape(delimiter)}\r\n]"
    outside = re.sub(f"NA(?<!{other}NA)(?!{other})", ABSENT, '"'.join(parts[::2]))
    parts[::2] = outside.split('"')
    return text[:start] + '"'.join(parts)


def has_row_names(header: Row, rows: list[Row], quoted: bool, delimiter: str) -> bool:
    """Whether each row starts with a name of its own, `quoted` or not, that the header lacks."""
    width = len(header[1]) + 1
    block = [cells for i, (number, cells) in enumerate(rows) if number == rows[0][0] + i]
    if not block or any(len(cells) != width for cells in block):
        return False
    names = [cells[0] for cells in block]
    if len(set(names)) < len(names) or all(is_empty(cells[-1]) for cells in block):
        return False
    # Where a delimiter could as well be part of a value, as in 0,5, the names must be plain.
    if delimiter == ",":
        return quoted and all(str(name).isdecimal() for name in names)
    return quoted or delimiter == "\t" or (delimiter == " " and all(map(is_value, names)))
