import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxhmm
from jaxhmm import Data
from jaxhmm.execution import Placement, Source
from jaxhmm.fitting._form import Form
from jaxhmm.solvers import Layout, embed_in_larger_model
from tests.enumeration import enumerate_paths, log
from tests.examples import normal_model, regimes


def by_enumeration(model, y, x):
    chain = model.chain
    initial, transition = chain.initial, chain.transition
    if jaxhmm.models.terms_of(model):
        initial = np.exp(chain.initial_coefficients @ [1, x[0]])
        initial, transition = initial / initial.sum(), [chain.transition_at({"x": v}) for v in x]
    emissions = norm.logpdf(y[:, None], model.emission.mean, model.emission.scale)
    return enumerate_paths(log(initial), log(transition), emissions)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"initial": "stationary"},
        {"transition": "mtd"},
        {"transition": "by_time"},
        {"initial_covariates": ["x"], "transition_covariates": ["x"]},
    ],
)
@pytest.mark.parametrize("order", range(3))
# One series has one first row, so the slopes of its initial distribution are held.
@pytest.mark.filterwarnings("ignore:covariate 'x' is constant")
def test_a_warm_start_has_the_likelihood_of_the_smaller_model(options, order):
    rng, y = np.random.default_rng(0), regimes(5)
    x, has_covariates = rng.normal(size=5), "initial_covariates" in options
    source, order = Source(Data.series(y, {"x": x}), Placement()), order + has_covariates

    def layout(states, order):
        return Layout(Form(**options).model(states, order, source, "auto"))

    small = layout(2, order).model(rng.normal(size=len(layout(2, order).free)))
    expected = by_enumeration(small, y, x).log_likelihood
    for large, split in [(layout(3, order), 0), (layout(2, order + 1), None)][: 2 - has_covariates]:
        grown = large.model(embed_in_larger_model(small, large, split))
        assert by_enumeration(grown, y, x).log_likelihood == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxhmm.FitWarning")
def test_larger_models_never_score_lower_and_criteria_choose():
    y, later = regimes(), regimes(seed=1)
    selection = jaxhmm.select(y, [1, 3], starts=1, max_iterations=0)
    assert selection.fits[3, 1].log_likelihood >= selection.fits[1, 1].log_likelihood - 1e-9
    selection = jaxhmm.select(y, [1, 2], criterion="held_out", held_out=later)
    frame = selection.to_frame()
    assert selection.best.model.states == 2
    assert frame["held_out"][1] == pytest.approx(selection.best.model.log_likelihood(later))
    assert frame["icl"][0] == pytest.approx(frame["bic"][0])


def test_icl_adds_the_entropy_of_whole_paths():
    y = regimes(8)
    with pytest.warns(jaxhmm.FitWarning):
        fit = jaxhmm.fit(y, start=normal_model(), max_iterations=0)
    paths = by_enumeration(fit.model, y, None).path_probabilities
    assert fit.icl == pytest.approx(fit.bic - 2 * (paths * np.log(paths)).sum())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxhmm.FitWarning")
def test_the_bootstrap_test_tells_second_order_from_first():
    table = np.array([[[0.9, 0.1], [0.2, 0.8]], [[0.3, 0.7], [0.8, 0.2]]])
    second = jaxhmm.HMM(jaxhmm.Chain(np.ones((2, 2)) / 4, table), jaxhmm.Normal([0, 3], 1))
    results = []
    for y in [second.simulate(jax.random.key(0), 8, 64).observations, regimes((64, 8))]:
        y = np.asarray(y)
        null, alternative = (jaxhmm.fit(Data.panel(y), 2, order, starts=1) for order in (1, 2))
        results.append(jaxhmm.likelihood_ratio_test(null, alternative, 39, starts=2))
    assert results[0].p_value == 1 / 40 and results[1].p_value > 0.05
    assert 2.5 < results[0].replicates.mean() < 6  # Four more parameters.
    with pytest.raises(ValueError, match="nested"):
        jaxhmm.likelihood_ratio_test(alternative, null)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxhmm.FitWarning")
def test_the_bootstrap_test_takes_a_null_of_another_form():
    y = np.c_[regimes(), regimes(seed=1)]
    options = {"emission": "multivariate_normal", "starts": 1}
    null = jaxhmm.fit(y, 1, emission_options={"covariance": "tied"}, **options)
    result = jaxhmm.likelihood_ratio_test(null, jaxhmm.fit(y, 2, 0, **options), 4, starts=2)
    assert np.isfinite(result.replicates).all() and len(result.replicates) == 4


def test_select_warns_of_what_is_wrong_with_its_best_model():
    with pytest.warns(jaxhmm.FitWarning, match="in the best model, .*max_iterations"):
        jaxhmm.select(regimes(), 2, starts=1, max_iterations=1)
