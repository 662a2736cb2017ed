"""The report's section on how a `Selection` chose among its fits."""

from functools import partial
from xml.etree.ElementTree import Element

import pandas as pd

from jaxhmm import plots
from jaxhmm.fitting import Selection
from jaxhmm.reports import _pictures
from jaxhmm.reports._html import Content, paragraph, table, tag
from jaxhmm.reports._model import STATUSES, outline
from jaxhmm.reports._words import counted, fixed

CRITERIA = {
    "aic": "AIC",
    "bic": "BIC",
    "icl": "ICL",
    "bic_units": "BIC by units",
    "held_out": "held-out log-likelihood",
}


def section(selection: Selection) -> Content:
    frame, best, name = _frame(selection), selection.best.model, selection.criterion
    found = [verdict(selection)]
    rivals = frame[~frame["best"] & ~frame["collapsed"]]
    if len(rivals):
        gaps = (rivals[name] - frame[name][frame["best"]].item()).abs()
        states, order = rivals.loc[gaps.idxmin(), ["states", "order"]]
        behind = f"{counted(states, 'state')}, order {order}, which is {fixed(gaps.min())} behind"
        found.append(f"Next comes {behind}.")
    for column, own, what in (
        ("states", best.states, "number of states"),
        ("order", best.order, "order"),
    ):
        if frame[column].min() < own == frame[column].max():
            found.append(f"No higher {what} was tried, and one might do better.")
    if frame["collapsed"].any():
        found.append("A collapsed fit has an inflated likelihood, and wins only if all are.")
    yield paragraph(*found, "The sections below describe the chosen model.")
    yield grid(selection, 100)
    caption = f"The {CRITERIA[name]} of each model. Darker is better, and the chosen one is boxed."
    yield _pictures.gallery([(partial(plots.selection, selection), caption)], captions=True)


def verdict(selection: Selection) -> str:
    """Return a sentence that says which model is best, and by which criterion."""
    return (
        f"Of {counted(len(selection.fits), 'model')}, the best by "
        f"{CRITERIA[selection.criterion]} has {outline(selection.best.model)}."
    )


def grid(selection: Selection, most: int) -> Element:
    """Return a table of up to `most` models and their criteria, with the best one marked."""
    frame = _frame(selection)
    names = [selection.criterion, *(n for n in CRITERIA if n in frame and n != selection.criterion)]
    cells = {"Order": frame["order"]}
    cells |= {CRITERIA[n][0].upper() + CRITERIA[n][1:]: frame[n].map(fixed) for n in names}
    cells |= {
        "Log-likelihood": frame["log_likelihood"].map(fixed),
        "Parameters": frame["n_parameters"],
        "Status": frame["status"].replace(STATUSES).mask(frame["collapsed"], "collapsed"),
    }
    shown = pd.DataFrame(cells).astype(object)
    best, column = frame["best"].argmax(), shown.columns[1]
    shown[column] = [
        tag("mark", f"best: {text}") if i == best else text for i, text in shown[column].items()
    ]
    return table(shown.set_axis(pd.Index(frame["states"], name="States")), most)


def _frame(selection: Selection) -> pd.DataFrame:
    """Return the selection's table. ICL costs a pass, so it is included only as the criterion."""
    return selection.to_frame(icl=selection.criterion == "icl")
