"""Sharing, regression, earlier states and structured chains, against the list of all paths."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from scipy.special import expit, logsumexp

import jaxhmm
from jaxhmm import HMM, Chain, Data
from tests import paths
from tests.enumeration import random_problem

ROWS = 7
PATHS = paths.every_path(2, ROWS)
RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(2, ROWS))
Y[4] = np.nan
SYMBOLS = np.array([0, 1, 1, 0, np.nan, 1, 0])
NORMAL = jaxhmm.Normal([-0.5, 0.8], [0.7, 1.2])
DENSITIES = stats.norm.logpdf(Y[:, None], [-0.5, 0.8], [0.7, 1.2])
ORDERS = [0, 1, pytest.param(2, marks=pytest.mark.slow), pytest.param(3, marks=pytest.mark.slow)]


def tables(order, seed=0):
    return tuple(map(np.exp, random_problem(np.random.default_rng(seed), 2, order, ROWS)[:2]))


def check(model, y, scores, every=PATHS, recursions=("auto",), joint=None):
    data = Data.series(y, {"x": X})
    for recursion in recursions:
        found = model.smooth(data, recursion=recursion)
        assert float(found.log_likelihood) == pytest.approx(logsumexp(scores), abs=1e-10)
        assert_allclose(found.marginals, paths.marginals(every, scores), atol=1e-10)
    assert float(found.transition_counts.sum()) == pytest.approx(ROWS - inner_start(model))
    assert model.decode(data).tolist() == list(every[(scores if joint is None else joint).argmax()])
    stream = model.stream()
    for value, x in zip(y, X, strict=True):
        stream = stream.update(value, {"x": x})
    assert stream.log_likelihood == pytest.approx(logsumexp(scores), abs=1e-10)
    assert_allclose(stream.probabilities, found.marginals[-1], atol=1e-10)
    return data


def inner_start(model):
    return 1 if isinstance(model.chain, jaxhmm.SemiMarkovChain) else model.order


@pytest.mark.parametrize("order", ORDERS)
def test_shared_and_regressed_parameters(order):
    slopes = {"mean": [[0.5], [-1.0]], "scale": [[0.2], [0.4]]}
    emission = jaxhmm.Regressed(
        jaxhmm.StudentT([0, 1], [1, 2], [2, 8]), dict.fromkeys(slopes, "x"), slopes
    )
    model = HMM(Chain(*tables(order)), emission).share("df", "scale_coefficients[:,x]")
    x = X[:, None]
    densities = stats.t.logpdf(Y[:, None], 4, [0, 1] + x * [0.5, -1], np.exp(0.3 * x) * [1, 2])
    check(model, Y, paths.markov(PATHS, *tables(order)) + paths.independent(PATHS, densities))
    assert model.n_parameters == 2 ** (order + 1) - 1 + 8


@pytest.mark.slow
@pytest.mark.parametrize("order", ORDERS)
def test_switching_autoregression(order):
    ar, scale = [[0.5, -0.2], [0.1, 0.3]], [0.7, 1.2]
    model = HMM(
        Chain(*tables(order)), jaxhmm.Autoregressive([-1, 1], ar, scale, [[0.3], [-0.4]], ["x"])
    )

    def scores(every, y, x):
        mean = [-1, 1] + x[:, None] * [0.3, -0.4]
        return paths.markov(every, *tables(order)) + paths.hamilton(every, y, mean, ar, scale)

    y = np.where(np.arange(ROWS) == 0, np.nan, np.nan_to_num(Y))
    data = check(
        model, y, own := scores(PATHS, y, X), recursions=("bartolucci", "factored", "parallel")
    )
    draws = np.asarray(model.sample_paths(jax.random.key(0), data, 4000))
    assert_allclose(draws.mean(0), paths.marginals(PATHS, own)[:, 1], atol=0.03)

    longer = scores(paths.every_path(2, ROWS + 1), np.r_[y, 0.4], np.r_[X, 1])
    forecast = model.forecast(data, 2, {"x": 1.0})
    assert forecast.density(0.4)[0] == pytest.approx(np.exp(logsumexp(longer) - logsumexp(own)))
    every, grid = paths.every_path(2, ROWS + 2), np.linspace(-7, 7, 57)
    joint = [logsumexp(scores(every, np.r_[y, v, 0.4], np.r_[X, 1, 1])) for v in grid]
    assert forecast.density(0.4)[1] == pytest.approx(
        np.exp(joint - logsumexp(own)).sum() / 4, rel=0.05
    )


@pytest.mark.parametrize("order", ORDERS)
def test_double_chain(order):
    table = np.random.default_rng(1).dirichlet([1, 1], (2, 2))
    model = HMM(Chain(*tables(order)), jaxhmm.DoubleChain(table))
    scores = paths.markov(PATHS, *tables(order)) + paths.double_chain(PATHS, SYMBOLS, table)
    check(model, SYMBOLS, scores, recursions=("bartolucci", "factored"))


@pytest.mark.parametrize("order", ORDERS)
def test_latent_classes_with_covariates_and_their_own_emissions(order):
    chain = jaxhmm.LatentClasses(
        None, [Chain(*tables(order, c)) for c in (0, 1)], [[0, 0], [0.3, 1]], ["x"]
    )
    model = HMM(chain, jaxhmm.ByClass([NORMAL, jaxhmm.Normal([0, 2], 1)]))
    densities = DENSITIES, stats.norm.logpdf(Y[:, None], [0, 2])
    weights = expit(np.array([-1, 1]) * (0.3 + X[0]))
    scores = [
        np.log(weights[c])
        + paths.markov(PATHS, *tables(order, c))
        + paths.independent(PATHS, densities[c])
        for c in (0, 1)
    ]
    check(model, Y, logsumexp(scores, 0), joint=np.max(scores, 0))


@pytest.mark.slow
@pytest.mark.parametrize("order", ORDERS[1:])
def test_semi_markov_stays(order):
    rng, every = np.random.default_rng(order), paths.every_path(3, ROWS)
    transition = rng.random((3,) * (order + 1)) * (1 - np.eye(3))
    transition /= transition.sum(-1, keepdims=True)
    initial = rng.dirichlet(np.ones(3**order)).reshape((3,) * order)
    mean, size = np.array([0.3, 2, 9]), np.array([0.5, 3, 20])
    laws = [
        stats.nbinom(r, r / (r + m)) if order % 2 else stats.poisson(m)
        for m, r in zip(mean, size, strict=True)
    ]
    chain = jaxhmm.SemiMarkovChain(
        initial, transition, jaxhmm.Dwell(mean, size if order % 2 else None, ROWS)
    )
    scores = paths.semi_markov(every, initial, transition, laws)
    scores += paths.independent(every, stats.norm.logpdf(Y[:, None], [-1, 0, 1]))
    check(HMM(chain, jaxhmm.Normal([-1, 0, 1], 1)), Y, scores, every)


def test_stays_have_the_long_run_shares_that_their_means_imply():
    chain = jaxhmm.SemiMarkovChain("stationary", [[0, 1], [1, 0]], jaxhmm.Dwell([1, 5]))
    found = HMM(chain, NORMAL).smooth(np.full(30, np.nan)).marginals
    assert_allclose(found, np.tile([0.25, 0.75], (30, 1)), atol=1e-8)
    assert_allclose(chain.stationary(), [0.25, 0.75])


@pytest.mark.slow
def test_a_fit_lengthens_the_stays_until_their_limit_has_no_effect():
    rng = np.random.default_rng(0)
    states = np.repeat(np.arange(12) % 2, 1 + rng.poisson([24, 4] * 6))
    y = rng.normal(8 * states)
    fit = jaxhmm.fit(y, 2, dwell="poisson", starts=1)
    mean, emission = fit.model.chain.dwell.mean, fit.model.emission
    expected = paths.semi_markov(
        states[None], np.eye(2)[0], 1 - np.eye(2), list(map(stats.poisson, mean))
    )
    expected += stats.norm.logpdf(y, emission.mean[states], emission.scale[states]).sum()
    assert fit.log_likelihood == pytest.approx(expected[0], abs=1e-5)
    assert mean[0] == pytest.approx((states == 0).sum() / 6 - 1, abs=1e-3)


def timed(gaps, y=Y):
    return Data.from_frame(
        pd.DataFrame({"t": np.cumsum(gaps), "y": y, "x": X}), "y", time="t", covariates=["x"]
    )


def test_continuous_time_with_covariates_and_a_stationary_start():
    gaps, slopes = np.array([0, 0.3, 1e-6, 2.5, 40.1, 0.7, 300.3]), np.array([[0, 0.5], [-1, 0]])
    rates = np.array([[0, 0.4], [1.5, 0]]) * np.exp(X[:, None, None] * slopes)
    moves = jaxhmm.RateTransitions([[9, 0.4], [1.5, -3]], slopes[..., None], ["x"])
    first = rates[0].sum(0) / rates[0].sum()
    scores = paths.continuous(PATHS, first, rates, gaps) + paths.independent(PATHS, DENSITIES)
    found = HMM(Chain("stationary", moves), NORMAL).smooth(timed(gaps))
    assert float(found.log_likelihood) == pytest.approx(logsumexp(scores), abs=1e-9)
    assert_allclose(found.marginals, paths.marginals(PATHS, scores), atol=1e-9)


def test_rates_with_no_basis_of_eigenvectors_are_exact_over_any_gap():
    chain = Chain([1, 0, 0, 0], jaxhmm.RateTransitions(2 * np.eye(4, k=1)))
    for gap in (1e-12, 0.5, 100):
        exact = np.r_[stats.poisson.pmf(range(3), 2 * gap), stats.poisson.sf(2, 2 * gap)]
        assert_allclose(chain.transition_at(interval=gap)[0], exact, rtol=1e-11)
    assert not np.tril(chain.transition, -1).any()
    assert list(chain.durations()) == [0.5, 0.5, 0.5, np.inf]

    # Staying in state 1 for 5,000 mean stays has a probability that only its logarithm can hold.
    frame = pd.DataFrame({"t": [0, 0.25, 2500.25 + np.pi], "y": [0, 1, 1]})
    value = HMM(chain, jaxhmm.Categorical(np.eye(4))).log_likelihood(
        Data.from_frame(frame, "y", time="t")
    )
    assert float(value) == pytest.approx(
        stats.poisson.logpmf(1, 0.5) - 2 * (2500 + np.pi), rel=1e-12
    )


@pytest.mark.slow
def test_whole_number_times_and_dates_give_the_time_between_rows():
    gaps, rates = np.array([0, 1, 3, 1, 2, 7, 1]), np.array([[0, 0.4], [0.2, 0]])
    model = HMM(Chain([0.5, 0.5], jaxhmm.RateTransitions(rates)), NORMAL)
    expected = logsumexp(
        paths.continuous(PATHS, [0.5, 0.5], rates, gaps) + paths.independent(PATHS, DENSITIES)
    )
    days = pd.Series(Y, pd.Timestamp("2024-03-01") + pd.to_timedelta(gaps.cumsum(), "D"))
    assert [float(model.log_likelihood(d)) for d in (timed(gaps), days)] == pytest.approx(
        [expected] * 2
    )
    last = model.filter(days).marginals[-1]
    ahead = model.forecast(days, 1, {"time_elapsed": 2.5}).states[0]
    assert_allclose(ahead, np.asarray(last) @ linalg.expm(2.5 * (rates - np.diag(rates.sum(1)))))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"transition": "continuous", "order": 2}, "its order is 1"),
        ({"transition": "continuous", "dwell": "poisson"}, "dwell needs"),
        ({"dwell": "poisson", "order": 0}, "dwell needs"),
        ({"dwell": "geometric"}, "unknown dwell"),
        ({"class_emissions": True}, "need classes"),
        ({"shared": ["mean[0]"]}, "all the states or none"),
        ({"shared": ["sigma"]}, "unknown parameter"),
        ({"emission_options": {"zero_mass": True}}, "amounts or counts"),
        ({"emission_covariates": {"df": ["x"]}}, "unknown parameter"),
        ({"emission": "beta"}, "between 0 and 1"),
        ({"emission": "autoregressive", "emission_options": {"lags": 6}}, "as its lags need"),
    ],
)
def test_what_has_no_meaning_is_refused_in_a_sentence(options, words):
    with pytest.raises(ValueError, match=words):
        jaxhmm.fit(Data.series(Y, {"x": X}), 2, **options)


def test_a_model_shows_its_values():
    text = repr(HMM(Chain([0.5, 0.5], [[0.9, 0.1], [0.2, 0.8]]), NORMAL).fix("mean"))
    assert (
        "mean (fixed): [-0.5  0.8]" in text and "[0.2 0.8]]" in text and len(text.splitlines()) == 7
    )


def test_an_angle_is_the_same_a_turn_later():
    forecast = HMM(Chain(*tables(1)), jaxhmm.VonMises([0, 3], 4)).forecast([0.5])
    assert forecast.cdf(2 * np.pi - 1) == pytest.approx(forecast.cdf(-1))
