"""An Equinox network that produces emissions and transitions, trained through an order-2 chain.

python -m experiments.embedding.network
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

import jaxhmm
from experiments.embedding.training import train
from jaxhmm import inference

STATES = 2

Law = Callable[[Array], tuple[Array, Array, Array]]
"""From one input to the log transition table, and the mean and the scale in each state."""


class Network(eqx.Module):
    mlp: eqx.nn.MLP
    order: int = eqx.field(static=True)

    def __init__(self, key: Array, order: int) -> None:
        self.mlp = eqx.nn.MLP("scalar", STATES ** (order + 1) + 2 * STATES, 32, 2, key=key)
        self.order = order

    def __call__(self, x: Array) -> tuple[Array, Array, Array]:
        shift, log_scale, logits = jnp.split(self.mlp(x), [STATES, 2 * STATES])
        log_transition = jax.nn.log_softmax(logits.reshape((STATES,) * (self.order + 1)))
        # The offsets keep each state's meaning the same for all inputs.
        return log_transition, jnp.linspace(-1, 1, STATES) + shift, jnp.exp(log_scale)


def truth(x: Array) -> tuple[Array, Array, Array]:
    """The state tends to repeat the one two steps back, and more so when x is far from 0."""
    logits = jnp.broadcast_to((1 + x**2) * jnp.eye(STATES)[:, None], (STATES,) * 3)
    mean = jnp.array([jnp.sin(2 * x) - 1, jnp.sin(2 * x) + 1 + x**2 / 4])
    return jax.nn.log_softmax(logits), mean, jnp.array([0.5, 0.7])


def uniform_start(log_transitions: Array) -> Array:
    order = log_transitions.ndim - 2
    return jnp.full((STATES,) * order, -order * jnp.log(STATES))


@eqx.filter_jit
def score(law: Law, x: Array, y: Array) -> Array:
    """The log-likelihood per observation of sequences `y` given inputs `x`, both (n, T)."""

    def sequence(x: Array, y: Array) -> Array:
        log_transitions, mean, scale = jax.vmap(law)(x)
        log_emissions = norm.logpdf(y[:, None], mean, scale)
        start = uniform_start(log_transitions)
        return inference.log_likelihood(start, log_transitions, log_emissions)

    return jax.vmap(sequence)(x, y).sum() / y.size


@eqx.filter_jit
def simulate(key: Array, units: int, length: int) -> tuple[Array, Array]:
    def sequence(key: Array) -> tuple[Array, Array]:
        path_key, noise_key = jax.random.split(key)
        x, noise = jax.random.normal(noise_key, (2, length))
        log_transitions, mean, scale = jax.vmap(truth)(x)
        states = inference.simulate(path_key, uniform_start(log_transitions), log_transitions)
        return x, (mean + scale * noise[:, None])[jnp.arange(length), states]

    return jax.vmap(sequence)(jax.random.split(key, units))


def linear_baseline(training: tuple[Array, Array], held_out: tuple[Array, Array]) -> float:
    """The held-out score of a classical order-2 model, with the input as a covariate."""
    data, new = (jaxhmm.Data.panel(y, covariates={"x": x}) for x, y in (training, held_out))
    terms = {"emission_covariates": ["x"], "transition_covariates": ["x"]}
    return jaxhmm.fit(data, STATES, order=2, starts=2, **terms).score(new) / held_out[1].size


def compare(units: int = 200, length: int = 32, steps: int = 600) -> dict[str, float]:
    """Each model's log-likelihood per observation on held-out sequences."""
    training_key, held_out_key, key = jax.random.split(jax.random.key(0), 3)
    training = simulate(training_key, units, length)
    held_out = simulate(held_out_key, units, length)
    scores = {"truth": float(score(truth, *held_out))}
    for order in (2, 1):
        model = train(Network(key, order), lambda model: -score(model, *training), steps, rate=0.02)
        scores[f"network, order {order}"] = float(score(model, *held_out))
    return scores | {"no network, order 2": linear_baseline(training, held_out)}


if __name__ == "__main__":
    for name, value in compare().items():
        print(f"{name:20} {value:.3f}")
