"""The same work in hmmlearn and dynamax. Beyond order 1 they run the chain on k^h histories."""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxhmm
from experiments.benchmark.timing import repeated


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
        initial = model.chain.initial if model.order == 1 else np.full(size, 1 / size)
        return cls(initial, matrix, *emission)


def _with_values(peer: Any, **values: np.ndarray) -> Any:
    peer.set_params(init_params="", implementation="scaling")
    for name, value in values.items():
        setattr(peer, f"{name}_", value)
    return peer


def gaussian(chain: FirstOrder) -> Any:
    from hmmlearn.hmm import GaussianHMM

    moments = {"means": chain.mean[:, None], "covars": chain.scale[:, None] ** 2}
    peer = GaussianHMM(len(chain.mean), covars_prior=0)
    return _with_values(peer, startprob=chain.initial, transmat=chain.transition, **moments)


def with_columns(model: jaxhmm.HMM) -> Any:
    from hmmlearn.hmm import GaussianHMM, PoissonHMM

    family, tables = model.emission, {"startprob": model.chain.initial}
    tables["transmat"] = model.chain.transition
    if isinstance(family, jaxhmm.Poisson):
        return _with_values(PoissonHMM(model.states), lambdas=family.rate, **tables)
    is_full = isinstance(family, jaxhmm.MultivariateNormal)
    peer = GaussianHMM(model.states, "full" if is_full else "diag", covars_prior=0)
    covars = family.covariance if is_full else family.scale**2
    return _with_values(peer, means=family.mean, covars=covars, **tables)


def hmmlearn_em(build: Callable[[], Any], y: np.ndarray) -> Callable[[int], float]:
    """Like `dynamax_e_step`, it returns the log-likelihood of the start."""

    def run(iterations: int) -> float:
        peer = build().set_params(n_iter=iterations)
        peer.monitor_ = type(peer.monitor_)(-np.inf, iterations, False)
        rows = y.reshape(len(y) * y.shape[1], -1)
        return peer.fit(rows, [y.shape[1]] * len(y)).monitor_.history[0]

    return run


def hmmlearn_fit(y: np.ndarray) -> float:
    """The log-likelihood that three states reach from its own start."""
    from hmmlearn.hmm import GaussianHMM

    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    peer = GaussianHMM(3, n_iter=1000, tol=1e-6, implementation="scaling", random_state=0)
    try:
        return peer.fit(y[:, None]).score(y[:, None])
    except ValueError:
        return -np.inf


def log_densities(chain: FirstOrder, y: jax.Array) -> jax.Array:
    return jax.scipy.stats.norm.logpdf(y[:, None], chain.mean, chain.scale)


def dynamax_e_step(chain: FirstOrder, y: np.ndarray) -> Callable[[int], float]:
    from dynamax.hidden_markov_model import hmm_two_filter_smoother

    def unit(chain: FirstOrder, y: jax.Array) -> tuple:
        found = hmm_two_filter_smoother(chain.initial, chain.transition, log_densities(chain, y))
        moments = jnp.stack([jnp.ones_like(y), y, y**2]) @ found.smoothed_probs
        return found.marginal_loglik, found.initial_probs, found.trans_probs, moments

    def e_step(chain: FirstOrder, y: jax.Array) -> tuple:
        return jax.tree.map(lambda x: x.sum(0), jax.vmap(unit, (None, 0))(chain, y))

    run = repeated(jax.jit(e_step), *jax.device_put((chain, y)))
    return lambda iterations: float(run(iterations)[0])


def dynamax_gradient(chain: FirstOrder, y: np.ndarray) -> Callable[[int], tuple]:
    from dynamax.hidden_markov_model import hmm_filter

    def total(chain: FirstOrder, y: jax.Array) -> jax.Array:
        def unit(y: jax.Array) -> jax.Array:
            return hmm_filter(
                chain.initial, chain.transition, log_densities(chain, y)
            ).marginal_loglik

        return jax.vmap(unit)(y).sum()

    return repeated(jax.jit(jax.value_and_grad(total)), *jax.device_put((chain, y)))
