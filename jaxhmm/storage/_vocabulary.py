"""The words of the saved format, and the classes and fields that they stand for today.

The words are permanent. When a class or field is renamed, only its side of the table changes.
"""

import dataclasses

from jaxhmm.chains import (
    Chain,
    Dwell,
    LatentClasses,
    LogitInitial,
    LogitTransitions,
    MixtureTransitions,
    RateTransitions,
    SemiMarkovChain,
    TableTransitions,
    TransitionsByTime,
)
from jaxhmm.data import Column, Schema
from jaxhmm.emissions import FAMILIES, ByClass, Independent, Regressed, ZeroMass
from jaxhmm.models import HMM
from jaxhmm.parameters import (
    AngleParameter,
    Covariance,
    Logit,
    PositiveParameter,
    ProbabilityParameter,
    RealParameter,
    Simplex,
)
from jaxhmm.results import Finding, Fit


def _record(cls: type, **fields: str) -> tuple[type, dict[str, str]]:
    return cls, fields


def _parameter(cls: type, **fields: str) -> tuple[type, dict[str, str]]:
    return _record(
        cls,
        unconstrained="raw",
        held="held",
        name="name",
        axes="axes",
        labels="labels",
        in_response_units="in_response_units",
        response="column",
        intercept="is_intercept",
        shared="shared",
        **fields,
    )


def _family(cls: type) -> tuple[type, dict[str, str]]:
    """Use the names of a family's fields as its keys, so that a new one needs no entry here."""
    renamed = {"_slopes": "coefficients"}
    return cls, {renamed.get(f.name, f.name.lstrip("_")): f.name for f in dataclasses.fields(cls)}


_BOUNDS = {
    "limit": "limit",
    "may_vanish": "may_vanish",
    "collapses": "collapses_at_limit",
    "floor": "floor",
}

RECORDS = {
    "fit": _record(
        Fit,
        model="model",
        log_likelihood="log_likelihood",
        n_observations="n_observations",
        n_units="n_units",
        status="status",
        iterations="iterations",
        trace="trace",
        starts="starts",
        warnings="warnings",
        findings="_findings",
        recursion="_recursion",
        data="_source",
    ),
    "finding": _record(Finding, code="code", data="data", message="message"),
    "model": _record(HMM, chain="chain", emission="emission", columns="_schema"),
    "columns": _record(
        Schema,
        responses="responses",
        covariates="covariates",
        named="named",
        time_step="time_step",
        first_time="first_time",
        spacing="spacing",
        waves="waves",
        survey="survey",
        state_labels="state_labels",
    ),
    "column": _record(Column, name="name", levels="levels", lag="lag", implied="implied"),
    # Chains.
    "chain": _record(Chain, initial="_start", transition="_moves"),
    "initial_logit": _record(LogitInitial, coefficients="_logit"),
    "transition_table": _record(TableTransitions, probabilities="probabilities"),
    "transition_by_time": _record(TransitionsByTime, probabilities="probabilities"),
    "transition_mtd": _record(MixtureTransitions, lag_weights="_weights", lag_transition="_table"),
    "transition_logit": _record(LogitTransitions, coefficients="_logit"),
    "transition_rates": _record(RateTransitions, rates="_rates", coefficients="_slopes"),
    "semi_markov": _record(SemiMarkovChain, jumps="_jumps", dwell="dwell"),
    "dwell": _record(Dwell, mean="_mean", size="_size", longest="longest"),
    "classes": _record(LatentClasses, weights="_weights", chains="_chains"),
    # Emissions.
    **{name: _family(family) for name, family in FAMILIES.items()},
    "independent": _record(Independent, columns="columns", emissions="_items"),
    "regressed": _record(Regressed, emission="_base", coefficients="_slopes", places="_places"),
    "zero_mass": _record(ZeroMass, emission="_base", zero_mass="_zero_mass"),
    "by_class": _record(ByClass, emissions="_members"),
    # Parameters.
    "angle": _parameter(AngleParameter),
    "real": _parameter(RealParameter),
    "positive": _parameter(PositiveParameter, **_BOUNDS),
    "probability": _parameter(ProbabilityParameter, **_BOUNDS),
    "simplex": _parameter(Simplex, joint="joint", pseudocount="pseudocount"),
    "logit": _parameter(Logit, outcome_axes="outcome_axes"),
    "covariance": _parameter(Covariance, diagonal="diagonal"),
}
"""Each `type` of the format, with its class and the field that holds each of its keys."""
