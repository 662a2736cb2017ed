"""Any chain's part in the E-step, the M-step and the starts."""

from jax.typing import ArrayLike
from jaxtyping import PyTree

from jaxhmm.chains._base import AnyChain, Tables, initial_of, transitions_of
from jaxhmm.data import ELAPSED, Tile
from jaxhmm.parameters import TERM, Values, newton_statistics, newton_step, parameters


def _by_newton(chain: AnyChain) -> bool:
    return chain._is_entangled or any(p.shared is not None for p in parameters(chain))


def chain_is_closed_form(chain: AnyChain) -> bool:
    return chain._closed_form and not _by_newton(chain)


def chain_terms(chain: AnyChain) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The regression terms that it reads in a unit's first row, and those that it reads to move."""

    def terms(moving: bool) -> tuple[str, ...]:
        own = (
            p for p in parameters(chain) if TERM in p.axes and moving == ("transition" in p.name)
        )
        return tuple(dict.fromkeys(t for p in own for t in getattr(p, "covariates", p.labels)))

    first = terms(False) + terms(True) * (initial_of(chain) is None)
    return first, terms(True) + (ELAPSED,) * transitions_of(chain).timed


def log_factors(chain: AnyChain, tile: Tile) -> PyTree:
    return chain._log_factors(tile)


def inner_tables(chain: AnyChain, factors: PyTree) -> Tables:
    return chain._tables(factors)


def chain_visits(chain: AnyChain, counts: PyTree) -> Tables:
    return chain._visits(counts)


def chain_statistics(chain: AnyChain, tile: Tile, counts: PyTree) -> PyTree:
    if _by_newton(chain):
        return newton_statistics(chain, lambda moved: moved._log_factors(tile), counts)
    return chain._statistics(tile, counts)


def chain_m_step(chain: AnyChain, statistics: PyTree, step: ArrayLike) -> AnyChain:
    if _by_newton(chain):
        return newton_step(chain, statistics, step)
    return chain._maximized(statistics, step)


def chain_resembling(chain: AnyChain, table: Values, interval: ArrayLike) -> AnyChain:
    return chain._resembling(table, interval)
