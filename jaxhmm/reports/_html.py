"""HTML as a tree of elements. Strings are always escaped, so a user's text cannot become markup."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias
from xml.etree.ElementTree import Element, tostring

import pandas as pd

Content: TypeAlias = Iterator[Element]
"""The elements of a section. They are made lazily, so that an error loses only the rest of it."""

_LONGEST_CELL = 300


def tag(name: str, /, *children: Element | str, **attributes: str) -> Element:
    """Return an HTML element with these children and attributes.

    Underscores in an attribute's name become hyphens. A trailing one, as in `class_`, is dropped.
    """
    element = Element(name, {k.rstrip("_").replace("_", "-"): v for k, v in attributes.items()})
    for child in children:
        if isinstance(child, Element):
            element.append(child)
        elif len(element):
            element[-1].tail = (element[-1].tail or "") + child
        else:
            element.text = (element.text or "") + child
    return element


def markup(element: Element) -> str:
    """Return the element as HTML text. A lone surrogate, as from a file's name, becomes "?"."""
    return tostring(element, "unicode", method="html").encode(errors="replace").decode()


def paragraph(*sentences: str) -> Element:
    return tag("p", " ".join(filter(None, sentences)))


def aside(text: str) -> Element:
    """Return a note in small print, such as how to read a plot or what was left out."""
    return tag("p", text, class_="aside")


def not_shown(reason: object) -> Element:
    """Return a "Not shown" note that takes the place of something that could not be computed.

    `reason` is text or an exception. A deliberate refusal shows only its message. Any other
    exception also shows its type.
    """
    is_refusal = isinstance(reason, ValueError | NotImplementedError | ImportError)
    if isinstance(reason, Exception) and not (is_refusal and str(reason)):
        reason = f"computing it raised {reason!r}"
    return tag("p", f"Not shown: {str(reason).rstrip('.')}.", class_="absent")


def facts(values: Mapping[str, str], style: str = "facts") -> Element:
    """Return a definition list of names and values, with `style` as its CSS class."""
    pairs = (tag("div", tag("dt", name), tag("dd", value)) for name, value in values.items())
    return tag("dl", *pairs, class_=style)


def table(
    frame: pd.DataFrame, most: int = 100, *, words: Iterable[str] = (), total: int | None = None
) -> Element:
    """Return an HTML table of the frame's first `most` rows, with the index as row headings.

    Cells are text or elements. Columns are styled as numbers, except those named in `words`. If the
    frame is part of a larger table, `total` is the number of rows in that table.
    """
    styles = [{"class_": "words"} if name in words else {} for name in frame.columns]
    total, frame = total or len(frame), frame.head(most)

    def row(first: Element, name: str, cells: Sequence[Any]) -> Element:
        rest = (tag(name, _cell(c), **style) for c, style in zip(cells, styles, strict=True))
        return tag("tr", first, *rest)

    head = row(tag("th", _cell(frame.index.name or ""), class_="words"), "th", frame.columns)
    rows = (
        row(tag("th", _cell(label), scope="row"), "td", cells)
        for label, cells in zip(frame.index, frame.to_numpy(object), strict=True)
    )
    whole = tag("table", tag("thead", head), tag("tbody", *rows))
    capped = [aside(f"{len(frame):,} of {total:,} rows are shown.")] * (total > len(frame))
    return tag("div", tag("div", whole, class_="scroll", tabindex="0"), *capped)


def _cell(value: Any) -> Element | str:
    if isinstance(value, Element):
        return value
    text = str(value)
    return text if len(text) <= _LONGEST_CELL else text[: _LONGEST_CELL - 1] + "…"
