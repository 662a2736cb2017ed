"""The distribution, against a sum over every path. NUTS runs on it in test_experiments.py."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import Predictive, log_likelihood
from numpyro.infer.util import log_density
from scipy import stats

import jaxhmm
from jaxhmm.numpyro import HMMDistribution
from tests.enumeration import enumerate_paths

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

INITIAL = np.array([[0.4, 0.1], [0.2, 0.3]])
TRANSITION = np.array([[[0.9, 0.1], [0.6, 0.4]], [[0.3, 0.7], [0.15, 0.85]]])
CHAIN = jaxhmm.Chain(INITIAL, TRANSITION)
MEAN = np.array([-1.0, 1.0])
Y = np.random.default_rng(0).normal(size=(3, 5))
Y[0, 2] = Y[1, 3:] = np.nan
KEY = jax.random.key(0)


def shifted(shift):
    return jaxhmm.HMM(CHAIN, jaxhmm.Normal(MEAN + shift * np.ones(2), 0.7))


def summed(log_emissions):
    known = np.where(np.isnan(log_emissions), 0, log_emissions)
    return enumerate_paths(np.log(INITIAL), np.log(TRANSITION), known).log_likelihood


def expected(y, shift=0.0):
    return summed(stats.norm.logpdf((y - shift)[:, None], MEAN, 0.7))


def test_log_prob_sums_over_paths_and_missing_values():
    law = HMMDistribution(shifted(0.0), 5)
    assert (law.batch_shape, law.event_shape, law.has_rsample) == ((), (5,), False)
    assert_allclose(law.log_prob(Y), [expected(y) for y in Y])
    assert law.log_prob(Y[1]).shape == ()
    assert_allclose(law.log_prob(Y[1]), expected(Y[1, :3]))


def test_a_stack_of_models_broadcasts_against_the_values():
    shifts = np.array([[0.0], [2.0]])
    law = HMMDistribution(jax.vmap(jax.vmap(shifted))(shifts), 5)
    assert law.batch_shape == (2, 1)
    assert_allclose(law.log_prob(Y), [[expected(y, shift) for y in Y] for shift in shifts])


def test_it_is_a_pytree_with_a_derivative():
    def score(shift):
        return HMMDistribution(shifted(shift), 5).log_prob(Y[0])

    slope = (expected(Y[0], 1e-5) - expected(Y[0], -1e-5)) / 2e-5
    assert_allclose(jax.jit(jax.grad(score))(0.0), slope, rtol=1e-6)
    laws = jax.vmap(lambda shift: HMMDistribution(shifted(shift), 5))(np.arange(3.0))
    found = jax.jit(lambda law: law.log_prob(Y))(laws)
    assert_allclose(found, [expected(y, shift) for shift, y in enumerate(Y)])


@pytest.mark.slow
def test_draws_come_as_often_as_their_probability():
    table = np.array([[0.9, 0.1], [0.2, 0.8]])
    law = HMMDistribution(jaxhmm.HMM(CHAIN, jaxhmm.Categorical(table)), 3)
    sequences = np.array(list(itertools.product(range(2), repeat=3)))
    exact = np.exp([summed(np.log(table.T[y])) for y in sequences])
    assert_allclose(np.exp(law.log_prob(sequences)), exact)
    counts = np.bincount(np.asarray(law.sample(KEY, (20_000,)), int) @ [4, 2, 1])
    assert stats.chisquare(counts, 20_000 * exact).pvalue > 0.001
    assert law.log_prob(np.array([0, 2, 1])) == -np.inf


def test_several_responses_of_different_families_with_an_item_missing():
    emission = {"size": jaxhmm.Normal(MEAN, 0.7), "count": jaxhmm.Poisson([1.0, 4.0])}
    law = HMMDistribution(jaxhmm.HMM(CHAIN, emission), 5)
    counts = np.array([0, 3, 5, 1, 2])
    items = np.nan_to_num(stats.norm.logpdf(Y[0, :, None], MEAN, 0.7))
    exact = summed(items + stats.poisson.logpmf(counts[:, None], [1, 4]))
    assert_allclose(law.log_prob(np.column_stack([Y[0], counts])), exact)
    assert law.log_prob(np.column_stack([Y[0], counts - 0.5])) == -np.inf
    drawn = np.asarray(law.sample(jax.random.PRNGKey(0), (2, 3)))
    assert drawn.shape == law.shape((2, 3)) == (2, 3, 5, 2)
    assert (drawn[..., 1] % 1 == 0).all() and (drawn[..., 0] % 1 != 0).all()


def test_covariates_make_a_batch():
    model = jaxhmm.HMM(CHAIN, jaxhmm.Normal(MEAN, 0.7, [[1.0, 50.0]] * 2, ["trend", "group"]))
    covariates = {"trend": np.arange(5), "group": np.arange(3)[:, None]}
    law, shifts = HMMDistribution(model, 5, covariates), np.add.outer([0, 50, 100], np.arange(5))
    assert law.batch_shape == (3,)
    assert_allclose(law.log_prob(Y + shifts), [expected(y) for y in Y])
    assert abs(np.asarray(law.sample(KEY, (4,))) - shifts).max() < 5


def test_a_family_of_ones_own_tells_its_responses_by_a_draw():
    class Pair(jaxhmm.Emission):
        centre: jaxhmm.Location

        def log_density(self, y, covariates):
            return jax.scipy.stats.norm.logpdf(y[None], self.centre[:, None]).sum(1)

        def sample(self, key, covariates):
            return self.centre[:, None] + jax.random.normal(key, (2, 2))

    law, y = HMMDistribution(jaxhmm.HMM(CHAIN, Pair(MEAN)), 5), np.column_stack([Y[2], -Y[2]])
    assert law.event_shape == (5, 2)
    assert_allclose(law.log_prob(y), summed(stats.norm.logpdf(y[..., None], MEAN).sum(1)))


@pytest.mark.usefixtures("default_promotion")
@pytest.mark.parametrize("each_its_own", [False, True], ids=["one model", "a stack"])
def test_under_a_plate_and_predictive(each_its_own):
    def model(y=None):
        shift = numpyro.sample("shift", dist.Normal(jnp.zeros(3 if each_its_own else ()), 30))
        hmm = jax.vmap(shifted)(shift) if each_its_own else shifted(shift)
        with numpyro.plate("units", 3):
            numpyro.sample("y", HMMDistribution(hmm, 5), obs=y)

    drawn = jax.device_get(Predictive(model, num_samples=4)(KEY))
    shifts = np.broadcast_to(drawn["shift"].reshape(4, -1), (4, 3))
    assert drawn["y"].shape == (4, 3, 5) and np.unique(drawn["y"]).size == 60
    assert abs(drawn["y"] - shifts[..., None]).max() < 5

    exact = np.array([list(map(expected, Y, row)) for row in shifts])
    assert_allclose(log_likelihood(model, {"shift": drawn["shift"]}, Y)["y"], exact)
    joint, _ = log_density(model, (Y,), {}, {"shift": drawn["shift"][0]})
    assert_allclose(joint, exact[0].sum() + stats.norm.logpdf(drawn["shift"][0], 0, 30).sum())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: HMMDistribution(CHAIN, 5), "must be an HMM"),
        (lambda: HMMDistribution(shifted(0.0), 0), "steps must be a whole number"),
        (lambda: HMMDistribution(shifted(0.0), 4).log_prob(Y), r"must end in \(4,\)"),
        (lambda: HMMDistribution(shifted(0.0), 5, Y), "covariates must be"),
        (lambda: HMMDistribution(shifted(0.0), 5, {"x": [1, 2]}), "'x' must have a last axis of 5"),
        (lambda: HMMDistribution(shifted(0.0), 5, {"x": Y}), "'x' is missing"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
