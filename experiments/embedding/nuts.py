"""NUTS in NumPyro. `HMMDistribution` sums the states out, so every unknown is continuous.

python -m experiments.embedding.nuts
"""

import equinox as eqx
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC, NUTS

import jaxhmm
from jaxhmm.numpyro import HMMDistribution

TRUTH = {
    "initial": np.array([[0.3, 0.2], [0.2, 0.3]]),
    "transition": np.array([[[0.9, 0.1], [0.6, 0.4]], [[0.3, 0.7], [0.15, 0.85]]]),
    "mean": np.array([-1.0, 1.0]),
    "scale": np.array([0.6, 0.8]),
}


def hmm(initial: jax.Array, transition: jax.Array, mean: jax.Array, scale: jax.Array) -> jaxhmm.HMM:
    return jaxhmm.HMM(jaxhmm.Chain(initial.reshape(2, 2), transition), jaxhmm.Normal(mean, scale))


def model(y: jax.Array) -> None:
    initial = numpyro.sample("initial", dist.Dirichlet(np.ones(4)))
    transition = numpyro.sample("transition", dist.Dirichlet(np.ones((2, 2, 2))))
    # Ordered means give the states one labelling.
    ordered = dist.transforms.OrderedTransform()
    mean = numpyro.sample(
        "mean", dist.TransformedDistribution(dist.Normal(np.zeros(2), 2), ordered)
    )
    scale = numpyro.sample("scale", dist.LogNormal(np.zeros(2), 1))
    sequence = HMMDistribution(hmm(initial, transition, mean, scale), steps=y.shape[1])
    with numpyro.plate("units", len(y)):
        numpyro.sample("y", sequence, obs=y)


@eqx.filter_jit
def sample(key: jax.Array, y: jax.Array, draws: int) -> tuple[dict, jax.Array]:
    sampler = MCMC(NUTS(model), num_warmup=draws // 2, num_samples=draws, progress_bar=False)
    sampler.run(key, y)
    return sampler.get_samples(), sampler.get_extra_fields()["diverging"].sum()


def compare(units: int = 200, length: int = 10, draws: int = 1000) -> tuple[pd.DataFrame, int]:
    """The posterior beside the truth and the maximum likelihood fit; the divergent draws."""
    data_key, key = jax.random.split(jax.random.key(0))
    y = hmm(**TRUTH).simulate(data_key, length, units).observations
    samples, divergences = sample(key, y, draws)
    values = np.hstack([samples[name].reshape(draws, -1) for name in TRUTH])
    fit = jaxhmm.fit(jaxhmm.Data.panel(y), start=hmm(**TRUTH))
    estimates = fit.estimates().set_index("parameter")
    table = estimates[["estimate", "standard_error"]].assign(
        truth=np.concatenate([value.ravel() for value in TRUTH.values()]),
        posterior_mean=values.mean(0),
        posterior_sd=values.std(0),
        lower=np.quantile(values, 0.025, 0),
        upper=np.quantile(values, 0.975, 0),
        effective_draws=numpyro.diagnostics.effective_sample_size(values[None]),
    )
    return table, int(divergences)


if __name__ == "__main__":
    table, divergences = compare()
    print(table.round(3).to_string(), f"{divergences} divergences", sep="\n")
