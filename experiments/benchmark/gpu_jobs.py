"""The jobs whose launches are counted. Each function compiles one for a GPU, at a given size."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.stages import Compiled

import jaxhmm
from experiments.benchmark import peers
from experiments.benchmark.gpu_compiler import compile_for_gpu
from experiments.benchmark.interception import as_on_accelerator, inspect_program
from experiments.benchmark.problems import Workload

REPLICATES = 200


def _observations(workload: Workload) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((workload.units, workload.rows), np.float64)


def _data(y: Any) -> jaxhmm.Data:
    return jaxhmm.Data.panel(y) if len(y) > 1 else jaxhmm.Data.series(y[0])


def _of_model_and_data(function: Callable, workload: Workload) -> Compiled:
    jitted = jax.jit(lambda model, y: function(model, _data(y)))
    return compile_for_gpu(jitted, workload.model(), _observations(workload))


def solve(workload: Workload, recursion: str = "auto") -> Compiled:
    return _of_model_and_data(partial(jaxhmm.solve, recursion=recursion), workload)


def solve_each(workload: Workload) -> Compiled:
    jitted = jax.jit(jax.vmap(jaxhmm.solve, (None, 0)))
    return compile_for_gpu(jitted, workload.model(), _observations(workload))


def gradient(workload: Workload) -> Compiled:
    return _of_model_and_data(jax.value_and_grad(jaxhmm.HMM.log_likelihood), workload)


def marginal_gradient(workload: Workload) -> Compiled:
    def loss(model: jaxhmm.HMM, data: jaxhmm.Data) -> jax.Array:
        return (model.smooth(data).marginals ** 2).sum()

    return _of_model_and_data(jax.grad(loss), workload)


def viterbi(workload: Workload) -> Compiled:
    return _of_model_and_data(jaxhmm.HMM.decode, workload)


def filter_states(workload: Workload) -> Compiled:
    return _of_model_and_data(jaxhmm.HMM.filter, workload)


def posterior_paths(workload: Workload) -> Compiled:
    def draw(model: jaxhmm.HMM, data: jaxhmm.Data) -> jax.Array:
        return model.sample_paths(jax.random.key(0), data)

    return _of_model_and_data(draw, workload)


def simulate_counts(workload: Workload) -> Compiled:
    model = jaxhmm.HMM(workload.model().chain, jaxhmm.Poisson(3.0 ** np.arange(workload.states)))
    jitted = jax.jit(lambda model, key: model.simulate(key, workload.rows, workload.units))
    return compile_for_gpu(jitted, model, jax.random.key(0))


def fit(workload: Workload, **options: Any) -> Compiled:
    """Compile the round of default `fit` on all the data. Its loop counts as one pass."""
    data = _data(workload.observations())
    job = partial(jaxhmm.fit, data, workload.states, workload.order, **options)
    return inspect_program(job, "_round", workload.size, compile_for_gpu)


def fit_many(workload: Workload, program: str = "burst") -> Compiled:
    """Compile a program of default `fit_many`. A burst counts as one pass over one tile of runs."""
    job = partial(jaxhmm.fit_many, workload.observations(), workload.states, workload.order)
    return inspect_program(job, program, workload.rows, compile_for_gpu)


def _fit_at_start(workload: Workload) -> jaxhmm.Fit:
    with as_on_accelerator():
        return jaxhmm.fit(_data(workload.observations()), start=workload.model(), max_iterations=0)


def hessian(workload: Workload) -> Compiled:
    job = _fit_at_start(workload).summary
    return inspect_program(job, "_sums", workload.rows, compile_for_gpu)


def bootstrap(workload: Workload, program: str = "burst") -> Compiled:
    job = partial(_fit_at_start(workload).estimates, "bootstrap", replicates=REPLICATES)
    return inspect_program(job, program, workload.rows, compile_for_gpu)


def dynamax_smoother(workload: Workload, parallel: bool = False) -> Compiled:
    from dynamax.hidden_markov_model import hmm_smoother, parallel_hmm_smoother

    def smooth(chain: peers.FirstOrder, y: jax.Array) -> Any:
        smoother = parallel_hmm_smoother if parallel else hmm_smoother
        return smoother(chain.initial, chain.transition, peers.log_densities(chain, y))

    chain = peers.FirstOrder.of(workload.model())
    return compile_for_gpu(jax.jit(jax.vmap(smooth, (None, 0))), chain, _observations(workload))
