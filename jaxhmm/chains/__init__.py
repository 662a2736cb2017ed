"""Hidden chains, with a file for each kind of chain and for each form of transitions."""

from jaxhmm.chains._base import (
    AnyChain,
    Inner,
    from_stationary,
    initial_of,
    inner_of,
    transitions_of,
)
from jaxhmm.chains._chain import Chain
from jaxhmm.chains._classes import LatentClasses, with_classes_in
from jaxhmm.chains._dwell import Dwell
from jaxhmm.chains._estimation import (
    chain_is_closed_form,
    chain_m_step,
    chain_resembling,
    chain_statistics,
    chain_terms,
    chain_visits,
    inner_tables,
    log_factors,
)
from jaxhmm.chains._logit import LogitInitial, LogitTransitions
from jaxhmm.chains._mixture import MixtureTransitions
from jaxhmm.chains._nesting import can_grow, one_order_higher, with_state_doubled
from jaxhmm.chains._rates import RateTransitions
from jaxhmm.chains._semi_markov import MOST_AGED_STATES, SemiMarkovChain
from jaxhmm.chains._table import TableTransitions, TransitionsByTime

__all__ = [
    "MOST_AGED_STATES",
    "AnyChain",
    "Chain",
    "Dwell",
    "Inner",
    "LatentClasses",
    "LogitInitial",
    "LogitTransitions",
    "MixtureTransitions",
    "RateTransitions",
    "SemiMarkovChain",
    "TableTransitions",
    "TransitionsByTime",
    "can_grow",
    "chain_is_closed_form",
    "chain_m_step",
    "chain_resembling",
    "chain_statistics",
    "chain_terms",
    "chain_visits",
    "from_stationary",
    "initial_of",
    "inner_of",
    "inner_tables",
    "log_factors",
    "one_order_higher",
    "transitions_of",
    "with_classes_in",
    "with_state_doubled",
]
