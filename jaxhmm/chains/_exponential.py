"""The matrix exponential exp(Q t) of rate matrices, with every entry to full relative precision.

After uniformisation, the Taylor series and the squarings add only positive terms. So nothing
cancels, a move that no path allows is exactly 0, and Q need not be diagonalisable.
"""

from functools import reduce
from operator import add

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxhmm._tracing import all_across_vmap, vary_together
from jaxhmm.inference import logsumexp
from jaxhmm.parameters import finite_log, restore_log_zero

Matrices = Float[Array, "state state cells"]

_DEGREE, _SQUARINGS, _MOST_EXITS = 10, 8, 32
"""With at most _MOST_EXITS expected exits, the terms left out of the series are below 1e-17."""
_MOST_DOUBLINGS = 64
_MOST_UNROLLED_STATES = 8


def log_exponential(moves: Matrices, exits: Float[Array, "state cells"]) -> Matrices:
    """Return the elementwise logarithm of the matrix exponential exp(M), for each cell.

    M has `moves` off the diagonal and -`exits` on it, and its rows sum to 0.

    A long interval is halved until the series is accurate. The result is then squared back in log
    space, where the probability of a state that is left for good does not underflow. Beyond 5e20
    expected exits the result is NaN.
    """
    fastest = lax.stop_gradient(exits).max(0)
    doublings = jnp.ceil(jnp.log2(jnp.maximum(fastest / _MOST_EXITS, 1)))
    scale = jnp.exp2(-doublings - _SQUARINGS)
    identity = np.eye(len(exits), dtype=exits.dtype)[..., None]
    positive = (moves + identity * (fastest - exits)) * scale

    def term(total: Matrices, n: Array) -> tuple[Matrices, None]:
        return identity + _product(positive, total) / n, None

    def square(matrix: Matrices, _: None) -> tuple[Matrices, None]:
        return _normalised(_product(matrix, matrix)), None

    degrees = jnp.arange(_DEGREE - 1, 0, -1, dtype=exits.dtype)
    series, _ = lax.scan(term, identity + positive / _DEGREE, degrees)
    logs = restore_log_zero(finite_log(lax.scan(square, _normalised(series), length=_SQUARINGS)[0]))
    return lax.cond(
        all_across_vmap(doublings == 0),
        lambda logs, _: logs,
        jax.checkpoint(_square_in_log_space),
        logs,
        doublings,
    )


def _product(a: Matrices, b: Matrices) -> Matrices:
    """Multiply the matrices of each cell."""
    if len(a) > _MOST_UNROLLED_STATES:
        return jnp.einsum("ijc,jkc->ikc", a, b, precision="highest")
    return reduce(add, (a[:, j, None] * b[None, j] for j in range(len(a))))


def _normalised(matrix: Matrices) -> Matrices:
    """Scale each row to sum to 1.

    The row sums are a known constant, so they are not differentiated. That keeps the derivatives
    with respect to the moves and to the exits separate.
    """
    return matrix / lax.stop_gradient(matrix).sum(1, keepdims=True)


def _square_in_log_space(logs: Matrices, doublings: Array) -> Matrices:
    """Square each cell's matrix `doublings` times, or give NaN beyond `_MOST_DOUBLINGS`."""

    def square(logs: Matrices, i: Array) -> Matrices:
        twice = logsumexp(logs[:, :, None] + logs[None], 1)
        return jnp.where(
            i < doublings, twice - logsumexp(lax.stop_gradient(twice), 1)[:, None], logs
        )

    def step(logs: Matrices, i: Array) -> tuple[Matrices, None]:
        return lax.cond(
            all_across_vmap(i >= doublings), lambda logs, _: logs, square, logs, i
        ), None

    counts = vary_together(jnp.arange(_MOST_DOUBLINGS), logs)
    return jnp.where(
        doublings > _MOST_DOUBLINGS, jnp.nan, lax.scan(jax.checkpoint(step), logs, counts)[0]
    )
