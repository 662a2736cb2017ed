"""The report's section on transition probabilities, long-run shares and mean stays."""

from functools import partial
from xml.etree.ElementTree import Element

import numpy as np
import pandas as pd

from jaxhmm import plots
from jaxhmm.chains import AnyChain
from jaxhmm.data import chunks_of, schema_of
from jaxhmm.models import regression_terms, terms_of
from jaxhmm.reports import _pictures
from jaxhmm.reports._html import Content, aside, paragraph, table, tag
from jaxhmm.reports._page import collect_until_error
from jaxhmm.reports._words import counted, fixed, number, percent
from jaxhmm.results import Fit, source_of

MOST_HISTORIES, MOST_STATES = 64, 12
"""The most rows and columns for which the transitions are shown as a table of numbers."""
_MOST_DRAWN = 2**16


def section(fit: Fit) -> Content:
    chain, chains = fit.model.chain, plots.class_chains(fit.model.chain)
    covariates = _term_means(fit) if plots.has_transition_covariates(chains[0]) else None
    yield paragraph(table_explanation(chains[0]), _describe_conditions(chains[0], covariates))
    histories = chain.states ** chains[0].order
    legible = histories <= MOST_HISTORIES and chain.states <= MOST_STATES
    if not legible and histories * chain.states <= _MOST_DRAWN:
        plot = partial(plots.transitions, fit, covariates)
        yield _pictures.wide_picture(lambda f: plot(ax=f.subplots()), "Darker is likelier.")
    elif not legible:
        yield aside(f"There are {counted(histories, 'history', 'histories')}, too many to show.")
    for c, member in enumerate(chains):
        if member is not chain:
            yield tag("h3", f"Class {c}")
        if legible:
            yield shaded_table(plots.transition_table(member, covariates))
        yield from collect_until_error(_long_run_tables(member, covariates))


def table_explanation(chain: AnyChain) -> str:
    """Return a sentence on how to read the chain's transition table."""
    if getattr(chain, "rates", None) is not None:
        return "Each row gives the probability of being in each state one unit of time later."
    if getattr(chain, "dwell", None) is not None:
        return "Each row gives the probability of each next state, once a stay has ended."
    if chain.order == 0:
        return "The one row gives the probability of each state, at every occasion."
    history = f"a history of {chain.order} states, oldest first"
    after = "the state on its left" if chain.order == 1 else history
    return f"Each row gives the probability of each next state after {after}."


def shaded_table(probabilities: pd.DataFrame) -> Element:
    """Return an HTML table of transition probabilities, with darker cells for likelier moves."""

    def cell(p: float) -> Element:
        text = "<0.001" if 0 < p < 0.0005 else fixed(p, 3)
        return tag("span", text, class_="share", style=f"background:rgba(0,114,178,{0.5 * p:.2f})")

    cells = probabilities.map(cell).add_prefix("to ").rename(index=lambda name: name or "any")
    return table(cells.rename_axis("From"))


def _describe_conditions(chain: AnyChain, covariates: dict[str, float] | None) -> str:
    """Return a sentence on the times or covariates that the table is for, if it depends on them."""
    if plots.is_by_time(chain):
        return "The transitions differ by occasion, and this is their mean over time."
    if not plots.has_transition_covariates(chain):
        return ""
    where = "its mean in the data" if covariates and any(covariates.values()) else "0"
    return f"The transitions depend on covariates. Here each covariate is held at {where}."


def _term_means(fit: Fit) -> dict[str, float]:
    """Return the weighted mean of each regression term in the data, or 0 if there are no data."""
    source = source_of(fit)
    if source is None or source.data is None:
        return dict.fromkeys(terms_of(fit.model), 0.0)
    data, totals = source.data, []
    for block in chunks_of(data):
        observed = block.observed()
        weights = np.broadcast_to(block.weights[:, None], observed.shape)[observed]
        terms = regression_terms(fit.model, schema_of(data), block.x[observed].astype(float))
        totals.append({name: weights @ values for name, values in terms.items()})
    return dict(pd.DataFrame(totals).sum() / (data.weights @ data.lengths))


def _long_run_tables(chain: AnyChain, covariates: dict[str, float] | None) -> Content:
    """Yield each state's long-run share and mean stay, after any rates in continuous time."""
    if plots.is_by_time(chain):
        raise ValueError("long-run shares and mean stays, which transitions by time do not have")
    rates = getattr(chain, "rates", None)
    if rates is not None and covariates is None and chain.states <= MOST_STATES:
        yield paragraph("The rates of the moves, per unit of time:")
        moves = pd.DataFrame(np.where(np.eye(chain.states), np.nan, np.asarray(rates)))
        yield table(moves.map(number).add_prefix("to ").rename_axis("From"))
    stay = f"Mean stay, in {'occasions' if rates is None else 'units of time'}"
    cells = {
        "Long-run share": list(map(percent, np.asarray(chain.stationary(covariates)))),
        stay: list(map(number, np.asarray(chain.durations(covariates)))),
    }
    yield table(pd.DataFrame(cells).rename_axis("State"))
