"""A family written with the public protocol alone behaves like the built-in one it copies."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhmm
from jaxhmm import HMM, Chain, Declared, Emission, Location, Positive, Probabilities, Scale
from tests.emissions.postponed import PostponedT
from tests.examples import regimes


class Bell(Emission):
    mean: Location
    scale: Scale

    def describe(self):
        return super().describe()._replace(responses=1, regular=True)

    def log_density(self, y, covariates):
        return jax.scipy.stats.norm.logpdf(y[0], self.mean, self.scale)


class Amounts(Emission):
    shape: Annotated[Positive, Declared(limit=1e8, collapses_at_limit=True)]
    scale: Positive

    def describe(self):
        return super().describe()._replace(responses=1, supports={0: "positive"}, regular=True)

    def log_density(self, y, covariates):
        return jax.scipy.stats.gamma.logpdf(y[0], self.shape, scale=self.scale)


class Die(Emission):
    probabilities: Probabilities

    def describe(self):
        return super().describe()._replace(responses=1, categories={0: (0, 1, 2)}, regular=True)

    def log_density(self, y, covariates):
        return jnp.asarray(self.declared_parameter("probabilities").log)[:, y[0].astype(int)]


CHAIN = Chain([0.4, 0.6], [[0.8, 0.2], [0.3, 0.7]])
Y = regimes(200)
TAILS = Y + np.random.default_rng(1).standard_t(3, len(Y))
FACES = np.digitize(Y, [0.5, 2.5]).astype(float)


class Pair(NamedTuple):
    own: type
    built_in: type
    values: dict
    y: np.ndarray
    n_parameters: int
    entry: str
    """One to fix, in state 0 of the first parameter."""

    def models(self, chain=CHAIN):
        return [HMM(chain, family(**self.values)) for family in (self.own, self.built_in)]

    def assert_alike(self, own, built_in, tolerance=1e-9):
        for name in self.values:
            found, expected = (getattr(m.emission, name) for m in (own, built_in))
            assert_allclose(found, expected, atol=tolerance)
        assert_allclose(own.chain.transition, built_in.chain.transition, atol=tolerance)


BELL = {"mean": [0.5, 2.5], "scale": 1.2}
AMOUNTS = {"shape": [3, 4], "scale": [0.4, 1]}
DIE = {"probabilities": [[0.6, 0.3, 0.1], [0.1, 0.2, 0.7]]}
PAIRS = [
    Pair(Bell, jaxhmm.Normal, BELL, Y, 7, "mean[0]"),
    Pair(Amounts, jaxhmm.Gamma, AMOUNTS, np.exp(Y / 2), 7, "shape[0]"),
    Pair(Die, jaxhmm.Categorical, DIE, FACES, 7, "probabilities[0,0]"),
    Pair(PostponedT, jaxhmm.StudentT, BELL | {"df": [4, 6]}, TAILS, 9, "mean[0]"),
]
each_pair = pytest.mark.parametrize("pair", PAIRS, ids=lambda pair: pair.own.__name__)


def stepped(model, y, steps):
    trace = []
    for _ in range(steps):
        model, value = jaxhmm.em_step(model, y)
        trace.append(value)
    assert (np.diff(trace) > -1e-9).all()
    return model


@each_pair
def test_it_has_the_same_likelihood_and_count(pair):
    own, built_in = pair.models()
    y = np.where(np.arange(len(pair.y)) % 7 == 3, np.nan, pair.y)
    assert own.log_likelihood(y) == pytest.approx(float(built_in.log_likelihood(y)), abs=1e-9)
    assert own.n_parameters == built_in.n_parameters == pair.n_parameters


@each_pair
def test_relabelling_moves_its_values_and_what_is_fixed(pair):
    own, built_in = (model.fix(pair.entry).relabel([1, 0]) for model in pair.models())
    pair.assert_alike(own, built_in)
    name, values = next(iter(pair.values.items()))
    assert_allclose(getattr(own.emission, name), values[::-1])
    assert own.fix(pair.entry.replace("[0", "[1")).n_parameters == pair.n_parameters - 1
    assert own.fix(pair.entry).n_parameters == pair.n_parameters - 2


@pytest.mark.slow
@each_pair
def test_em_keeps_a_fixed_entry_and_reaches_the_same_maximum(pair):
    starts = [model.fix(pair.entry, "initial", "transition") for model in pair.models()]
    own, built_in = (stepped(model, pair.y, 300) for model in starts)
    pair.assert_alike(own, built_in, 1e-6)
    name, values = next(iter(pair.values.items()))
    assert np.ravel(getattr(own.emission, name))[0] == np.ravel(values)[0]
    assert own.log_likelihood(pair.y) > starts[0].log_likelihood(pair.y) + 1


@pytest.mark.slow
@pytest.mark.parametrize("pair", [PAIRS[1], PAIRS[3]], ids=["Amounts", "PostponedT"])
def test_a_numerical_step_is_the_same_step(pair):
    starts = pair.models()
    own, built_in = (stepped(model, pair.y, 1) for model in starts)
    pair.assert_alike(own, built_in)
    assert abs(own.emission.scale - starts[0].emission.scale).min() > 1e-3


@pytest.mark.slow
def test_a_declared_limit_stops_em():
    class Capped(Bell):
        df: Annotated[Positive, Declared(limit=20)]

        def log_density(self, y, covariates):
            return jax.scipy.stats.t.logpdf(y[0], self.df, self.mean, self.scale)

    model = stepped(HMM(Chain(1.0, [1.0]), Capped([0.5], 0.3, 5)), np.linspace(0, 1, 50), 20)
    assert_allclose(model.emission.df, 20)


def test_a_zero_probability_is_structural():
    start = HMM(CHAIN, Die([[0.7, 0.3, 0], [0.1, 0.2, 0.7]]))
    assert start.n_parameters == 6
    assert stepped(start, FACES, 3).emission.probabilities[0, 2] == 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Bell([0, 1], [1, -1]), "scale must be finite and positive"),
        (lambda: PostponedT([0, 1], 1, 0), "df must be finite and positive"),
        (lambda: Die([[0.5, 0.5, 0.5]]), "probabilities must sum to 1"),
        (lambda: HMM(CHAIN, Bell([0, 1, 2], 1)), "the chain has 2 states, but the emission 3"),
        (lambda: HMM(CHAIN, Bell(**BELL)).fix("scales"), "unknown parameter 'scales'"),
        (lambda: HMM(CHAIN, Amounts(**AMOUNTS)).log_likelihood([-1.0]), "positive values"),
        (lambda: Declared(limits=1), "did you mean 'limit'"),
    ],
)
def test_what_it_declares_is_checked(build, message):
    with pytest.raises(ValueError, match=message):
        build()
