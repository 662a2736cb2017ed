"""The report's section on the distribution of the data in each state."""

from functools import partial

import numpy as np
import pandas as pd

from jaxhmm import plots
from jaxhmm.reports import _pictures
from jaxhmm.reports._excerpt import excerpt_for_checks
from jaxhmm.reports._html import Content, aside, paragraph, table
from jaxhmm.reports._words import number, percent
from jaxhmm.results import Fit

DENSITIES_NOTE = (
    "Grey is the data. Each state's distribution is scaled by its share, so together they should "
    "follow the grey."
)
"""The note on how to read a plot of the densities."""
_MOST_STATES, _MOST_RESPONSES, _MOST_DRAWN = 12, 100, 8


def section(fit: Fit) -> Content:
    part = excerpt_for_checks(fit)
    data, traits = part.data, fit.model.emission.describe()
    categories, angles = traits.categories, {j for j, s in traits.supports.items() if s == "angle"}
    responses = plots.responses_of(fit, data)
    weights = fit.smooth(data).to_numpy()[:, :_MOST_STATES]
    weights = weights * data.weights.repeat(data.lengths)[:, None]
    rows = {
        name: _commonest(responses[name], weights)
        if j in categories
        else _moments(responses[name], weights, j in angles)
        for j, name in enumerate(responses.columns[:_MOST_RESPONSES])
    }
    frame = pd.DataFrame(rows).T.add_prefix("State ").rename_axis("Response")
    kinds = ["the mean ± the standard deviation"] * (len(categories) < responses.shape[1])
    kinds += ["the commonest category and its share"] * bool(categories)
    circular = "For angles, these are the circular ones." * bool(angles)
    yield paragraph(f"The data in each state: {', or '.join(kinds)}.", circular)
    yield table(frame, total=responses.shape[1])
    if fit.model.states > _MOST_STATES:
        yield aside(f"The table has the first {_MOST_STATES} of {fit.model.states} states.")
    yield from part.remark("this section uses")

    names = responses.columns[responses.notna().any()]
    yield _pictures.gallery(
        [
            (
                partial(plots.densities, fit, data, response=name),
                f"The states' distributions of {name}",
            )
            for name in names[:_MOST_DRAWN]
        ]
    )
    capped = f" The first {_MOST_DRAWN} of {len(names):,} responses are drawn."
    yield aside(DENSITIES_NOTE + capped * (len(names) > _MOST_DRAWN))


def _moments(values: pd.Series, weights: np.ndarray, is_angle: bool) -> list[str]:
    """Return "mean ± standard deviation" for each state. For angles, both are circular.

    `weights` has a row for each occasion and a column for each state.
    """
    seen = values.notna().to_numpy()
    y, weights = values.to_numpy(float)[seen, None], weights[seen]
    with np.errstate(invalid="ignore", divide="ignore"):
        means = (weights * (np.exp(1j * y) if is_angle else y)).sum(0) / weights.sum(0)
        if is_angle:
            means, spreads = np.angle(means), np.sqrt(-2 * np.log(np.minimum(abs(means), 1)))
        else:
            spreads = np.sqrt((weights * (y - means) ** 2).sum(0) / weights.sum(0))
    return [
        "" if np.isnan(mean) else f"{number(mean, spread)} ± {number(spread)}"
        for mean, spread in zip(means, spreads, strict=True)
    ]


def _commonest(values: pd.Series, weights: np.ndarray) -> list[str]:
    """Return the commonest category in each state, with its share, as text."""
    totals = pd.DataFrame(weights).groupby(values.array, observed=True).sum()

    def cell(own: pd.Series) -> str:
        if not own.sum():
            return ""
        label = own.idxmax()
        name = f"{label:g}" if isinstance(label, float) else str(label)[:100]
        return f"{name} ({percent(own.max() / own.sum())})"

    return [cell(own) for _, own in totals.items()]
