"""The HTML document that holds a report's sections."""

from collections.abc import Mapping
from importlib.resources import files
from xml.etree.ElementTree import Element

from jaxhmm.reports._html import Content, facts, markup, not_shown, tag

_CONTENT_SECURITY_POLICY = (
    "default-src 'none'; img-src data:; style-src 'unsafe-inline'; base-uri 'none'; "
    "form-action 'none'"
)


def page(
    title: str, subtitle: str, headline: Mapping[str, str], sections: Mapping[str, Content]
) -> str:
    """Return the whole document as text. `headline` holds the figures shown under the title."""
    anchors = {name: name.lower().replace(" ", "-") for name in sections}
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_CONTENT_SECURITY_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", files("jaxhmm.reports").joinpath("report.css").read_text("utf-8")),
    )
    links = (tag("a", name, href=f"#{anchor}") for name, anchor in anchors.items())
    header = tag("header", tag("h1", title), tag("p", subtitle), facts(headline, "headline"))
    parts = (
        tag("section", tag("h2", name), *collect_until_error(content), id=anchors[name])
        for name, content in sections.items()
    )
    footer = tag("footer", "Made with jaxhmm. States count from 0.")
    body = tag("body", header, tag("nav", *links), tag("main", *parts), footer)
    return f"<!doctype html>\n{markup(tag('html', head, body, lang='en'))}\n"


def collect_until_error(content: Content) -> list[Element]:
    """Collect the elements of `content`. If it raises, end them with a note that says why."""
    elements = []
    try:
        for element in content:
            elements.append(element)
    except Exception as error:  # A user's own family can raise anything.
        elements.append(not_shown(error))
    return elements
