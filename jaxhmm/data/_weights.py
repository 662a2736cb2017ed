"""Check the weights of units, and tell frequency weights from survey weights."""

from typing import Any

import numpy as np

from jaxhmm._arguments import check_choice
from jaxhmm._tracing import is_traced
from jaxhmm._warnings import warn

_UNLIKE_A_FREQUENCY, _MANY_UNITS = 100, 30


def check_weights(weights: Any) -> None:
    if not is_traced(weights) and not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("weights must be finite and not negative")
    if not is_traced(weights) and not weights.any():
        raise ValueError("the data are empty: all weights are zero")


def are_survey_weights(weights: Any, kind: str | None) -> bool:
    """Return whether these are survey weights and not frequencies.

    Unless `kind` says otherwise, whole numbers and traced weights are frequencies.
    """
    if kind is not None:
        check_choice(kind, ("frequency", "survey"), "weight_kind")
        return kind == "survey"
    if is_traced(weights):
        return False
    if (weights % 1).any():
        return True
    counted = weights[weights > 0]
    if len(counted) >= _MANY_UNITS and counted.min() >= _UNLIKE_A_FREQUENCY:
        warn(
            "the weights are whole numbers, so they are taken as frequencies of "
            f"{counted.sum():,.0f} "
            'units; pass weight_kind="survey" or "frequency" (--weight-kind) to say which they are'
        )
    return False
