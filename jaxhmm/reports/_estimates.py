"""The report's section of estimates, with intervals and flags if those can be computed."""

from xml.etree.ElementTree import Element

import numpy as np
import pandas as pd

from jaxhmm.models import HMM, response_labels
from jaxhmm.parameters import entry_names, parameters
from jaxhmm.reports._html import Content, aside, not_shown, table, tag
from jaxhmm.reports._words import number
from jaxhmm.results import Fit, Fits, source_of

COLUMNS = ("parameter", "estimate", "standard_error", "lower", "upper", "flag")
METHODS = {
    "hessian": "Standard errors come from the observed information.",
    "sandwich": "Standard errors are robust (sandwich) ones, by unit.",
    "bootstrap": "Standard errors and intervals come from a parametric bootstrap.",
}
_FLAGS = {
    "fixed": "held at this value, not estimated",
    "boundary": "at the edge of its range, such as a probability of 0 or 1, where the usual "
    "interval does not apply",
    "separated": "a covariate predicts the outcome almost perfectly, so the size of this "
    "coefficient means little",
    "unidentified": "the data do not determine it",
}
_MOST_ROWS, _MOST_NAMED = 500, 10_000
"""The most rows of the table, and the most values of a parameter that are named one by one."""


def estimates_or_note(
    result: Fit | Fits, errors: str | None, given: pd.DataFrame | None
) -> pd.DataFrame | Element:
    """Return the table of estimates, or an HTML note that says why there is none.

    `errors` is the method of the standard errors. A `given` table is returned as it is.
    """
    if given is not None:
        return given
    if errors is None:
        return not_shown("standard errors and intervals, which were not asked for")
    if source_of(result) is None:
        return not_shown("intervals need the data, and the result was saved without them")
    try:
        return result.estimates(errors)
    except Exception as error:  # The values can still be shown.
        return not_shown(error)


def section(fit: Fit, errors: str | None, given: pd.DataFrame | None) -> Content:
    found = estimates_or_note(fit, errors, given)
    if isinstance(found, Element):
        yield found
        yield values_table(fit.model, _MOST_ROWS)
        return
    yield intervals_table(found, _MOST_ROWS)
    yield from legend(found, errors)


def legend(estimates: pd.DataFrame, errors: str | None) -> Content:
    """Yield notes on the method of the errors, the parameters' names, and the flags that occur."""
    example = "In brackets are the states, oldest first, then any response, category or covariate."
    yield aside(f"{METHODS.get(errors or '', '')} {example}".strip())
    for flag in estimates["flag"].unique():
        if flag in _FLAGS:
            yield tag("p", tag("mark", flag), f" {_FLAGS[flag]}.", class_="aside")


def intervals_table(estimates: pd.DataFrame, most: int) -> Element:
    """Return an HTML table of up to `most` estimates, with intervals, errors and flags."""
    shown = first_rows_of_each(estimates, most)[list(COLUMNS)].fillna({"flag": ""})
    rows = [
        [
            number(value, error),
            "" if np.isnan(lower) else f"{number(lower, error)} to {number(upper, error)}",
            number(error),
            tag("mark", str(flag)) if flag else "",
        ]
        for _, value, error, lower, upper, flag in shown.itertuples(index=False)
    ]
    index = pd.Index(shown["parameter"], name="Parameter")
    frame = pd.DataFrame(rows, index, ["Estimate", "95% interval", "Std. error", "Flag"])
    frame = frame if shown["flag"].astype(bool).any() else frame.drop(columns="Flag")
    return table(frame, most, total=len(estimates))


def values_table(model: HMM, most: int) -> Element:
    """Return an HTML table of up to `most` of the model's values, without standard errors."""
    parts, labels = [], response_labels(model)
    for p in parameters(model):
        if p.raw.size > _MOST_NAMED:
            parts.append(pd.DataFrame({"parameter": [p.name], "Value": f"{p.raw.size:,} values"}))
        else:
            names, values = entry_names(p, labels).ravel(), np.ravel(p.value)
            parts.append(pd.DataFrame({"parameter": names, "Value": list(map(number, values))}))
    whole = pd.concat(parts)
    shown = first_rows_of_each(whole, most).set_index("parameter").rename_axis("Parameter")
    return table(shown, most, total=len(whole))


def first_rows_of_each(estimates: pd.DataFrame, most: int) -> pd.DataFrame:
    """Return up to `most` rows: the first few of each parameter, so that none is crowded out."""
    kinds = estimates["parameter"].str.partition("[")[0].to_numpy()
    places = estimates.groupby(kinds).cumcount().to_numpy()
    return estimates.iloc[np.sort(np.argsort(places, kind="stable")[:most])]
