"""The hidden chain, with a file for each form of its transitions and its initial law."""

from jaxhmm.chains._chain import Chain, initial_of, transitions_of
from jaxhmm.chains._estimation import (
    chain_is_closed_form,
    chain_m_step,
    chain_resembling,
    chain_statistics,
    log_initials,
)
from jaxhmm.chains._logit import LogitInitial, LogitTransitions
from jaxhmm.chains._mixture import MixtureTransitions
from jaxhmm.chains._nesting import one_order_higher, with_state_doubled
from jaxhmm.chains._table import TableTransitions, TransitionsByTime

__all__ = [
    "Chain",
    "LogitInitial",
    "LogitTransitions",
    "MixtureTransitions",
    "TableTransitions",
    "TransitionsByTime",
    "chain_is_closed_form",
    "chain_m_step",
    "chain_resembling",
    "chain_statistics",
    "initial_of",
    "log_initials",
    "one_order_higher",
    "transitions_of",
    "with_state_doubled",
]
