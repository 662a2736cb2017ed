import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from hmmlearn import hmm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import nbinom, norm, t

import jaxhmm
from jaxhmm import HMM, Chain, Data
from tests.enumeration import enumerate_paths, log
from tests.examples import also_in_parallel, normal_model, regimes, second_order_model

START, MOVES = (
    np.array([0.5, 0.3, 0.2]),
    np.array([[0.8, 0.1, 0.1], [0.2, 0.7, 0.1], [0, 0.3, 0.7]]),
)
MEANS, VARIANCES = np.array([[0.0, 1], [2, 3], [4, 1]]), np.array([[1.0, 2], [0.5, 1], [2, 1]])
FULL = VARIANCES[..., None] * np.eye(2) + 0.3
SHARES = np.random.default_rng(0).dirichlet(np.ones(20), 3)
WEIGHTS = VARIANCES / VARIANCES.sum(1, keepdims=True)
PEERS = {
    "normal": (
        jaxhmm.Normal(MEANS, VARIANCES**0.5),
        hmm.GaussianHMM(3),
        {"means_": MEANS, "covars_": VARIANCES},
    ),
    "full": (
        jaxhmm.MultivariateNormal(MEANS, FULL),
        hmm.GaussianHMM(3, "full"),
        {"means_": MEANS, "covars_": FULL},
    ),
    "tied": (
        jaxhmm.MultivariateNormal(MEANS, FULL[0]),
        hmm.GaussianHMM(3, "tied"),
        {"means_": MEANS, "covars_": FULL[0]},
    ),
    "poisson": (jaxhmm.Poisson(MEANS + 1), hmm.PoissonHMM(3), {"lambdas_": MEANS + 1}),
    "categorical": (jaxhmm.Categorical(SHARES), hmm.CategoricalHMM(3), {"emissionprob_": SHARES}),
    "mixture": (
        jaxhmm.NormalMixture(WEIGHTS, MEANS, VARIANCES**0.5),
        hmm.GMMHMM(3, 2),
        {"weights_": WEIGHTS, "means_": MEANS[..., None], "covars_": VARIANCES[..., None]},
    ),
}


@pytest.mark.parametrize("name", PEERS)
def test_agrees_with_hmmlearn(name):
    emission, peer, values = PEERS[name]
    for attribute, value in {"startprob_": START, "transmat_": MOVES, **values}.items():
        setattr(peer, attribute, value)
    y, model = peer.sample(200, random_state=0)[0], HMM(Chain(START, MOVES), emission)
    posterior = model.smooth(y)
    assert posterior.log_likelihood == pytest.approx(peer.score(y), abs=1e-8)
    assert_allclose(posterior.marginals, peer.predict_proba(y), atol=1e-8)
    assert_array_equal(model.decode(y), peer.predict(y))
    if name == "categorical":
        peer.n_iter, peer.init_params = 1, ""
        assert_allclose(
            jaxhmm.em_step(model, y)[0].emission.probabilities, peer.fit(y).emissionprob_
        )


def test_em_step_is_the_textbook_update():
    model, y = normal_model(), regimes(8)
    exact = enumerate_paths(
        log(model.chain.initial), log(model.chain.transition), norm.logpdf(y[:, None], [0, 3])
    )
    new, value = jaxhmm.em_step(model, y)
    mean = y @ exact.marginals / exact.marginals.sum(0)
    variance = ((y[:, None] - mean) ** 2 * exact.marginals).sum(0) / exact.marginals.sum(0)
    assert value == pytest.approx(exact.log_likelihood)
    assert_allclose(new.emission.mean, mean)
    assert_allclose(new.emission.scale**2, variance)
    assert_allclose(
        new.chain.transition,
        exact.transition_counts / exact.transition_counts.sum(1, keepdims=True),
    )

    padded = exact.transition_counts + 2
    new, _ = jaxhmm.em_step(model.with_pseudocounts({"transition": 2}), y)
    assert_allclose(new.chain.transition, padded / padded.sum(1, keepdims=True))


def test_ragged_panels_come_back_in_order_and_weights_repeat_units():
    model, rng = second_order_model(), np.random.default_rng(0)
    series = [rng.integers(0, 2, n) for n in [1, 12_000, 2, 5]]
    posterior = model.smooth(Data.panel(series))
    assert posterior.marginals.shape == (4, 12_000, 2)
    for i in [0, 2, 3]:
        emissions = log(model.emission.probabilities.T[series[i]])
        exact = enumerate_paths(log(model.chain.initial), log(model.chain.transition), emissions)
        assert_allclose(posterior.marginals[i, : len(series[i])], exact.marginals)
    weighted = model.log_likelihood(Data.panel(series, weights=[2, 0, 1, 0.5]))
    assert weighted == pytest.approx(posterior.log_likelihood @ np.array([2, 0, 1, 0.5]))


def test_known_states_equal_conditioning():
    model, y = normal_model((0, 1, 2)), regimes(4)
    frame = pd.DataFrame({"y": y, "known": ["1", None, "0|2", ""]})
    emissions = norm.logpdf(y[:, None], [0, 1, 2]) + log(
        [[0, 1, 0], [1, 1, 1], [1, 0, 1], [1, 1, 1]]
    )
    exact = enumerate_paths(log(model.chain.initial), log(model.chain.transition), emissions)
    found = model.smooth(Data.from_frame(frame, "y", known_states="known"))
    assert_allclose(found.marginals, exact.marginals)
    with pytest.raises(ValueError, match="beyond the model's 3"):
        model.smooth(Data.series(y, known_states=[3, -1, -1, -1]))


@pytest.mark.parametrize("value", [4, -1, 1.5])
@also_in_parallel
def test_only_declared_categories_are_scored(value, recursion):
    model = HMM(Chain([1.0], [[1.0]]), jaxhmm.Categorical([[0.1, 0.2, 0.3, 0.4]]))
    assert model.log_likelihood([3], recursion=recursion) == pytest.approx(np.log(0.4))
    with pytest.raises(ValueError, match=f"categories 0, 1, 2, 3, but holds {value}"):
        model.log_likelihood([value], recursion=recursion)
    traced = jax.jit(lambda y: model.log_likelihood(y, recursion=recursion))
    assert traced(jnp.array([float(value)])) == -np.inf
    assert jax.jit(model.log_likelihood)(jnp.array([float(value)])) == -np.inf


def test_relabelling_moves_every_history_axis():
    rng, order = np.random.default_rng(0), [2, 0, 1]
    table, initial = rng.dirichlet(np.ones(3), (3, 3)), rng.dirichlet(np.ones(9)).reshape(3, 3)
    moved = HMM(Chain(initial, table), jaxhmm.Normal([-3, 0, 3], 1)).fix("mean[0]").relabel(order)
    assert_allclose(moved.chain.transition, table[np.ix_(order, order, order)])
    assert_allclose(moved.chain.initial, initial[np.ix_(order, order)])
    assert moved.fix("mean[1]").n_parameters == moved.n_parameters == 31


@pytest.mark.slow
def test_optax_updates_a_model_inside_a_larger_one_and_keeps_its_constraints():
    inner = HMM(Chain(START, MOVES), jaxhmm.Normal([0, 2, 4], 1)).fix("mean[1]", "transition[0,0]")
    whole, y, optimizer = (inner, jnp.array(0.5)), regimes(50), optax.adamw(0.1)

    @jax.jit
    def step(whole, state):
        value, gradient = jax.value_and_grad(lambda w: -w[0].log_likelihood(y * w[1]))(whole)
        with jax.numpy_dtype_promotion("standard"):  # Adam raises a float to an integer power.
            updates, state = optimizer.update(gradient, state, whole)
        return eqx.apply_updates(whole, updates), state, value, gradient[1]

    once, state, first, slope = step(whole, optimizer.init(whole))
    ends = [step((inner, whole[1] + d), state)[2] for d in (1e-6, -1e-6)]
    assert slope == pytest.approx(float(ends[0] - ends[1]) / 2e-6, rel=1e-6)
    (model, _), _, second, _ = step(once, state)
    assert second < first
    assert (model.emission.mean[1], model.chain.transition[0, 0], model.chain.transition[2, 0]) == (
        2,
        0.8,
        0,
    )
    assert_allclose(model.chain.transition.sum(1), 1)


def test_results_follow_the_dtype_of_the_inputs():
    narrow = jax.tree.map(lambda x: x.astype(np.float32), normal_model())
    y = regimes((9, 10)).astype(np.float32)
    new, value = jaxhmm.em_step(narrow, Data.panel(y))
    assert {leaf.dtype for leaf in [value, *jax.tree.leaves(new)]} == {np.dtype("float32")}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: Chain([0.5, 0.5], [[0.5, 0.5], [0.5, 0.6]]),
            r"row \[1\] of transition must sum to 1",
        ),
        (lambda: Chain([0.5, 0.6], np.eye(2)), "initial must sum to 1"),
        (lambda: Chain([1.5, -0.5], np.eye(2)), "probabilities from 0 to 1"),
        (lambda: Chain([0.5, 0.5], np.eye(3)), "initial must have shape"),
        (lambda: Chain([0.5, 0.5], np.ones((2, 1))), "one size k"),
        (lambda: jaxhmm.Normal([0, 1], [1, 0]), "scale must be finite and positive"),
        (lambda: jaxhmm.Normal([0, 1], [1, 1, 1]), "share one shape"),
        (lambda: jaxhmm.MultivariateNormal(MEANS, np.ones((2, 2))), "positive definite"),
        (
            lambda: HMM(Chain(START, MOVES), jaxhmm.Volatility([1, 2])),
            "3 states, but the emission 2",
        ),
        (lambda: normal_model().log_likelihood(np.zeros((5, 2))), "for 1 response columns"),
        (lambda: normal_model().log_likelihood(pd.Series(["a"])), "needs a categorical"),
        (
            lambda: HMM(
                Chain([0.5, 0.5], np.full((2, 2, 2), 0.5)), jaxhmm.Volatility([1, 2])
            ).smooth(np.ones(5)),
            "for order 2, initial needs one more axis",
        ),
        (lambda: normal_model().fix("means[0]"), "did you mean 'mean"),
        (lambda: HMM(Chain(1.0, [1.0]), jaxhmm.Poisson([1])).smooth([0.5]), "must hold counts"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_stack_of_models_keeps_its_properties():
    model = second_order_model().fix("transition[0,0,:]")
    models = [model, jax.tree.map(lambda x: x / 2, model)]
    stack = jax.tree.map(lambda *x: np.stack(x), *models)
    assert (stack.states, stack.order) == (2, 2)
    assert_allclose(stack.chain.initial, [one.chain.initial for one in models])
    assert_allclose(stack.chain.transition, [one.chain.transition for one in models])
    with pytest.raises(ValueError, match="a stack of chains"):
        stack.chain.stationary()


@pytest.mark.parametrize("size", [3, 150, 1e6])
def test_nearly_normal_and_nearly_poisson_laws_keep_their_digits_in_float32(size):
    y, two, size = np.float32([3]), np.float32([2]), np.float32([size])
    heavy, spread = jaxhmm.StudentT(two, two, size), jaxhmm.NegativeBinomial(two, size)
    size = size.astype(float)
    assert_allclose(heavy.log_density(y), t.logpdf(3, size, 2, 2), atol=2e-5)
    assert_allclose(spread.log_density(y), nbinom.logpmf(3, size, size / (size + 2)), atol=2e-5)


def test_a_traced_mask_of_known_states_and_a_logit_without_covariates():
    y, mask = regimes(6), np.arange(12).reshape(6, 2) != 4
    logits = jaxhmm.LogitTransitions(np.log([[1, 1 / 9], [1 / 9, 1]])[..., None], [])
    model = HMM(Chain([0.5, 0.5], logits), jaxhmm.Normal([0, 3], 1))
    traced = jax.jit(lambda mask: model.log_likelihood(Data.series(y, known_states=mask)))
    expected = normal_model().log_likelihood(Data.series(y, known_states=mask))
    assert traced(mask) == pytest.approx(expected)
