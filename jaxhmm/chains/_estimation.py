"""The functions through which other folders run any chain's E-step, M-step and starts."""

from jax.typing import ArrayLike
from jaxtyping import PyTree

from jaxhmm.chains._base import AnyChain, Tables, initial_of, transitions_of
from jaxhmm.data import ELAPSED, Tile
from jaxhmm.parameters import TERM, Values, newton_statistics, newton_step, parameters


def _needs_newton_step(chain: AnyChain) -> bool:
    """Return whether the M-step is one Newton step in all of the chain's parameters."""
    return chain._has_joint_m_step or any(p.shared is not None for p in parameters(chain))


def chain_is_closed_form(chain: AnyChain) -> bool:
    return chain._closed_form and not _needs_newton_step(chain)


def chain_terms(chain: AnyChain) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the regression terms that the chain reads to start, and those it reads to move.

    The former are read only in a unit's first row. With a stationary start they include the terms
    of the transitions.
    """

    def terms(moving: bool) -> tuple[str, ...]:
        own = (
            p for p in parameters(chain) if TERM in p.axes and moving == ("transition" in p.name)
        )
        return tuple(dict.fromkeys(t for p in own for t in getattr(p, "covariates", p.labels)))

    first = terms(False) + terms(True) * (initial_of(chain) is None)
    return first, terms(True) + (ELAPSED,) * transitions_of(chain).timed


def log_factors(chain: AnyChain, tile: Tile) -> PyTree:
    """Return the chain's factors (see `AnyChain`) for the units of a tile."""
    return chain._log_factors(tile)


def inner_tables(chain: AnyChain, factors: PyTree) -> Tables:
    """Add up the factors into log initial and transition tables over the inner states."""
    return chain._tables(factors)


def chain_state_counts(chain: AnyChain, counts: PyTree) -> Tables:
    """Convert the factors' counts to counts of starts and moves among the user's states."""
    return chain._state_counts(counts)


def chain_statistics(chain: AnyChain, tile: Tile, counts: PyTree) -> PyTree:
    """Reduce the factors' expected counts to the statistics that `chain_m_step` needs."""
    if _needs_newton_step(chain):
        return newton_statistics(chain, lambda moved: moved._log_factors(tile), counts)
    return chain._statistics(tile, counts)


def chain_m_step(chain: AnyChain, statistics: PyTree, step: ArrayLike) -> AnyChain:
    if _needs_newton_step(chain):
        return newton_step(chain, statistics, step)
    return chain._maximized(statistics, step)


def starting_chain(chain: AnyChain, table: Values, interval: ArrayLike) -> AnyChain:
    """Return a chain to start a fit from, whose transitions over `interval` are near `table`."""
    return chain._start_near(table, interval)
