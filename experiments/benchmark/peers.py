"""The same work in hmmlearn and dynamax. Beyond order 1 they run the chain on k^h histories."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxhmm


class FirstOrder(NamedTuple):
    initial: np.ndarray
    transition: np.ndarray
    mean: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, model: jaxhmm.HMM) -> "FirstOrder":
        k, size = model.states, model.states**model.order
        histories, matrix = np.arange(size)[:, None], np.zeros((size, size))
        matrix[histories, histories * k % size + np.arange(k)] = model.chain.transition.reshape(
            size, k
        )
        emission = (np.tile(v, size // k) for v in (model.emission.mean, model.emission.scale))
        return cls(np.full(size, 1 / size), matrix, *emission)


def hmmlearn_em(chain: FirstOrder, y: np.ndarray) -> Callable[[int], float]:
    """Each of these returns the log-likelihood of the start."""
    from hmmlearn.hmm import GaussianHMM

    def run(iterations: int) -> float:
        options = {"init_params": "", "implementation": "scaling", "covars_prior": 0}
        peer = GaussianHMM(len(chain.mean), n_iter=iterations, tol=-np.inf, **options)
        peer.startprob_, peer.transmat_ = chain.initial, chain.transition
        peer.means_, peer.covars_ = chain.mean[:, None], chain.scale[:, None] ** 2
        return peer.fit(y.reshape(-1, 1), [y.shape[1]] * len(y)).monitor_.history[0]

    return run


def _log_densities(chain: FirstOrder, y: jax.Array) -> jax.Array:
    return jax.scipy.stats.norm.logpdf(y[:, None], chain.mean, chain.scale)


def repeated(function: Callable, *arguments: Any) -> Callable[[int], Any]:
    arguments = jax.device_put(arguments)
    return lambda times: [jax.block_until_ready(function(*arguments)) for _ in range(times)][-1]


def dynamax_e_step(chain: FirstOrder, y: np.ndarray) -> Callable[[int], float]:
    from dynamax.hidden_markov_model import hmm_two_filter_smoother

    def unit(chain: FirstOrder, y: jax.Array) -> tuple:
        found = hmm_two_filter_smoother(chain.initial, chain.transition, _log_densities(chain, y))
        moments = jnp.stack([jnp.ones_like(y), y, y**2]) @ found.smoothed_probs
        return found.marginal_loglik, found.initial_probs, found.trans_probs, moments

    def e_step(chain: FirstOrder, y: jax.Array) -> tuple:
        return jax.tree.map(lambda x: x.sum(0), jax.vmap(unit, (None, 0))(chain, y))

    run = repeated(jax.jit(e_step), chain, y)
    return lambda iterations: float(run(iterations)[0])


def dynamax_gradient(chain: FirstOrder, y: np.ndarray) -> Callable[[int], tuple]:
    from dynamax.hidden_markov_model import hmm_filter

    def total(chain: FirstOrder, y: jax.Array) -> jax.Array:
        def unit(y: jax.Array) -> jax.Array:
            return hmm_filter(
                chain.initial, chain.transition, _log_densities(chain, y)
            ).marginal_loglik

        return jax.vmap(unit)(y).sum()

    return repeated(jax.jit(jax.value_and_grad(total)), chain, y)
