"""A loss on the posterior marginals: train a wrong model to label states well all the same.

Two sensors share a disturbance, which the model ignores. Every tenth state is labelled.

python -m experiments.embedding.marginal_loss
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxhmm
from experiments.embedding.training import train

START = np.full((2, 2), 0.25)
TRUTH = jaxhmm.HMM(
    jaxhmm.Chain(START, [[[0.9, 0.1], [0.6, 0.4]], [[0.4, 0.6], [0.1, 0.9]]]),
    jaxhmm.Normal(mean=[[-0.5, 0.0], [0.5, 0.0]], scale=0.3),
)


def marginal_loss(model: jaxhmm.HMM, data: jaxhmm.Data, labels: np.ndarray) -> Array:
    """The cross-entropy of P(state | the whole sequence), wherever the label is not -1."""
    units, times = np.nonzero(labels >= 0)
    return -jnp.log(model.smooth(data).marginals[units, times, labels[units, times]]).mean()


def simulate(seed: int, units: int, length: int) -> tuple[np.ndarray, np.ndarray]:
    states, y = jax.device_get(TRUTH.simulate(jax.random.key(seed), length, units))
    return states, y + np.random.default_rng(seed).normal(size=(units, length, 1))


def compare(units: int = 200, length: int = 32, steps: int = 600) -> dict[str, float]:
    """The share of held-out states labelled rightly, after training on the same labels."""
    states, y = simulate(0, units, length)
    labels = np.where(np.arange(length) % 10 == 5, states, -1)
    data, labelled = jaxhmm.Data.panel(y), jaxhmm.Data.panel(y, known_states=labels)
    start = jaxhmm.HMM(
        jaxhmm.Chain(START, np.full((2, 2, 2), 0.5)), jaxhmm.Normal([[-1, 0], [1, 0]], 1)
    )
    models = {
        "likelihood": train(start, lambda model: -model.log_likelihood(labelled), steps, 0.05),
        "marginal loss": train(
            start, lambda model: marginal_loss(model, data, labels), steps, 0.05
        ),
    }
    states, y = simulate(1, units, length)
    return {
        name: float(np.mean(model.decode(jaxhmm.Data.panel(y), "local") == states))
        for name, model in models.items()
    }


if __name__ == "__main__":
    for name, value in compare().items():
        print(f"{name:14} {value:.1%}")
