"""exp(Q t) for rate matrices, with every entry to full relative precision.

After uniformisation the series and the squarings add only positive terms. So nothing cancels, a
move that no path allows is exactly 0, and Q needs no basis of eigenvectors.
"""

from functools import reduce
from operator import add

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxhmm._tracing import everywhere, vary_together
from jaxhmm.inference import logsumexp
from jaxhmm.parameters import exact_log, finite_log

Matrices = Float[Array, "state state cells"]

_DEGREE, _SQUARINGS, _REACH = 10, 8, 32
"""With at most _REACH expected exits, the terms left out of the series are below 1e-17."""
_MOST_DOUBLINGS = 64
_UNROLLED = 8


def log_exponential(moves: Matrices, exits: Float[Array, "state cells"]) -> Matrices:
    """log exp(M), where M has `moves` off the diagonal and -`exits` on it. Its rows sum to 0.

    A long gap is halved until the series reaches it, and doubled again in logarithms, where a state
    that is left for good does not underflow. Beyond 5e20 expected exits the result is NaN.
    """
    fastest = lax.stop_gradient(exits).max(0)
    doublings = jnp.ceil(jnp.log2(jnp.maximum(fastest / _REACH, 1)))
    part = jnp.exp2(-doublings - _SQUARINGS)
    identity = np.eye(len(exits), dtype=exits.dtype)[..., None]
    positive = (moves + identity * (fastest - exits)) * part

    def term(total: Matrices, n: Array) -> tuple[Matrices, None]:
        return identity + _product(positive, total) / n, None

    def square(matrix: Matrices, _: None) -> tuple[Matrices, None]:
        return _normalised(_product(matrix, matrix)), None

    degrees = jnp.arange(_DEGREE - 1, 0, -1, dtype=exits.dtype)
    series, _ = lax.scan(term, identity + positive / _DEGREE, degrees)
    logs = exact_log(finite_log(lax.scan(square, _normalised(series), length=_SQUARINGS)[0]))
    return lax.cond(
        everywhere(doublings == 0), lambda logs, _: logs, jax.checkpoint(_doubled), logs, doublings
    )


def _product(a: Matrices, b: Matrices) -> Matrices:
    if len(a) > _UNROLLED:
        return jnp.einsum("ijc,jkc->ikc", a, b, precision="highest")
    return reduce(add, (a[:, j, None] * b[None, j] for j in range(len(a))))


def _normalised(matrix: Matrices) -> Matrices:
    """The sums are a known constant, so the derivatives in moves and in exits stay apart."""
    return matrix / lax.stop_gradient(matrix).sum(1, keepdims=True)


def _doubled(logs: Matrices, doublings: Array) -> Matrices:
    def square(logs: Matrices, i: Array) -> Matrices:
        twice = logsumexp(logs[:, :, None] + logs[None], 1)
        return jnp.where(
            i < doublings, twice - logsumexp(lax.stop_gradient(twice), 1)[:, None], logs
        )

    def step(logs: Matrices, i: Array) -> tuple[Matrices, None]:
        return lax.cond(everywhere(i >= doublings), lambda logs, _: logs, square, logs, i), None

    counts = vary_together(jnp.arange(_MOST_DOUBLINGS), logs)
    return jnp.where(
        doublings > _MOST_DOUBLINGS, jnp.nan, lax.scan(jax.checkpoint(step), logs, counts)[0]
    )
