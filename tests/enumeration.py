"""Answers found by listing every path, with no recursion."""

import itertools
from types import SimpleNamespace

import numpy as np
from scipy.special import logsumexp


def log(x):
    with np.errstate(divide="ignore"):
        return np.log(np.asarray(x, float))


def enumerate_paths(log_initial, log_transition, log_emissions):
    log_initial, log_transition = np.asarray(log_initial), np.asarray(log_transition)
    (rows, k), h = log_emissions.shape, log_initial.ndim
    varying = log_transition.ndim == h + 2
    paths = np.array(list(itertools.product(range(k), repeat=max(rows, h))))

    def move(t):
        window = tuple(paths[:, t - h : t + 1].T)
        return (t, *window) if varying else window

    scores = np.zeros(len(paths)) + log_initial[tuple(paths[:, :h].T)]
    scores += sum(log_transition[move(t)] for t in range(h, rows))
    scores += sum(log_emissions[t, paths[:, t]] for t in range(rows))
    total = logsumexp(scores)
    weights = np.exp(scores - total) if total > -np.inf else np.zeros(len(paths))

    counts = np.zeros(log_transition.shape)
    for t in range(h, rows):
        np.add.at(counts, move(t), weights)
    by_prefix = weights.reshape((k,) * paths.shape[1])
    observed = by_prefix.sum(tuple(range(rows, by_prefix.ndim)))
    return SimpleNamespace(
        log_likelihood=total,
        marginals=np.array([np.bincount(paths[:, t], weights, k) for t in range(rows)]),
        initial=by_prefix.sum(tuple(range(h, by_prefix.ndim))),
        transition_counts=counts,
        path_probabilities=observed,
    )


def random_problem(rng, k, h, rows, zeros=0.0, varying=False):
    def table(shape, size):
        p = rng.dirichlet(np.ones(size), shape)
        keep = (rng.random(p.shape) >= zeros) | (p == p.max(-1, keepdims=True))
        return log(p * keep / (p * keep).sum(-1, keepdims=True))

    emissions = rng.normal(size=(rows, k)) * 2
    emissions[rng.random((rows, k)) < zeros / 4] = -np.inf
    transition = table((rows,) * varying + (k,) * h, k)
    return table((), k**h).reshape((k,) * h), transition, emissions
