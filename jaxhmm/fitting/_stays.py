"""Refitting of a semi-Markov model with a larger `Dwell.longest`, until the limit is harmless."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from jaxhmm._warnings import warn
from jaxhmm.chains import MAX_SEMI_MARKOV_STATES, Dwell, initial_of
from jaxhmm.models import HMM, inner_size
from jaxhmm.parameters import replace
from jaxhmm.results import Fit, Fits

Result = TypeVar("Result", Fit, Fits)
# The share of stays that may exceed the limit, and a change in log-likelihood that is rounding.
_TAIL_SHARE, _ROUNDING = 1e-9, 1e-8


def _is_dwell(node: object) -> bool:
    return isinstance(node, Dwell)


def dwell_distributions(model: HMM) -> list[Dwell]:
    """Return the dwell-time distributions in the model's chain. A Markov chain has none."""
    return list(filter(_is_dwell, jax.tree.leaves(model.chain, is_leaf=_is_dwell)))


def _with_longest(model: HMM, rows: int) -> HMM:
    """Return the model with every dwell-time distribution exact for stays of up to `rows`."""
    return jax.tree.map(
        lambda node: replace(node, longest=rows) if _is_dwell(node) else node,
        model,
        is_leaf=_is_dwell,
    )


def refit_with_longer_stays(
    result: Result, refit: Callable[[HMM, bool], Result], rows: int, tolerance: float
) -> Result:
    """Raise `Dwell.longest` and refit, until raising it leaves the log-likelihood unchanged.

    `refit(model, True)` optimizes from a model, and `refit(model, False)` only evaluates it. `rows`
    is the length of the longest unit. No stay is longer than that, unless the chain starts from its
    stationary distribution.
    """
    while dwells := dwell_distributions(model := result.model):
        longest, is_stationary = dwells[0].longest, initial_of(model.chain) is None
        if longest >= rows and not is_stationary:
            break
        most = MAX_SEMI_MARKOV_STATES * longest // inner_size(model)[0]
        wanted = min(max(2 * longest, *(d.reach(_TAIL_SHARE) for d in dwells)), 4 * longest, most)
        if (wanted := wanted if is_stationary else min(wanted, rows)) <= longest:
            warn(
                f"stays are exact up to {longest:,} rows, the limit; longer ones "
                "end at a steady rate"
            )
            break
        longer = _with_longest(model, int(wanted))
        change = abs(refit(longer, False).log_likelihood - result.log_likelihood)
        if not np.any(change > max(tolerance, _ROUNDING)):
            break
        result = refit(longer, True)
    return result
