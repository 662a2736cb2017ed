"""A result at a glance, for notebooks."""

import math
from xml.etree.ElementTree import Element

import jax
import pandas as pd

from jaxhmm._tracing import is_traced
from jaxhmm.fitting import Selection
from jaxhmm.models import HMM
from jaxhmm.parameters import parameters
from jaxhmm.reports import _batch, _choice, _estimates, _findings, _model
from jaxhmm.reports._html import Content, markup, paragraph, table, tag
from jaxhmm.reports._words import counted
from jaxhmm.results import Fit, Fits, findings_of

_MOST_VALUES, _MOST_SERIES, _MOST_MODELS = 24, 10, 40


def snippet(result: HMM | Fit | Fits | Selection) -> str:
    """A small fragment of HTML. It draws nothing, reads no data and compiles nothing."""
    if not isinstance(result, HMM | Fit | Fits | Selection):
        kind = type(result).__name__
        raise ValueError(f"a snippet is of an HMM, Fit, Fits or Selection, not of {kind}")
    # The classes keep a notebook from setting what lies between two dollar signs as mathematics.
    return markup(tag("div", *_content(result), class_="jaxhmm tex2jax_ignore mathjax_ignore"))


def _content(result: HMM | Fit | Fits | Selection) -> Content:
    match result:
        case Selection():
            yield _heading("Selection", _choice.verdict(result))
            yield _choice.grid(result, _MOST_MODELS)
        case Fits():
            counts = ", ".join(f"{n} {what.lower()}" for what, n in _batch.tally(result).items())
            yield _heading("Fits", f"{_model.outline(result.model)}; {counts}.")
            yield _batch.series_table(result, _MOST_SERIES)
        case Fit():
            status = _model.STATUSES.get(result.status, result.status)
            yield _heading("Fit", f"{_model.outline(result.model)}; {status}.")
            if result.warnings:
                yield _findings.explained(findings_of(result))
            yield table(pd.DataFrame(_model.figures(result), [""]))
            yield from _values(result.model)
        case _:
            yield _heading("HMM", f"{_model.outline(result)}.")
            yield from _values(result)


def _heading(kind: str, text: str) -> Element:
    return tag("p", tag("strong", kind), f": {text}")


def _values(model: HMM) -> Content:
    first = parameters(model.chain)[0]
    if is_traced(model):
        yield paragraph("Its values are being traced.")
    elif stack := first.raw.shape[: first.raw.ndim - len(first.axes)]:
        yield paragraph(f"A stack of {counted(math.prod(stack), 'model')}.")
    else:
        model = jax.device_get(model)  # With JAX's arrays, each operation would be compiled.
        yield from _model.in_words(model)
        yield _estimates.values_table(model, _MOST_VALUES)
