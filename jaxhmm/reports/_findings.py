"""A fit's warnings, each with what it means for the reader."""

from collections.abc import Iterable
from xml.etree.ElementTree import Element

from jaxhmm.reports._html import Content, paragraph, tag
from jaxhmm.results import Fit

_MEANINGS = {
    "did not converge": "The search ended before it reached a maximum, so the estimates could "
    "still move. Fit again from this result, with more iterations or another optimizer.",
    "was interrupted": "The estimates are those reached so far, and could still move.",
    "scored higher only by": "Some trial fits shrank a state onto a single value, which flatters "
    "the likelihood. A sound fit was preferred, so nothing needs doing.",
    "collapsed ": "A state has shrunk onto a single value or line, which makes the fit look far "
    "better than it is. Do not compare its AIC or BIC with others. Look for repeated values or a "
    "constant column, or use fewer states.",
    "have identical emissions": "The data look the same in both, so they cannot be told apart. "
    "Fewer states may do.",
    "more states (": "The data cannot tell so many states apart. Use fewer.",
    "more parameters (": "There are too few data to determine this model. Use a smaller one.",
    "possible separation": "A covariate predicts some outcome almost perfectly. The sign of its "
    "effect may be right, but its size and interval are not to be trusted.",
    "is too far from 0": "Its effect may be lost in rounding. Subtract its mean and fit again.",
    "would underflow or overflow": "Some values are too extreme to compute with, usually because "
    "a covariate lies far from 0.",
    " is empty: ": "The model has a state that the data do not use. Fewer states may do.",
    "unvisited histories": "These runs of states never occur in the data, so their rows of the "
    "transition table say nothing.",
    "reached the best likelihood": "The likelihood has several peaks, and a higher one may have "
    "been missed. Fit again with more starts or another seed to confirm.",
}


def messages(fit: Fit) -> list[str]:
    starts = len(fit.starts)
    if starts >= 8 and fit.starts["reached_best"].sum() == 1:
        return [*fit.warnings, f"only 1 of {starts} starts reached the best likelihood"]
    return list(fit.warnings)


def explained(found: Iterable[str]) -> Element:
    items = []
    for message in found:
        # The earliest phrase decides, since users' names come later in a message.
        phrases = sorted((phrase for phrase in _MEANINGS if phrase in message), key=message.index)
        meaning = (paragraph(_MEANINGS[phrase]) for phrase in phrases[:1])
        items.append(tag("li", tag("p", tag("strong", _sentence(message))), *meaning))
    return tag("ul", *items, class_="findings")


def section(fit: Fit) -> Content:
    if found := messages(fit):
        yield explained(found)
    else:
        yield paragraph("The fit converged, and raised no warning.")


def _sentence(message: str) -> str:
    """With a capital, unless it begins with the name of a parameter."""
    is_word = message.partition(" ")[0].isalpha()
    return (message[0].upper() + message[1:] if is_word else message).rstrip(".") + "."
