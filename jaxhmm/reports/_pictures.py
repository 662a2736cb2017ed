"""Plots as images inside the page.

They are SVG whose text is left to the browser, which has fonts for every script. Within `<img>` an
SVG can neither run nor fetch anything.
"""

import base64
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from xml.etree.ElementTree import Element

from jaxhmm import plots
from jaxhmm.reports._html import absent, tag

_NARROW = 4.3
"""Inches: half the page, or the whole of a phone."""
_MOST_VERTICES = 600
"""Beyond this, pixels are smaller than shapes."""
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "jaxhmm", "axes.titlesize": "medium"}
_NO_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])


def wide(draw: Callable[[Any], object], caption: str) -> Element:
    """`draw` fills a figure. A phone gets it laid out afresh, so that its text stays legible."""
    if missing := _without_matplotlib():
        return missing[0]
    with _figure(9, 3.2) as figure:
        draw(figure)
        image = tag("img", src=_address(figure), alt=caption)
        figure.set_size_inches(_NARROW, min(figure.get_figheight(), 4))
        for ax in figure.axes:
            if hasattr(locator := ax.xaxis.get_major_locator(), "maxticks"):  # Of dates.
                locator.minticks, locator.maxticks = 2, dict.fromkeys(locator.maxticks, 6)
        narrow = tag("source", media="(max-width: 640px)", srcset=_address(figure))
    return tag("figure", tag("picture", narrow, image), tag("figcaption", caption))


def gallery(
    drawings: Sequence[tuple[Callable[..., object], str]], *, captions: bool = False
) -> Element:
    """Plots that take `ax`, each with a description, two abreast where there is room."""
    if missing := _without_matplotlib():
        return missing[0]
    items = []
    for plot, description in drawings:
        with _figure(_NARROW, 3.3) as figure:
            plot(ax=figure.subplots())
            image = tag("img", src=_address(figure), alt=description)
        items.append(tag("figure", image, *[tag("figcaption", description)] * captions))
    return tag("div", *items, class_="gallery")


def _without_matplotlib() -> list[Element]:
    try:
        plots.require_matplotlib()
    except ModuleNotFoundError as error:
        return [absent(error)]
    return []


@contextmanager
def _figure(*size: float) -> Iterator[Any]:
    """In our style, whatever the user's settings."""
    from matplotlib import style
    from matplotlib.figure import Figure

    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield Figure((size[0], size[1]), layout="constrained")


def _address(figure: Any) -> str:
    for ax in figure.axes:
        for line in ax.lines:
            line.set_rasterized(len(line.get_xydata()) > _MOST_VERTICES)
        for shapes in ax.collections:
            if not shapes.get_rasterized():
                shapes.set_rasterized(sum(map(len, shapes.get_paths())) > _MOST_VERTICES)
    image = io.BytesIO()
    figure.savefig(image, format="svg", dpi=170, metadata=_NO_METADATA)
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
