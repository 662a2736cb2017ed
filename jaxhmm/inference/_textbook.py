"""Theorem 1 and its forward pass as the paper writes them, for a chain of any order h.

Start reading here. The package runs faster and safer forms of this recursion, and the tests hold
them to this one, which needs every probability to be positive.

`p[t]` is the table p(u_t | u_{t-h}, ..., u_{t-1}), with the new state last, and `f[t]` is
f(y_t | u_t). In the first h tables, the axes of states before the start must have no effect.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

Tables = Float[Array, "time *history state"]


def posterior_transitions(p: Tables, f: Float[Array, "time state"]) -> Tables:
    """Return q(u_t | u_{t-h}, ..., u_{t-1}, y) for each t, from the last occasion to the first."""
    h, k = p.ndim - 2, f.shape[1]
    # Axis a stands for the state u_{t-h+a}. So u_t is axis h, and time t + j has the axes at[j].
    at = [range(j, j + h + 1) for j in range(h + 1)]

    def step(later: tuple[list, list], occasion: tuple[Array, Array]) -> tuple[tuple, Array]:
        (p_later, q_later), (p_t, f_t) = later, occasion
        # The full conditional of u_t, given the h states on each side.
        moves = [x for j, p_j in enumerate([p_t, *p_later]) for x in (p_j, at[j])]
        product = jnp.einsum(f_t, [h], *moves, range(2 * h + 1))
        q = product / product.sum(h, keepdims=True)
        # Theorem 1 removes u_{t+j} from the condition, for j = h, ..., 1.
        for j in range(h, 0, -1):
            q = 1 / jnp.einsum(q_later[j - 1], at[j], 1 / q, range(h + j + 1), range(h + j))
        return ([p_t, *p_later][:h], [q, *q_later][:h]), q

    # States after the last occasion are uniform and unobserved, so they tell nothing of the others.
    uniform = [jnp.full_like(p[0], 1 / k)] * h
    return lax.scan(step, (uniform, uniform), (p, f), reverse=True)[1]


def joint_posteriors(q: Tables) -> Tables:
    """Return q(u_{t-h}, ..., u_t | y) for each t: the expected counts that the M-step needs."""

    def step(history: Array, q_t: Array) -> tuple[Array, Array]:
        joint = jnp.einsum("...,...s->...s", history, q_t)
        return joint.sum(0), joint

    before_start = jnp.ones_like(q[0, ..., 0])
    return lax.scan(step, before_start / before_start.size, q)[1]


def log_likelihood(p: Tables, f: Float[Array, "time state"], q: Tables) -> Float[Array, ""]:
    """Return log f(u, y) - log q(u | y), which is the same for every path u. This takes u = 0."""
    p_path, q_path = (table.reshape(len(f), -1)[:, 0] for table in (p, q))
    return jnp.log(f[:, 0] * p_path / q_path).sum()
