"""Parse numbers with either decimal mark, thousands separators, and currency or percent signs."""

import re
from collections.abc import Iterable
from decimal import Decimal

_UNIT = re.compile("[$€£¥₹%]")
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '")
_PLAIN = {
    mark: re.compile(rf"[+-]?(?:\d++[{mark}]?\d*+|[{mark}]\d++)(?:[eE][+-]?\d{{1,3}})?")
    for mark in ".,"
}
# Groups of two before the last group are the Indian style, 12,34,567.
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other} '])(?:(?:\d{{3}}\1)*|{indian})\d{{3}}{tail}")
    for mark, other, indian, tail in (
        (".", ",", r"(?:\d\d,)+", r"(?:\.\d*)?"),
        (",", ".", r"(?!)", r"(?:,\d*)?"),
    )
}
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.I)
_AFFIXED = re.compile(r"([+-]?)(?:[$€£¥₹] ?([^%]+)|([^%]+?) ?[$€£¥₹%])")
# Longer than any float needs. It also keeps the patterns above quick on long text.
_MAX_LENGTH = 400


def parse_number(text: str, mark: str) -> int | float | None:
    """Parse `text` with `mark` as its decimal mark, correctly rounded. Return None on failure."""
    if len(text) > _MAX_LENGTH:
        return None
    if _PLAIN[mark].fullmatch(text):
        return _to_number(text)
    text = text.translate(_TYPOGRAPHY)
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    percent = text.endswith("%")
    if affixed := _AFFIXED.fullmatch(text):
        text = affixed[1] + (affixed[2] or affixed[3])
    if grouped := _GROUPED[mark].fullmatch(text):
        text = text.replace(grouped[1], "")
    if not _PLAIN[mark].fullmatch(text):
        return float(text) if text.isascii() and _INFINITY.fullmatch(text) else None
    # Shifting the digits rounds once, where dividing by 100 would round twice.
    return float(Decimal(text.replace(",", ".")).scaleb(-2)) if percent else _to_number(text)


def _to_number(text: str) -> int | float:
    whole = text.lstrip("+-").isdigit() and (len(text) < 19 or abs(int(text)) < 2**63)
    return int(text) if whole else float(text.replace(",", "."))


def possible_decimal_marks(texts: Iterable[str]) -> str:
    """Return the decimal marks under which every one of `texts` is a number."""
    marked = [text for text in texts if "." in text or "," in text]
    return "".join(
        mark
        for mark in ".,"
        if all(_PLAIN[mark].fullmatch(t) or parse_number(t, mark) is not None for t in marked)
    )


def units(texts: Iterable[str]) -> set[str]:
    """Return the currency and percent signs that occur in `texts`."""
    return set(_UNIT.findall("".join(texts)))
