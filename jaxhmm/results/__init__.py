"""`Fit` and `Fits`: fitted models, with their uncertainty, diagnosis and summaries."""

from jaxhmm._warnings import FitWarning
from jaxhmm.results._bootstrap import Replicates
from jaxhmm.results._conclusion import IMPOSSIBLE, concluded
from jaxhmm.results._entry import BEGIN_OPTIONS, with_initial_distribution
from jaxhmm.results._findings import COLLAPSE_ADVICE, CONVERGENCE_ADVICE, Finding, any_collapse
from jaxhmm.results._fit import (
    Fit,
    data_or_own,
    entry_of,
    findings_of,
    placement_of,
    recursion_of,
    whole_data,
)
from jaxhmm.results._fits import Fits, source_of, without_data
from jaxhmm.results._summary import summary

__all__ = [
    "BEGIN_OPTIONS",
    "COLLAPSE_ADVICE",
    "CONVERGENCE_ADVICE",
    "IMPOSSIBLE",
    "Finding",
    "Fit",
    "FitWarning",
    "Fits",
    "Replicates",
    "any_collapse",
    "concluded",
    "data_or_own",
    "entry_of",
    "findings_of",
    "placement_of",
    "recursion_of",
    "source_of",
    "summary",
    "whole_data",
    "with_initial_distribution",
    "without_data",
]
