"""Hidden chains, with a file for each kind of chain and for each form of transitions."""

from jaxhmm.chains._base import (
    AnyChain,
    InnerStates,
    initial_of,
    inner_states_of,
    transitions_of,
    with_stationary_start,
)
from jaxhmm.chains._chain import Chain
from jaxhmm.chains._classes import LatentClasses, reorder_classes
from jaxhmm.chains._dwell import Dwell
from jaxhmm.chains._estimation import (
    chain_is_closed_form,
    chain_m_step,
    chain_state_counts,
    chain_statistics,
    chain_terms,
    inner_tables,
    log_factors,
    starting_chain,
)
from jaxhmm.chains._logit import LogitInitial, LogitTransitions
from jaxhmm.chains._mixture import MixtureTransitions
from jaxhmm.chains._nesting import can_embed_in_larger_chain, duplicate_state, embed_in_next_order
from jaxhmm.chains._rates import RateTransitions
from jaxhmm.chains._semi_markov import MAX_SEMI_MARKOV_STATES, SemiMarkovChain
from jaxhmm.chains._table import TableTransitions, TransitionsByTime

__all__ = [
    "MAX_SEMI_MARKOV_STATES",
    "AnyChain",
    "Chain",
    "Dwell",
    "InnerStates",
    "LatentClasses",
    "LogitInitial",
    "LogitTransitions",
    "MixtureTransitions",
    "RateTransitions",
    "SemiMarkovChain",
    "TableTransitions",
    "TransitionsByTime",
    "can_embed_in_larger_chain",
    "chain_is_closed_form",
    "chain_m_step",
    "chain_state_counts",
    "chain_statistics",
    "chain_terms",
    "duplicate_state",
    "embed_in_next_order",
    "initial_of",
    "inner_states_of",
    "inner_tables",
    "log_factors",
    "reorder_classes",
    "starting_chain",
    "transitions_of",
    "with_stationary_start",
]
