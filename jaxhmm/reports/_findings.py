"""The section of a report that lists a fit's findings, each with what it means for the reader."""

from collections.abc import Iterable
from xml.etree.ElementTree import Element

from jaxhmm.reports._html import Content, paragraph, tag
from jaxhmm.results import Finding, Fit, findings_of


def reported(fit: Fit) -> list[Finding]:
    """Return the fit's own findings, and one more if only one of many starts reached the best."""
    found, starts = list(findings_of(fit)), len(fit.starts)
    if starts >= 8 and fit.starts["reached_best"].sum() == 1:
        found.append(Finding.of("lone_best_start", starts=starts))
    return found


def explained(findings: Iterable[Finding]) -> Element:
    return with_meanings((finding.message, finding.meaning) for finding in findings)


def with_meanings(messages: Iterable[tuple[str, str]]) -> Element:
    """Return a list of messages in bold, each followed by its meaning unless that is empty."""
    items = []
    for message, meaning in messages:
        explanation = [paragraph(meaning)] if meaning else []
        items.append(tag("li", tag("p", tag("strong", _sentence(message))), *explanation))
    return tag("ul", *items, class_="findings")


def section(fit: Fit) -> Content:
    if found := reported(fit):
        yield explained(found)
    else:
        yield paragraph("The fit converged, and raised no warning.")


def _sentence(message: str) -> str:
    """End the message with a full stop, and capitalise it unless a parameter's name begins it."""
    is_word = message.partition(" ")[0].isalpha()
    return (message[0].upper() + message[1:] if is_word else message).rstrip(".") + "."
