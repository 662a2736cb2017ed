"""The report's section on the decoded states over time."""

import numpy as np
import pandas as pd

from jaxhmm import plots
from jaxhmm.data import Data
from jaxhmm.reports import _pictures
from jaxhmm.reports._excerpt import data_of, excerpt
from jaxhmm.reports._html import Content, aside, table, tag
from jaxhmm.reports._words import fixed, percent
from jaxhmm.results import Fit

CARPET_CAPTION = (
    "Each row is the likeliest sequence of states of one {0}, sorted by mean state. Of more than "
    "500 rows or 1,000 times, an even spread is drawn."
)
"""The caption of a carpet plot. Its placeholder takes "unit" or "series"."""
MOST_DECODED = 2_000_000
"""The most rows that are decoded for a report. Of larger data, an excerpt is used."""
_MOST_DRAWN, _MOST_TIMES = 20_000, 2000
"""The most rows in the plot of one series, and the most times in the plot of a panel's shares."""


def section(fit: Fit) -> Content:
    part = excerpt(data_of(fit), MOST_DECODED)
    data = part.data
    yield table(_occupancy_table(fit, data))
    yield aside(
        "The share is of occasions, by the states' probabilities. Visits and their mean length in "
        "occasions are along the likeliest path. Certainty is the mean probability of the state "
        "where that path is in it."
    )
    yield from part.remark("this section uses")
    if data.n_units == 1:
        drawn = excerpt(data_of(fit), _MOST_DRAWN)
        caption = "The series shaded by its likeliest path, above the probability of each state."
        yield _pictures.wide_picture(
            lambda figure: plots.regimes_sheet(figure, fit, drawn.data), caption
        )
        yield from drawn.remark("the plot shows")
        return
    yield _pictures.wide_picture(
        lambda f: plots.regimes_sheet(f, fit, data), CARPET_CAPTION.format("unit")
    )
    if 1 < len(data.index.levels[1]) <= min(_MOST_TIMES, data.lengths.sum() / 5):
        caption = "The expected share of the units in each state, over time."
        yield _pictures.wide_picture(lambda f: plots.shares(fit, data, ax=f.subplots()), caption)
    if getattr(fit.model.chain, "chains", None):
        yield tag("h3", "Latent classes")
        yield table(_class_table(fit))


def _occupancy_table(fit: Fit, data: Data) -> pd.DataFrame:
    """Return a table of each state's share, visits, mean length of a visit, and certainty."""
    states, probabilities = fit.decode(data).to_numpy(), fit.smooth(data).to_numpy()
    weights = data.weights.repeat(data.lengths) * (states >= 0)
    states = np.maximum(states, 0)
    enters = np.diff(states, prepend=-1) != 0
    enters[np.cumsum(data.lengths) - data.lengths] = True
    own = probabilities[np.arange(len(states)), states]
    time, visits, certainty = (
        np.bincount(states, weights * x, fit.model.states) for x in (1, enters, own)
    )
    with np.errstate(invalid="ignore"):
        cells = {
            "Share": list(map(percent, weights @ probabilities / weights.sum())),
            "Visits": [fixed(count, 0) for count in visits],
            "Mean length": [fixed(length, 1) for length in time / visits],
            "Certainty": list(map(percent, certainty / time)),
        }
    return pd.DataFrame(cells).rename_axis("State")


def _class_table(fit: Fit) -> pd.DataFrame:
    """Return a table of each latent class's share, and of how many units are likeliest in it."""
    probabilities, weights = fit.classes().to_numpy(), fit.data.weights  # type: ignore[attr-defined,unused-ignore]
    assigned = np.bincount(probabilities.argmax(1), weights, probabilities.shape[1])
    cells = {
        "Share of units": list(map(percent, weights @ probabilities / weights.sum())),
        "Units likeliest in it": [fixed(count, 0) for count in assigned],
    }
    return pd.DataFrame(cells).rename_axis("Class")
