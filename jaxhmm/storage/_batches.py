"""`Fits` as named parts. A file then depends neither on the order of a point nor on any code."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxhmm.results import Fits
from jaxhmm.solvers import ORIGINS, STATUSES, DataSummary, Layout, Moments, Outcome, Scores


def batch_parts(fits: Fits) -> dict[str, Any]:
    form, labels, outcome, origins, summary, traces, bounds, errors, recursion, dtype, source = (
        getattr(fits, field.name) for field in dataclasses.fields(fits)
    )
    layout, scores = Layout(form), outcome.scores
    return {
        "form": form,
        "labels": labels,
        **named_estimates(layout, outcome.point, outcome.visits),
        "origin": origins,
        "origin_names": ORIGINS,
        "status": scores.status,
        "status_names": STATUSES,
        "objective": scores.value,
        "log_likelihood": scores.log_likelihood,
        "iterations": scores.iterations,
        "collapsed": scores.collapsed,
        "winner": outcome.winner,
        "n_observations": summary.occasions,
        "n_units": summary.units,
        "unweighted_observations": summary.cells,
        "unweighted_units": summary.sequences,
        "response_moments": tuple(summary.responses),
        "term_moments": tuple(summary.terms),
        "term_names": tuple(layout.terms),
        "traces": traces,
        "trace_bounds": bounds,
        "errors": errors,
        "recursion": recursion,
        "dtype": dtype,
        "data": source,
    }


def named_estimates(layout: Layout, point: np.ndarray, visits: np.ndarray | None) -> dict[str, Any]:
    """Return the points as one stacked model, and the expected counts as tables."""
    initial = transition = None
    if visits is not None:
        shape = (len(visits), *[layout.states] * layout.order)
        initial = visits[:, : layout.histories].reshape(shape)
        transition = visits[:, layout.histories :].reshape(*shape, layout.states)
    return {
        "models": layout.model(point),
        "initial_counts": initial,
        "transition_counts": transition,
    }


def batch_from_parts(parts: dict[str, Any]) -> Fits:
    layout, visits = Layout(parts["form"]), None
    if parts["initial_counts"] is not None:
        tables = parts["initial_counts"], parts["transition_counts"]
        visits = np.hstack([table.reshape(len(table), -1) for table in tables])
    status = _recoded(parts["status"], parts["status_names"], STATUSES)
    scores = Scores(
        parts["objective"], parts["log_likelihood"], parts["iterations"], status, parts["collapsed"]
    )
    terms = [parts["term_names"].index(term) for term in layout.terms]
    summary = DataSummary(
        parts["n_observations"],
        parts["n_units"],
        parts["unweighted_observations"],
        parts["unweighted_units"],
        Moments(*parts["response_moments"]),
        Moments(*(moment[:, terms] for moment in parts["term_moments"])),
        None,  # type: ignore[arg-type]
    )
    return Fits(
        parts["form"],
        parts["labels"],
        Outcome(scores, parts["winner"], layout.point(parts["models"]), visits),
        _recoded(parts["origin"], parts["origin_names"], ORIGINS),
        summary,
        *(parts[key] for key in ("traces", "trace_bounds", "errors", "recursion", "dtype", "data")),
    )


def _recoded(codes: np.ndarray, saved_names: Sequence[str], names: Sequence[str]) -> np.ndarray:
    """Turn positions among the file's names into positions among this release's.

    A status or an origin may therefore be added or moved, but never renamed or removed.
    """
    return np.array([names.index(name) for name in saved_names], codes.dtype)[codes]
