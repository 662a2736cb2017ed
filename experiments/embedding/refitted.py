"""A network trained through an HMM that is refitted inside the loss.

Each series is a regime's level plus an unknown curve in one input. The network learns the curve,
which all series share. Each series has levels and transitions of its own, which `solve` finds
afresh at every step. The loss is the likelihood of later data, which needs the maximum's own
derivative.

python -m experiments.embedding.refitted
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxhmm
from experiments.embedding.training import train

FORM = jaxhmm.HMM(
    jaxhmm.Chain([0.5, 0.5], np.full((2, 2), 0.5)), jaxhmm.Normal([-1, 1], 1)
).with_pseudocounts(1)


def curve(x: Array) -> Array:
    return jnp.sin(2 * x)


def simulate(seed: int, series: int, length: int) -> tuple[np.ndarray, np.ndarray]:
    rng, shape = np.random.default_rng(seed), (series, length)
    states = np.cumsum(rng.random(shape) < rng.uniform(0.15, 0.3, (series, 1)), 1) % 2
    x, levels = rng.uniform(-2, 2, shape), rng.uniform(1, 2, (series, 1)) * (2 * states - 1)
    return x, levels + np.asarray(curve(x)) + rng.normal(0, 0.4, shape)


def later_score(effect: Array, y: np.ndarray) -> Array:
    """The mean log-likelihood of each series' second half, under the fit to its first."""

    def of_series(residuals: Array) -> Array:
        first, second = jnp.split(residuals, 2)
        return jaxhmm.solve(FORM, first).model.log_likelihood(second) / len(second)

    return jax.vmap(of_series)(y - effect).mean()


def compare(series: int = 64, length: int = 120, steps: int = 300) -> dict[str, float]:
    """Scores on series that took no part in the training."""
    network = eqx.nn.MLP("scalar", "scalar", 16, 1, jnp.tanh, key=jax.random.key(0))
    x, y = simulate(0, series, length)
    network = train(network, lambda net: -later_score(jax.vmap(jax.vmap(net))(x), y), steps, 0.05)
    x, y = simulate(1, series, length)
    effects = {"no network": 0 * x, "network": jax.vmap(jax.vmap(network))(x), "truth": curve(x)}
    return {name: float(later_score(effect, y)) for name, effect in effects.items()}


if __name__ == "__main__":
    for name, value in compare().items():
        print(f"{name:12} {value:.3f}")
