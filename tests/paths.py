"""Log-probabilities of whole paths of states, `(paths, T)`, written out with NumPy and SciPy."""

import itertools

import numpy as np
from scipy import linalg, stats
from scipy.special import logsumexp

from tests.enumeration import log


def every_path(states, rows):
    return np.array(list(itertools.product(range(states), repeat=rows)))


def markov(paths, initial, transition):
    h, rows = np.ndim(initial), paths.shape[1]
    tables = np.broadcast_to(transition, (rows, *np.shape(transition)[-h - 1 :]))
    moves = (log(tables[t])[tuple(paths[:, t - h : t + 1].T)] for t in range(h, rows))
    return log(initial)[tuple(paths[:, :h].T)] + sum(moves)


def continuous(paths, initial, rates, gaps):
    rates = np.broadcast_to(rates, (len(gaps), *np.shape(rates)[-2:]))
    tables = [
        linalg.expm((q - np.diag(q.sum(1))) * gap) for q, gap in zip(rates, gaps, strict=True)
    ]
    return markov(paths, initial, np.array(tables).clip(0))


def semi_markov(paths, initial, transition, laws):
    """`laws` are of each state's stay less 1. The stays before the first are summed over."""

    def of(path):
        states, lengths = np.array([(s, len(list(run))) for s, run in itertools.groupby(path)]).T
        window = initial * (np.arange(len(laws)) == states[0])
        for state in states[1:]:
            window = (window[..., None] * transition * (np.arange(len(laws)) == state)).sum(0)
        ended = sum(laws[s].logpmf(n - 1) for s, n in zip(states[:-1], lengths, strict=False))
        return log(window.sum()) + ended + laws[states[-1]].logsf(lengths[-1] - 2)

    return np.array(list(map(of, paths)))


def independent(paths, log_densities):
    return np.nan_to_num(log_densities, nan=0)[np.arange(paths.shape[1]), paths].sum(1)


def hamilton(paths, y, mean, ar, scale):
    """`mean` may have a row for each time. A row with a missing value or lag counts for nothing."""
    rows, lags = len(y), np.shape(ar)[1]
    gaps = y - np.broadcast_to(mean, (rows, len(ar)))[np.arange(rows), paths]
    total = np.zeros(len(paths))
    for t in range(lags, rows):
        now = paths[:, t]
        centre = (np.asarray(ar)[now] * gaps[:, t - lags : t][:, ::-1]).sum(1)
        total += np.nan_to_num(stats.norm.logpdf(gaps[:, t], centre, np.asarray(scale)[now]))
    return total


def double_chain(paths, y, table):
    lags, total = table.ndim - 2, np.zeros(len(paths))
    for t in range(lags, len(y)):
        if not np.isnan(window := y[t - lags : t + 1]).any():
            total += log(table)[paths[:, t], *window.astype(int)]
    return total


def marginals(paths, scores):
    weights = np.exp(scores - logsumexp(scores))
    return np.array([np.bincount(column, weights, paths.max() + 1) for column in paths.T])
