"""`solve` and `starts` as JAX functions, against `fit`, `em_step` and refits at perturbed data."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose, assert_array_equal

import jaxhmm
from jaxhmm import HMM, Chain, Data, Solution
from tests.examples import normal_model, regimes
from tests.test_transformations import MODELS

MODEL, YS = normal_model((1, 2)), regimes((6, 100))
slow = pytest.mark.slow


def row(tree, i):
    return jax.tree.map(lambda x: x[i], tree)


def statuses(solution):
    return [Solution.STATUSES[code] for code in np.ravel(solution.status)]


@jax.jit
def solve_each(ys):
    return jax.vmap(lambda y: jaxhmm.solve(MODEL, y))(ys)


def test_plain_em_is_em_step():
    solution, model = jaxhmm.solve(MODEL, YS[0], accelerate=False, max_iterations=3), MODEL
    for _ in range(3):
        model, _ = jaxhmm.em_step(model, YS[0])
    assert eqx.tree_equal(solution.model, model, rtol=1e-10, atol=1e-10)
    assert solution.log_likelihood == pytest.approx(model.log_likelihood(YS[0]))
    assert (solution.iterations, statuses(solution)) == (3, ["max_iterations"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"optimizer": "lbfgs"},
        pytest.param({"optimizer": "adam"}, marks=slow),
        pytest.param({"recursion": "bartolucci"}, marks=slow),
        pytest.param({"recursion": "parallel"}, marks=slow),
    ],
    ids=str,
)
def test_the_gradient_vanishes_on_a_ragged_weighted_panel_with_a_prior(options):
    model = MODEL.fix("scale[1]").with_pseudocounts(2)
    data = Data.panel(YS[:, :30], [30, 7, 19, 30, 1, 25], [1, 2, 0, 1, 3, 0.5])
    solution = jaxhmm.solve(model, data, tolerance=1e-9, **options)
    slope = jax.grad(lambda m: m.log_likelihood(data) + m.log_prior())(solution.model)
    assert solution.converged and solution.model.emission.scale[1] == 1
    assert max(abs(leaf).max() for leaf in jax.tree.leaves(slope)) < 2e-3
    assert solution.log_likelihood == pytest.approx(solution.model.log_likelihood(data))


def test_each_lane_stops_by_its_own_rule():
    found = solve_each(YS)
    assert found.converged.all() and len(set(found.iterations.tolist())) > 1
    for i in (0, 5):
        alone = jaxhmm.solve(MODEL, YS[i])
        assert alone.iterations == found.iterations[i]
        assert_allclose(found.model.emission.mean[i], alone.model.emission.mean, atol=1e-7)
        fit = jaxhmm.fit(YS[i], start=MODEL)
        assert found.log_likelihood[i] == pytest.approx(fit.log_likelihood, abs=1e-9)


def test_a_lane_that_fails_harms_no_other():
    spoilt = YS.copy()
    spoilt[1], spoilt[2, 5], spoilt[3] = np.nan, np.inf, 1e200 * YS[3]
    found, sound = solve_each(spoilt), np.array([0, 4, 5])
    assert statuses(found) == ["converged", *["failed"] * 3, "converged", "converged"]
    assert (found.log_likelihood[1:4] == -np.inf).all()
    assert_array_equal(found.model.emission.mean[1:4], [[1, 2]] * 3)
    jax.tree.map(assert_array_equal, row(found, sound), row(solve_each(YS), sound))


@pytest.mark.slow
def test_starts_and_data_are_mapped_together():
    table = [[0.8, 0.2, 0], [0.1, 0.8, 0.1], [0, 0.2, 0.8]]
    model = HMM(Chain(np.ones(3) / 3, table), jaxhmm.Normal([0, 0, 0], 1)).fix("mean[1]")
    ys = regimes((2, 200), (-3, 0, 3))

    @jax.jit
    @jax.vmap
    def search(y):
        models = jaxhmm.starts(jax.random.key(0), model, y, 8)
        return models, jax.vmap(lambda start: jaxhmm.solve(start, y))(models)

    models, found = search(ys)
    assert found.log_likelihood.shape == (2, 8) and len(np.unique(models.emission.scale)) > 40
    for stack in (models, found.model):
        assert not stack.chain.transition[..., 0, 2].any() and not stack.emission.mean[..., 1].any()
    best = jaxhmm.fit(ys[1], start=model, starts=8).log_likelihood
    assert found.log_likelihood[1].max() == pytest.approx(best, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("sharding", ["shard_map", pytest.param("explicit", marks=slow)])
def test_series_sharded_over_devices(sharding):
    mesh, each = jax.make_mesh((3,), ("series",), (AxisType.Explicit,)), solve_each
    if sharding == "shard_map":
        each = jax.shard_map(each, mesh=mesh, in_specs=P("series"), out_specs=P("series"))
    with jax.set_mesh(mesh):
        found = jax.jit(each)(jax.device_put(YS, NamedSharding(mesh, P("series"))))
    assert_allclose(found.log_likelihood, solve_each(YS).log_likelihood, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer", ["em", *(pytest.param(o, marks=slow) for o in ("lbfgs", "adam"))]
)
def test_a_search_and_its_derivative_export_for_accelerators(optimizer):
    def best(y):
        models = jaxhmm.starts(jax.random.key(0), MODEL, y, 3)
        return jax.vmap(lambda m: jaxhmm.solve(m, y, optimizer).log_likelihood)(models).max()

    exported = jax.export.export(jax.jit(jax.value_and_grad(best)), platforms=["cuda", "tpu"])
    text = exported(YS[0]).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text and "xla_cpu" not in text


def test_the_dtype_is_that_of_the_inputs():
    narrow = jax.tree.map(np.float32, MODEL)
    found = jaxhmm.solve(narrow, np.float32(YS[0]))
    assert found.converged and found.model.emission.mean.dtype == np.float32
    assert found.log_likelihood == pytest.approx(float(solve_each(YS).log_likelihood[0]), abs=5e-3)


@pytest.mark.slow
def test_jax_at_its_default_precision_after_a_fit_in_float64():
    fit = jaxhmm.fit(YS[0], 2)
    with jax.enable_x64(False):
        models = jaxhmm.starts(jax.random.key(0), fit.model, YS[0], 2)
        found = jaxhmm.solve(row(models, 0), YS[0])
    assert found.log_likelihood.dtype == np.float32
    assert_allclose(found.log_likelihood, solve_each(YS).log_likelihood[0], atol=5e-3)


def test_a_point_mass_stops_at_the_floor():
    y = np.append(np.zeros(50), 5 + YS[0, :50])
    assert jaxhmm.solve(MODEL, y).model.emission.scale[0] == pytest.approx(1e-6 * y.std())


def check_derivative(function, *arguments):
    """Along a random direction in each argument, against refits to either side."""
    rng, plain = np.random.default_rng(0), jax.jit(function)
    slopes = jax.jit(jax.jacrev(function, range(len(arguments))))(*arguments)
    for i, (x, slope) in enumerate(zip(arguments, slopes, strict=True)):
        move = 1e-3 * rng.normal(size=np.shape(x))
        ends = [plain(*arguments[:i], x + d, *arguments[i + 1 :]) for d in (move, -move)]
        expected = (ends[0] - ends[1]) / 2e-3
        assert abs(expected).max() > 0.01
        assert_allclose(np.tensordot(slope, move, move.ndim) / 1e-3, expected, rtol=2e-3, atol=2e-4)


def numbers(solution):
    model = solution.model
    parts = solution.log_likelihood, model.emission.mean, model.emission.scale, model.chain.initial
    return jnp.concatenate([jnp.ravel(part) for part in (*parts, model.chain.transition)])


@pytest.mark.slow
def test_the_derivative_in_the_data_with_the_initial_law_on_the_boundary():
    def refitted(y):
        return numbers(jaxhmm.solve(MODEL, y, tolerance=1e-12))

    assert solve_each(YS).model.chain.initial[0].min() < 1e-6
    check_derivative(refitted, YS[0])


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", ["em", pytest.param("lbfgs", marks=slow)])
def test_the_derivative_in_weights_and_held_values_under_a_prior(optimizer):
    def refitted(weights, scale, stay):
        chain = Chain([0.5, 0.5], jnp.array([[stay, 1 - stay], [0.2, 0.8]]))
        model = HMM(chain, jaxhmm.Normal([0.0, 3], jnp.array([1, scale])))
        model = model.fix("scale[1]", "transition[0, 0]").with_pseudocounts(1)
        data = Data.panel(YS[:, :30], [30, 7, 19, 30, 2, 25], weights)
        return numbers(jaxhmm.solve(model, data, optimizer, tolerance=1e-12))

    check_derivative(refitted, np.linspace(1, 2, 6), np.array(1.2), np.array(0.7))


@slow
@pytest.mark.parametrize("name", MODELS)
def test_the_derivative_for_other_chains_and_families(name):
    model = MODELS[name].with_pseudocounts(1)
    model = model.fix("df") if name == "regressed t" else model

    def refitted(y):
        data = Data.panel(y, covariates={"x": jnp.cos(np.arange(y.size) + 0.0).reshape(y.shape)})
        found = jaxhmm.solve(model, data, tolerance=1e-12)
        return jnp.array([found.log_likelihood, found.model.smooth(data).marginals[:, :9, 0].sum()])

    check_derivative(refitted, YS)


@slow
def test_a_failed_lane_passes_no_nan_to_what_the_lanes_share():
    def total(shift, ys):
        found = jax.vmap(lambda y: jaxhmm.solve(MODEL, y + shift))(ys)
        return found.model.emission.mean.sum()

    assert jax.grad(total)(0.0, np.r_[YS[:2], np.full((1, 100), np.nan)]) == pytest.approx(4)


@pytest.mark.slow
def test_the_derivative_keeps_nothing_for_each_iteration():
    def text(cap):
        gradient = jax.grad(lambda y: jaxhmm.solve(MODEL, y, max_iterations=cap).log_likelihood)
        return jax.jit(gradient).lower(YS[0]).as_text()

    assert text(7777).replace("dense<7777>", "dense<17>") == text(17)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (3, {}, "must be an HMM"),
        (jax.tree.map(lambda x: np.stack([x, x]), MODEL), {}, "a stack of models"),
        (MODEL, {"optimizer": "bfgs"}, "did you mean 'lbfgs'"),
        (MODEL, {"max_iterations": -1}, "max_iterations must be"),
    ],
)
def test_mistakes_are_named(model, options, message):
    with pytest.raises(ValueError, match=message):
        jaxhmm.solve(model, YS[0], **options)
