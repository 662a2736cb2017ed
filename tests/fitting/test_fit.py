"""The driver, the search, and inputs on which HMM libraries are known to fail."""

import contextlib

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxhmm
from jaxhmm import HMM, Chain, Data, FitWarning
from jaxhmm.execution import Progress
from tests.examples import also_in_parallel, normal_model, regimes

quiet = pytest.mark.filterwarnings("ignore::jaxhmm.FitWarning")


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def is_finite(model):
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model))


@also_in_parallel
def test_plain_em_is_em_step_and_the_cap_is_reported(recursion):
    y, model = regimes(), normal_model((1, 2))
    with pytest.warns(FitWarning, match="max_iterations"):
        fit = jaxhmm.fit(y, start=model, max_iterations=2, accelerate=False, recursion=recursion)
    assert (fit.status, fit.converged, fit.iterations) == ("max_iterations", False, 2)
    for expected in fit.trace:
        before, (model, value) = model, jaxhmm.em_step(model, y)
        assert value == pytest.approx(expected, abs=1e-10)
    assert_allclose(fit.model.emission.mean, before.emission.mean)


@also_in_parallel
def test_an_empty_state_keeps_its_values_and_is_reported(recursion):
    with pytest.warns(FitWarning, match="state 2 is empty"):
        fit = jaxhmm.fit(
            np.random.default_rng(0).normal(size=100),
            start=normal_model((-1, 1, 1e6)),
            recursion=recursion,
        )
    assert is_finite(fit.model)
    assert (fit.model.emission.mean[2], fit.model.emission.scale[2]) == (1e6, 1)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize(("states", "order", "rows"), [(2, 1, 100), (3, 3, 20)])
@also_in_parallel
def test_unvisited_histories_keep_valid_rows(states, order, rows, recursion):
    y = np.append(np.random.default_rng(0).normal(size=rows - 1), 100)
    fit = jaxhmm.fit(y, states, order, recursion=recursion)
    assert any("unvisited" in message for message in fit.warnings)
    assert_allclose(fit.model.chain.transition.sum(-1), 1)
    assert fit.score(y) == pytest.approx(fit.log_likelihood)
    assert np.isfinite(fit.model.simulate(jax.random.key(0), 50).observations).all()


@pytest.mark.parametrize("unit", [1, 1e-9])
@also_in_parallel
def test_a_point_mass_meets_a_floor_relative_to_the_data(unit, recursion):
    y = unit * np.append(np.zeros(50), np.random.default_rng(0).normal(5, 1, 50))
    with pytest.warns(FitWarning, match=r"collapsed variance: scale\[0\]"):
        fit = jaxhmm.fit(y, 2, recursion=recursion)
    assert fit.model.emission.scale[0] == pytest.approx(1e-6 * y.std())
    assert fit.model.emission.mean[1] == pytest.approx(y[50:].mean())


@quiet
@pytest.mark.parametrize("shape", [(100, 3), (4, 10)])
@also_in_parallel
def test_a_singular_covariance_is_regularised_and_said_so(shape, recursion):
    y = regimes(shape[::-1]).T
    y[:, 2] = y[:, 0] + y[:, 1]
    fit = jaxhmm.fit(y, 2, emission="multivariate_normal", starts=1, recursion=recursion)
    assert is_finite(fit.model) and np.isfinite(fit.log_likelihood)
    assert any("singular" in message for message in fit.warnings)


@pytest.mark.parametrize("optimizer", ["em", "lbfgs"])
@also_in_parallel
def test_results_do_not_depend_on_location_or_scale(optimizer, recursion):
    y = regimes(means=(0, 5))
    plain = jaxhmm.fit(y, 2, optimizer=optimizer, recursion=recursion)
    for shift, scale in [(10_000, 1), (0, 0.01), (-3e9, 1e6)]:
        fit = jaxhmm.fit(shift + scale * y, 2, optimizer=optimizer, recursion=recursion)
        assert fit.log_likelihood + 100 * np.log(scale) == pytest.approx(
            plain.log_likelihood, abs=1e-5
        )
        assert_allclose(
            (fit.model.emission.mean - shift) / scale, plain.model.emission.mean, atol=1e-3
        )


@also_in_parallel
def test_forbidden_moves_stay_zero_beside_a_column_of_zeros(recursion):
    table = 0.9 * np.eye(5) + 0.1 * np.eye(5, k=1)
    table[4, 4] = 1
    rates = np.c_[np.arange(1, 6) * 3, np.arange(5, 0, -1), np.ones(5)]
    y = np.random.default_rng(0).poisson(np.repeat(rates * [1, 1, 0], 20, 0))
    fit = jaxhmm.fit(
        y, start=HMM(Chain(np.eye(5)[0], table), jaxhmm.Poisson(rates)), recursion=recursion
    )
    assert fit.converged and is_finite(fit.model) and fit.n_parameters == 4 + 15
    assert not fit.model.chain.transition[table == 0].any()
    assert not fit.model.emission.rate[:, 2].any()


@pytest.mark.parametrize("order", range(3))
@also_in_parallel
def test_one_state_is_one_normal(order, recursion):
    fit = jaxhmm.fit([1, 2, 3, 4], 1, order, recursion=recursion)
    assert_allclose([fit.model.emission.mean[0], fit.model.emission.scale[0] ** 2], [2.5, 1.25])
    assert fit.n_parameters == 2
    assert fit.log_likelihood == pytest.approx(-2 * np.log(2 * np.pi * 1.25) - 2)


@also_in_parallel
def test_weights_repeat_and_drop_units(recursion):
    y = regimes((3, 30))
    weighted = jaxhmm.fit(
        Data.panel(y, weights=[2, 0, 1]), start=normal_model(), recursion=recursion
    )
    repeated = jaxhmm.fit(Data.panel(y[[0, 0, 2]]), start=normal_model(), recursion=recursion)
    assert_allclose(
        [weighted.bic, weighted.bic_units], [repeated.bic, repeated.bic_units], atol=1e-7
    )
    assert_allclose(weighted.model.emission.mean, repeated.model.emission.mean, atol=1e-6)


@pytest.mark.slow
@also_in_parallel
def test_fixed_values_survive_every_optimizer_and_restarts(recursion):
    table = [[0.6, 0.3, 0.1], [0.2, 0.8, 0], [0.1, 0.1, 0.8]]
    start = HMM(Chain(np.ones(3) / 3, table), jaxhmm.Normal([-3, 0.1, 3], 1)).fix(
        "transition[0, 1]", "mean[1]"
    )
    y, scores = regimes(200, (-3, 0, 3)), []
    for options in [{}, {"starts": 6}, {"optimizer": "lbfgs"}, {"optimizer": optax.adam(0.05)}]:
        fit = jaxhmm.fit(y, start=start, recursion=recursion, **options)
        chain = fit.model.chain
        assert (chain.transition[0, 1], chain.transition[1, 2], fit.model.emission.mean[1]) == (
            0.3,
            0,
            0.1,
        )
        assert fit.n_parameters == 14 - 3
        scores.append(fit.log_likelihood)
    assert_allclose(scores[2:], scores[0], atol=0.01)
    assert scores[1] > scores[0] - 1e-6


@pytest.mark.slow
def test_an_optax_line_search_and_a_prior_reach_the_same_mode_as_em():
    y, start = regimes(), normal_model().with_pseudocounts(3)
    by_em, by_optax = (jaxhmm.fit(y, start=start, optimizer=o) for o in ("em", optax.lbfgs()))
    assert by_optax.trace[-1] == pytest.approx(by_em.trace[-1], abs=1e-5)
    assert by_em.trace[-1] == pytest.approx(by_em.log_likelihood + by_em.model.log_prior())


class HyperbolicSecant(jaxhmm.Emission):
    """Its log-density is almost linear in the tails, where a Newton step goes much too far."""

    location: jaxhmm.Real

    def log_density(self, y, covariates):
        gap = y[0] - self.location
        return -jax.numpy.logaddexp(gap, -gap) - np.log(np.pi / 2)


def test_em_shortens_a_numerical_step_that_lowers_the_likelihood():
    y = np.linspace(-1, 1, 50)
    start = jaxhmm.HMM(jaxhmm.Chain(1.0, [1.0]), HyperbolicSecant([3.0]))
    fit = jaxhmm.fit(y, start=start, accelerate=False)
    assert fit.trace[1] == fit.trace[0] < fit.log_likelihood - 50  # The first step was refused.
    assert fit.converged and fit.model.emission.location[0] == pytest.approx(0, abs=1e-4)


def test_an_optimizer_that_goes_nowhere_is_not_called_converged():
    with pytest.warns(FitWarning, match="short of a maximum"):
        fit = jaxhmm.fit(regimes(), start=normal_model((1, 2)), optimizer=optax.sgd(1e-20))
    assert fit.status == "stalled"


@pytest.mark.slow
@also_in_parallel
def test_states_come_back_in_order_and_a_seed_reproduces_a_run(recursion):
    y = regimes(500, (-3, 0, 3))
    fits = [jaxhmm.fit(y, 3, 2, seed=seed, recursion=recursion) for seed in [0, 1, 2, 3, 4, 0]]
    for fit in fits:
        assert_allclose(fit.model.emission.mean, [-3, 0, 3], atol=0.3)
        assert fit.score(y) == pytest.approx(fit.log_likelihood)
        assert fit.trace[0] < fit.trace[-1] == pytest.approx(fit.log_likelihood, abs=1e-6)
    pd.testing.assert_frame_equal(fits[0].starts, fits[-1].starts)
    assert not fits[0].starts.equals(fits[1].starts)


@also_in_parallel
def test_new_values_do_not_compile_and_new_lengths_seldom_do(recursion):
    jaxhmm.fit(regimes(), 2, recursion=recursion)
    with compilations() as seen:
        jaxhmm.fit(regimes(seed=1) * 3, 2, recursion=recursion)
    assert not seen
    with compilations() as seen:
        for rows in range(70, 250, 6):
            jaxhmm.fit(regimes(rows), 2, starts=2, recursion=recursion)
    assert 0 < len(seen) <= 3


def test_ctrl_c_keeps_the_best_model_and_the_fit_can_resume(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.warns(FitWarning, match="interrupted"):
        patch.setattr(Progress, "__call__", interrupt)
        partial = jaxhmm.fit(regimes(), 2)
    resumed = jaxhmm.fit(regimes(), start=partial)
    assert partial.status == "interrupted" and resumed.converged
    assert resumed.trace[0] == pytest.approx(partial.starts["log_likelihood"].max())


def test_progress_goes_to_stderr(capsys):
    jaxhmm.fit(regimes(), 2, progress=True)
    captured = capsys.readouterr()
    assert "iteration" in captured.err and not captured.out


@pytest.mark.slow
def test_levels_are_remembered_and_results_are_labelled():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"who": np.repeat([f"u{i}" for i in range(64)], 5), "wave": np.tile(range(5), 64)}
    )
    frame["group"] = np.repeat(rng.choice(["a", "b", "c"], 64), 5)
    frame["mood"] = np.where(
        regimes((64, 5)).ravel() > 1.5, "up", rng.choice(["down", "flat"], 320)
    )

    def data(rows):
        return Data.from_frame(rows, "mood", "who", "wave", covariates=["group"])

    fit = jaxhmm.fit(
        data(frame), 2, emission="categorical", transition_covariates=["group"], starts=1
    )
    part = frame[frame["group"] == "c"].sample(frac=1, random_state=0)
    smoothed = fit.smooth(data(part))
    assert smoothed.index.names == ["who", "wave"]
    assert_allclose(smoothed, fit.smooth().loc[smoothed.index])
    assert_array_equal(fit.decode(method="local"), fit.smooth().idxmax(axis=1))
    with pytest.raises(ValueError, match="level of covariate 'group': 'd'"):
        fit.score(data(part.assign(group="d")))
    with pytest.raises(ValueError, match="but holds 'odd'"):
        fit.score(data(part.assign(mood="odd")))


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([1.0, 2.0], {"states": 10, "order": 9}, "infeasible"),
        ([np.nan] * 3, {"states": 2}, "all observations are missing"),
        (np.array([[1, np.nan]] * 3), {"states": 2}, "all values of response '1' are missing"),
        ([1.0, 2.0], {}, "number of states"),
        ([1.0, 2.0], {"states": 0}, "states must be a whole number"),
        ([1.0, 2.0], {"states": 2, "emission": "poison"}, "did you mean 'poisson'"),
        ([1.0, 2.0], {"states": 2, "emission_options": {"df": 3}}, "unknown emission option"),
        ([1.0, 2.0], {"states": 2, "transition_covariates": ["x"]}, "unknown covariate 'x'"),
        ([1.0, 0.0], {"states": 2, "emission": "gamma"}, "must hold positive values"),
        ([1.0, 2.0], {"states": 2, "devices": 99}, "devices must be"),
        (iter([1.0]), {"states": 2}, "an iterator will not do"),
    ],
)
@also_in_parallel
def test_mistakes_are_named_before_any_work(y, options, message, recursion):
    with pytest.raises(ValueError, match=message):
        jaxhmm.fit(y, recursion=recursion, **options)


@quiet
@also_in_parallel
def test_more_states_than_distinct_values_is_reported(recursion):
    assert any(
        "distinct values (1)" in message
        for message in jaxhmm.fit(np.ones(100), 2, recursion=recursion).warnings
    )


@quiet
@pytest.mark.parametrize("emission", ["normal", "poisson", "student_t"])
def test_any_small_data_set_gives_a_finite_fit_or_a_named_error(emission):
    rng, fitted = np.random.default_rng(0), 0
    for _ in range(12):
        y = rng.standard_cauchy(rng.integers(1, 30)) * 10.0 ** rng.integers(-8, 8)
        y = abs(y).round() if emission == "poisson" or rng.random() < 0.3 else y
        y[rng.random(len(y)) < rng.choice([0, 0.3, 0.9])] = np.nan
        try:
            fit = jaxhmm.fit(y, 2, emission=emission, starts=2, max_iterations=200)
        except ValueError as error:
            assert "all observations are missing" in str(error)
        else:
            fitted += 1
            assert is_finite(fit.model) and np.isfinite(fit.bic)
    assert fitted > 6


@pytest.mark.parametrize("optimizer", ["em", "lbfgs"])
def test_a_unit_that_weighs_nothing_may_be_impossible(optimizer):
    y = np.random.default_rng(0).poisson([1, 1, 1, 5, 5, 5], (32, 6)).astype(float)
    y[0] = -1
    both = Data.panel(y, weights=np.arange(32) > 0), Data.panel(y[1:])
    fits = [jaxhmm.fit(d, 2, emission="poisson", starts=1, optimizer=optimizer) for d in both]
    assert fits[0].log_likelihood == pytest.approx(fits[1].log_likelihood)


@quiet
def test_options_beside_a_start_must_agree_with_it():
    y = np.c_[regimes(), regimes(seed=1)]
    options = {"emission": "multivariate_normal", "transition": "mtd", "max_iterations": 0}
    start = jaxhmm.fit(y, 1, **options)
    again = jaxhmm.fit(y, start=start, emission_options={"covariance": "full"}, **options)
    assert again.log_likelihood == start.log_likelihood
    for other in [{"emission": jaxhmm.StudentT}, {"emission_options": {"covariance": "diagonal"}}]:
        with pytest.raises(ValueError, match="start sets the form"):
            jaxhmm.fit(y, start=start, **other)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_rare_states_in_a_long_series_are_found():
    rng, states = np.random.default_rng(0), np.zeros(60_000, int)
    for i, first in enumerate(rng.choice(59_000, 6)):
        states[first : first + 20] = (-1) ** i
    fit = jaxhmm.fit(rng.normal(3 * states), 3)
    assert_allclose(fit.model.emission.mean, [-3, 0, 3], atol=0.4)
    assert fit.converged and fit.starts["iterations"].max() < 500
