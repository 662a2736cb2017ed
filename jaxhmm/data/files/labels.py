"""Add and remove the leading apostrophe (the mark) that keeps a label as text in a CSV file."""

import re
import unicodedata

from .cells import ABSENT, UNCALCULATED, Cell, kind
from .volumes import SURELY_ABBREVIATED

TOTAL = re.compile(r"(grand )?totals?:?|sum:?|summe:?|gesamt:?", re.I)
_ALTERED = re.compile(
    r"""
    [=+\-@\#\s\uff1d\uff0b\uff0d\uff20].*       # a formula or an error value
    | .*\s                                      # a space that would be trimmed
    | true | false
    | [\d\s.,:/-]*\d[\d\s.,:/-]*([ap]m)?        # 007, 1-2, 3:4
    | (\d+[-/\s]?)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*(?(2)|[-/\s]?\d+)
    """,
    re.I | re.S | re.X,
)
_SHOWN_AS_TYPED = re.compile(r"|0|[1-9][0-9]{0,10}")


def _needs_mark(label: str) -> bool:
    """Whether a spreadsheet, or the reader, would take `label` for something other than text."""
    label = label.lstrip("'")
    return kind(label) != "word" or any(
        p.fullmatch(label) for p in (_ALTERED, TOTAL, SURELY_ABBREVIATED)
    )


def mark(label: str) -> str:
    """Return the label as it is written to CSV, with a leading apostrophe if it needs one.

    A short whole number gets none, because a spreadsheet shows it intact.
    """
    return "'" + label if _needs_mark(label) and not _SHOWN_AS_TYPED.fullmatch(label) else label


def is_marked(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.startswith("'") and _needs_mark(cell)


def to_label(cell: Cell) -> str:
    """Return a cell as text, without its mark or stray spaces, and in Unicode normal form NFC."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if not isinstance(cell, str):
        return str(cell).removesuffix(" 00:00:00") if cell == cell else ""
    if cell in (ABSENT, UNCALCULATED):
        return ""
    return unicodedata.normalize("NFC", cell[1:] if is_marked(cell) else cell.strip())
