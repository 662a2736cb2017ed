"""A chain's part in the E-step, the M-step and the starts."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from jaxhmm._tracing import namespace
from jaxhmm.chains._chain import Chain
from jaxhmm.chains._logit import LogitInitial
from jaxhmm.chains._stationary import counts_with_stationary_start
from jaxhmm.data import Tile
from jaxhmm.parameters import Simplex, Values, exact_log, finite_log, replace


def chain_is_closed_form(chain: Chain) -> bool:
    return isinstance(chain._start, Simplex) and chain._moves.closed_form


def log_initials(chain: Chain, tile: Tile) -> Float[Array, "*history #lanes"]:
    start = chain._start
    if isinstance(start, LogitInitial):
        return start.log_tables(tile)
    log = exact_log(finite_log(chain.initial)) if start is None else start.log
    return jnp.asarray(log)[..., None]


def chain_statistics(
    chain: Chain, tile: Tile, first: Float[Array, "*history lanes"], moves: Float[Array, "..."]
) -> tuple[PyTree, PyTree]:
    start = chain._start
    return (
        start.statistics(tile, first) if isinstance(start, LogitInitial) else first.sum(-1),
        chain._moves.statistics(tile, moves),
    )


def chain_m_step(chain: Chain, statistics: tuple[PyTree, PyTree], step: ArrayLike) -> Chain:
    (first, moves), start = statistics, chain._start
    if start is None:
        counts = counts_with_stationary_start(jnp.asarray(chain.transition), first, moves)
        target = chain._moves.maximized(counts, step)
        return replace(
            chain, _moves=jax.tree.map(lambda a, b: a + step * (b - a), chain._moves, target)
        )
    start = start.maximized(first) if isinstance(start, Simplex) else start.maximized(first, step)
    return replace(chain, _start=start, _moves=chain._moves.maximized(moves, step))


def chain_resembling(chain: Chain, table: Values) -> Chain:
    """A start for fitting, in this chain's form and with its constraints. It begins anywhere."""
    start, flat = chain._start, namespace(table).ones_like(table[..., 0])
    if isinstance(start, LogitInitial):
        start = replace(start, _logit=start._logit.with_intercepts(flat))
    elif start is not None:
        start = start.maximized(flat)
    return replace(chain, _start=start, _moves=chain._moves.resembling(table))
