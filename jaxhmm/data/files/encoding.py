"""Turn the bytes of a text file into text."""

import codecs
import re
from collections.abc import Iterable

from .names import normalize_name
from .options import Options, option, quote

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_PAGES = (*(f"cp{n}" for n in (1252, 1250, 1251, *range(1253, 1258))), "cp932", "gbk", "cp949")
_SHARED = "".join(
    west
    for west, central in zip(
        *(bytes(range(128, 256)).decode(page, "replace") for page in _PAGES[:2]),
        strict=True,
    )
    if west == central != "\ufffd"
)
# A character on which the Western and Central European pages differ, or a run from another script.
_DOUBTFUL = re.compile(
    rf"[^\0-\x7f{_SHARED}]|[^\0-\x7f]{{3}}|(?<![A-Za-z])[^\0-\x7f]{{2}}(?![A-Za-z])"
)


def decode(data: bytes, options: Options) -> tuple[str, bool]:
    """Return the text, and whether its code page is a guess, for `check_guessed_encoding`."""
    marked = next((name for name, marks in _MARKS.items() if data.startswith(marks)), None)
    encoding, guessed = marked or options.encoding or _unmarked_utf16(data), False
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; try utf-8, utf-16 or cp1252") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(
                f"byte {error.start + 1} is not valid {encoding}; check the encoding, or save "
                "the file again as UTF-8"
            ) from None
        page = _page_that_spells(options.names, data[:100_000])
        text, guessed = data.decode(page, "replace"), page == "cp1252"
    if len(re.findall(r"[\0-\x08]", text[:4000])) > 2 + len(text[:4000]) // 100:
        raise ValueError("not a CSV, TSV, xlsx, Parquet, Stata or SPSS file; save it as one")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\0", ""), guessed


def _unmarked_utf16(data: bytes) -> str | None:
    """Detect UTF-16 without a byte-order mark, from the zero in every other byte of ASCII text."""
    even, odd = data[:4000:2].count(0), data[1:4000:2].count(0)
    if abs(even - odd) <= len(data[:4000]) // 4:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _page_that_spells(names: Iterable[str], start: bytes) -> str:
    """Return the first code page in which the file has the caller's column names, or cp1252."""
    non_ascii = [normalize_name(name) for name in names if not name.isascii()]
    for page in _PAGES:
        text = normalize_name(start.decode(page, "replace"))
        if all(name in text for name in non_ascii):
            return page
    return "cp1252"


def check_guessed_encoding(texts: Iterable[object]) -> None:
    """Refuse text that was decoded as cp1252 and could well mean something else."""
    for text in texts:
        if isinstance(text, str) and not text.isascii() and _DOUBTFUL.search(text):
            raise ValueError(
                f"not UTF-8, and the code page is unclear; pass {option('encoding', 'cp1252')} if "
                f"{quote(text)} is spelled right, or else another such as cp1250, cp1251 or gbk"
            )
