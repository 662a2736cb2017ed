"""The checks that every chain and family must pass. A new one needs a `Case` and nothing else."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import equinox as eqx
import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import jaxhmm
from jaxhmm.parameters import parameters
from tests.enumeration import enumerate_paths, log
from tests.paths import every_path

UNITS, ROWS = 512, 6


@dataclass
class Case:
    model: jaxhmm.HMM
    n_parameters: int
    log_items: Callable
    """From (T, 1, d) responses and (T, 1) covariate to (T, k) log-densities, without jaxhmm."""
    tables: Callable | None = None
    """From the (T,) covariate to the initial law and the transitions, without jaxhmm."""
    options: dict = field(default_factory=dict)
    """How to ask `fit` for this form of model."""
    scores: Callable | None = None
    """In place of `log_items` and `tables`: from all paths, the responses and the covariate."""
    draw_x: Callable = lambda rng, shape: rng.normal(size=shape)
    name: str = "x"


def simulated(case):
    rng = np.random.default_rng(0)
    x = case.draw_x(rng, (UNITS, ROWS))
    y = np.array(case.model.simulate(jax.random.key(0), ROWS, UNITS, {case.name: x}).observations)
    y[rng.random(y.shape) < 0.05] = np.nan
    lengths, weights = rng.integers(ROWS - 1, ROWS + 1, UNITS), np.ones(UNITS)
    weights[:8] = 2
    return y.reshape(UNITS, ROWS, -1), x, lengths, weights


def values(model):
    return np.concatenate([np.ravel(p.value)[p.free.ravel()] for p in parameters(model)])


def check(case):
    y, x, lengths, weights = simulated(case)
    truth, data = case.model, jaxhmm.Data.panel(y, lengths, weights, {case.name: x})
    assert truth.n_parameters == case.n_parameters

    flat, unravel = ravel_pytree(truth)
    both = eqx.filter_jit(jax.value_and_grad(lambda p, data: unravel(p).log_likelihood(data)))

    # Enumeration, on the units that are left when the rest weigh nothing.
    few = np.where(np.arange(UNITS) < 24, weights, 0)
    expected = 0.0
    for unit in np.flatnonzero(few):
        rows, covariate = lengths[unit], x[unit, : lengths[unit]]
        if case.scores:
            scores = case.scores(every_path(truth.states, rows), y[unit, :rows, 0], covariate)
            expected += few[unit] * logsumexp(scores)
            continue
        chain = (
            case.tables(covariate) if case.tables else (truth.chain.initial, truth.chain.transition)
        )
        emissions = case.log_items(y[unit, :rows, None], covariate[:, None])
        expected += few[unit] * enumerate_paths(*map(log, chain), emissions).log_likelihood
    assert both(flat, jaxhmm.Data.panel(y, lengths, few, {case.name: x}))[0] == pytest.approx(
        expected, abs=1e-9
    )

    # The gradient against finite differences.
    at_truth, gradient = both(flat, data)
    slopes = [
        (both(flat + d, data)[0] - both(flat - d, data)[0]) / 2e-5 for d in 1e-5 * np.eye(len(flat))
    ]
    assert_allclose(gradient, slopes, atol=1e-4)

    # EM is monotone, even from far away.
    far = unravel(flat + np.random.default_rng(1).normal(0, 0.7, len(flat)))
    model, trace = far, []
    for _ in range(12):
        model, value = jaxhmm.em_step(model, data)
        trace.append(value)
    assert (np.diff(trace) > -1e-8).all() and trace[-1] > trace[0]

    # The EM of `fit` backtracks by itself, so it must climb from there too, and not stall.
    with warnings.catch_warnings(action="ignore", category=jaxhmm.FitWarning):
        plain = jaxhmm.fit(data, start=far, accelerate=False, max_iterations=40)
    assert plain.status != "stalled" and plain.trace[0] == pytest.approx(trace[0])
    assert plain.log_likelihood > trace[5] - 1e-6

    # From its own starts EM finds the maximum that L-BFGS finds from the truth.
    by_em = jaxhmm.fit(data, truth.states, truth.order, starts=3, **case.options)
    by_lbfgs = jaxhmm.fit(data, start=truth, optimizer="lbfgs")
    assert by_em.converged and by_lbfgs.converged
    assert by_em.n_parameters == case.n_parameters
    assert by_em.log_likelihood == pytest.approx(by_lbfgs.log_likelihood, abs=2e-3)
    assert both(ravel_pytree(by_em.model)[0], data)[0] == pytest.approx(
        by_em.log_likelihood, abs=1e-7
    )

    # Recovery: twice the gain over the truth is about chi-squared, and the estimates are near it.
    assert 0 < 2 * (by_em.log_likelihood - at_truth) < 3 * case.n_parameters + 10
    error = abs(values(by_em.model) - values(truth)) / np.maximum(1, abs(values(truth)))
    assert np.median(error) < 0.1
    return by_em


def check_results(case, fit, folder):
    """Saving, standard errors, decoding, residuals, forecasts and the stream."""
    jaxhmm.save(fit, folder / "fit.jaxhmm")
    loaded = jaxhmm.load(folder / "fit.jaxhmm", families=[type(fit.model.emission)])
    assert eqx.tree_equal(loaded.model, fit.model) and "transition" in repr(loaded.model).replace(
        "rates", "transition"
    )

    table = loaded.estimates()
    sound = table[table["flag"] == ""]
    assert len(sound) >= 0.7 * case.n_parameters and (sound["standard_error"] > 0).all()

    smoothed = loaded.smooth()
    assert_allclose(smoothed.sum(axis=1), 1)
    assert (loaded.decode() == smoothed.idxmax(axis=1)).mean() > 0.85
    if type(fit.model.emission).marginal is jaxhmm.Emission.marginal:
        return
    for _, column in loaded.residuals().items():
        assert stats.kstest(column.dropna(), "norm").pvalue > 1e-3

    y, x, _, _ = simulated(case)
    unit = np.isnan(y).any((1, 2)).argmin()
    stream = fit.model.stream()
    for row, value in zip(y[unit, :4], x[unit], strict=False):
        before, stream = stream, stream.update(row, {case.name: value})
    past = jaxhmm.Data.series(y[unit, :3], {case.name: x[unit, :3]})
    density = fit.model.forecast(past, 1, {case.name: x[unit, 3]}).density(y[unit, 3].squeeze())
    assert np.log(density[0]) == pytest.approx(stream.log_likelihood - before.log_likelihood)


def check_batches(case):
    """`solve` under `vmap`, and `fit_many`, agree on long series."""
    x = case.draw_x(np.random.default_rng(0), (2, 150))
    y = np.asarray(case.model.simulate(jax.random.key(0), 150, 2, {case.name: x}).observations)

    def solved(y, x):
        return jaxhmm.solve(case.model, jaxhmm.Data.series(y, {case.name: x}), max_iterations=300)

    found = jax.jit(jax.vmap(solved))(y, x)
    data = jaxhmm.Data.panel(y, covariates={case.name: x})
    fits = jaxhmm.fit_many(data, start=case.model, max_iterations=300)
    assert_allclose(fits.log_likelihood, found.log_likelihood, atol=0.02)
    assert np.isfinite(fits.forecast(2, {case.name: 1.0}).to_frame().to_numpy()).all()
