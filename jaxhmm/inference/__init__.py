"""Recursions for one sequence under a hidden Markov chain of any order: arrays in, arrays out.

Every function is pure, follows the dtype of its inputs, and works under `jit`, `vmap`, `grad`,
`jvp`, `hessian` and `shard_map`. States count from 0. They share these arguments:

- `log_initial`, `(k,)*h`: the joint distribution of the first h states, oldest first. Its rank is
  the order, so it is the scalar 0.0 for h = 0.
- `log_transition`, `(k,)*(h+1)` or `(T,) + (k,)*(h+1)`: oldest state first, new state last.
  Row t governs the state at time t; the first h rows are unused.
- `log_emissions`, `(T, k)`: a row of zeros is a missing observation. For a density that depends on
  the last m <= h + 1 states it is `(T,) + (k,)*m`, oldest first; in the first rows, an axis for a
  state before the start is read at 0.
- `length`: rows from here on are padding, whatever they hold.
- `recursion`: `"auto"`, `"bartolucci"`, `"factored"` or `"parallel"`. The answers are the same.
  `"parallel"` cuts time into spans on any platform; the others do so where that is faster.
"""

from jaxhmm.inference._api import (
    filter,
    log_likelihood,
    posterior_transitions,
    predict,
    sample_paths,
    simulate,
    smooth,
    viterbi,
)
from jaxhmm.inference._filter import Filtered
from jaxhmm.inference._problem import Posterior

# isort: split
# These names are for jaxhmm's other folders. Only those in `__all__` are public.
from jaxhmm.inference._api import expectations as expectations
from jaxhmm.inference._api import filter_windows as filter_windows
from jaxhmm.inference._api import predict_windows as predict_windows
from jaxhmm.inference._cost_model import ENTRY_BYTES as ENTRY_BYTES
from jaxhmm.inference._cost_model import tile_width as tile_width
from jaxhmm.inference._filter import filter_step as filter_step
from jaxhmm.inference._logspace import logsumexp as logsumexp
from jaxhmm.inference._logspace import softmax as softmax
from jaxhmm.inference._memory import fold_emission_arrays as fold_emission_arrays
from jaxhmm.inference._memory import raise_order as raise_order
from jaxhmm.inference._plan import DEFAULT_MEMORY as DEFAULT_MEMORY
from jaxhmm.inference._plan import RECURSIONS as RECURSIONS
from jaxhmm.inference._plan import Plan as Plan
from jaxhmm.inference._plan import for_platform as for_platform
from jaxhmm.inference._problem import check_size as check_size
from jaxhmm.inference._problem import prepare as prepare
from jaxhmm.inference._rowwise import Densities as Densities
from jaxhmm.inference._rowwise import Summand as Summand
from jaxhmm.inference._short_axes import sum_leading as sum_leading
from jaxhmm.inference._steps import Steps as Steps
from jaxhmm.inference._steps import clipped_row as clipped_row
from jaxhmm.inference.tuned._lane_math import over_lanes as over_lanes
from jaxhmm.inference.tuned._lane_math import sum_time_and_lanes as sum_time_and_lanes

__all__ = [
    "Filtered",
    "Posterior",
    "filter",
    "log_likelihood",
    "posterior_transitions",
    "predict",
    "sample_paths",
    "simulate",
    "smooth",
    "viterbi",
]
