"""Parse abbreviated numbers such as 850K and 1.2M, and tell them from labels such as 3M and 2B."""

import re
from collections.abc import Iterable
from decimal import Decimal

from .names import normalize_name

_POWERS = {"k": 3, "K": 3, "M": 6, "B": 9, "T": 12}
ABBREVIATED = re.compile(r"[+\-\u2212]?[$€£¥₹]?\d[\d.,]{0,30}(?<=\d)[kKMBT]")
SURELY_ABBREVIATED = re.compile(r"[+\-\u2212]?[$€£¥₹]?(?:[\d.,]{1,30}[.,]\d+[kKMB]|\d{3,30}[kK])")
"""This pattern matches the abbreviated numbers that are hardly ever labels."""
_NAME = re.compile(r"volume|vol\.|turnover|market.?cap")
_MOST_LABELS = 20


def are_volumes(texts: Iterable[str], name: str) -> bool:
    """Whether the letters that end some of `texts`, in the column `name`, are multipliers."""
    short = set(filter(ABBREVIATED.fullmatch, texts))
    return bool(short) and bool(
        any(map(SURELY_ABBREVIATED.fullmatch, short))
        or _NAME.search(normalize_name(name))
        or sum(text[-1] in "kK" for text in short) > _MOST_LABELS
    )


def split_volume(text: str) -> tuple[str, int]:
    """Return the number before the letter, and the letter's power of ten."""
    return (text[:-1], _POWERS[text[-1]]) if ABBREVIATED.fullmatch(text) else (text, 0)


def times_power_of_ten(value: float, power: int) -> int | float:
    """Return `value * 10**power` by shifting digits, because 4.1 * 1e6 is not exactly 4,100,000."""
    exact = Decimal(repr(value)).scaleb(power)
    return int(exact) if exact == exact.to_integral_value() else float(exact)
