"""Plots as images that are embedded in the page.

The images are SVG. Their text is rendered by the browser, which has fonts for every script. Inside
`<img>`, an SVG can neither run code nor fetch anything.
"""

import base64
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from xml.etree.ElementTree import Element

from jaxhmm import plots
from jaxhmm.reports._html import not_shown, tag

_NARROW_INCHES = 4.3
"""The width of a narrow figure in inches: half of the page, or the whole of a phone's screen."""
_MOST_VERTICES = 600
"""A line or shape with more vertices than this is rasterized, which takes fewer bytes."""
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "jaxhmm", "axes.titlesize": "medium"}
_NO_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])


def wide_picture(draw: Callable[[Any], object], caption: str) -> Element:
    """Return a full-width picture of the matplotlib figure that `draw` fills.

    It includes a second, narrow layout for phones, so that the text stays legible there.
    """
    if missing := _note_if_no_matplotlib():
        return missing[0]
    with _figure(9, 3.2) as figure:
        draw(figure)
        image = tag("img", src=_data_url(figure), alt=caption)
        figure.set_size_inches(_NARROW_INCHES, min(figure.get_figheight(), 4))
        for ax in figure.axes:
            if hasattr(locator := ax.xaxis.get_major_locator(), "maxticks"):  # A date axis.
                locator.minticks, locator.maxticks = 2, dict.fromkeys(locator.maxticks, 6)
        narrow = tag("source", media="(max-width: 640px)", srcset=_data_url(figure))
    return tag("figure", tag("picture", narrow, image), tag("figcaption", caption))


def gallery(
    drawings: Sequence[tuple[Callable[..., object], str]], *, captions: bool = False
) -> Element:
    """Return a gallery of plots, two side by side where there is room.

    Each drawing is a function that takes `ax`, and a description. The description is the image's
    alternative text, and with `captions` also its caption.
    """
    if missing := _note_if_no_matplotlib():
        return missing[0]
    items = []
    for plot, description in drawings:
        with _figure(_NARROW_INCHES, 3.3) as figure:
            plot(ax=figure.subplots())
            image = tag("img", src=_data_url(figure), alt=description)
        items.append(tag("figure", image, *[tag("figcaption", description)] * captions))
    return tag("div", *items, class_="gallery")


def _note_if_no_matplotlib() -> list[Element]:
    """Return a list with a note on how to install matplotlib, or an empty list if it is there."""
    try:
        plots.require_matplotlib()
    except ModuleNotFoundError as error:
        return [not_shown(error)]
    return []


@contextmanager
def _figure(*size: float) -> Iterator[Any]:
    """Yield a new figure in the report's style, whatever the user's matplotlib settings are."""
    from matplotlib import style
    from matplotlib.figure import Figure

    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield Figure((size[0], size[1]), layout="constrained")


def _data_url(figure: Any) -> str:
    """Return the figure as the data URL of an SVG image."""
    for ax in figure.axes:
        for line in ax.lines:
            line.set_rasterized(len(line.get_xydata()) > _MOST_VERTICES)
        for shapes in ax.collections:
            if not shapes.get_rasterized():
                shapes.set_rasterized(sum(map(len, shapes.get_paths())) > _MOST_VERTICES)
    image = io.BytesIO()
    figure.savefig(image, format="svg", dpi=170, metadata=_NO_METADATA)
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
