"""Every way in, under every transformation, against the plain call or finite differences.

A subject is a function of a vector and one batch of units, which gives a number for each unit or
their total. A check crosses it with one transformation.
"""

from functools import cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxhmm
from jaxhmm import HMM, Chain, Data, inference
from jaxhmm.inference import Plan, tile_width
from jaxhmm.inference._cost_model import span_length
from tests.examples import regimes

UNITS, ROWS = 6, 10
Y = regimes((UNITS, ROWS))
RNG = np.random.default_rng(0)


class Grouped(jaxhmm.Emission):
    """A user's family with an integer array among its leaves."""

    location: jax.Array
    group: jax.Array

    def log_density(self, y, covariates):
        return jax.scipy.stats.norm.logpdf(y[0], jnp.asarray(self.location)[self.group])


def chain(states, order):
    initial = RNG.dirichlet(np.ones(states**order)).reshape((states,) * order)
    return Chain(initial, RNG.dirichlet(np.full(states, 3), (states,) * order))


SLOPES = np.array([[[0, 0], [-1, 0.5]], [[-0.5, 0.3], [0, 0]]])
MODELS = {
    "order 2": HMM(chain(2, 2), jaxhmm.Normal([0, 3], [1, 1.2])),
    "regressed t": HMM(
        Chain([0.3, 0.7], jaxhmm.LogitTransitions(SLOPES, ["x"])), jaxhmm.StudentT([0, 3], 1, 5)
    ),
    "integer leaf": HMM(chain(3, 1), Grouped(np.array([0.0, 3]), np.array([0, 1, 1]))),
}


def of_model(name, method):
    arrays, rest = eqx.partition(MODELS[name], eqx.is_inexact_array)
    point, unravel = ravel_pytree(arrays)

    def subject(point, y):
        data = Data.panel(y, covariates={"x": jnp.cos(y)})
        return method(eqx.combine(unravel(point), rest), data)

    return subject, point


def of_arrays(function, recursion):
    def subject(point, y):
        def unit(y):
            emissions = -0.5 * (y[:, None] - point[None, :2]) ** 2
            tables = point[2:4], point[4:].reshape(2, 2), emissions
            return function(*tables, recursion=recursion)

        return jax.vmap(unit)(y).sum()

    return subject, jnp.array([0, 3, -0.5, -1, -0.2, -2, -1.5, -0.3])


def smoothed(*tables, recursion):
    return (inference.smooth(*tables, recursion=recursion).marginals[:, 0] ** 2).sum()


SUBJECTS = {
    "order 2": lambda: of_model("order 2", HMM.log_likelihood),
    "arrays": lambda: of_arrays(inference.log_likelihood, "auto"),
    "integer leaf": lambda: of_model("integer leaf", HMM.log_likelihood),
    "regressed t": lambda: of_model("regressed t", HMM.log_likelihood),
    "smooth": lambda: of_model("order 2", lambda m, d: (m.smooth(d).marginals ** 2).sum()),
    "filter": lambda: of_model("integer leaf", lambda m, d: (m.filter(d).marginals ** 2).sum()),
    "forecast": lambda: of_model("order 2", lambda m, d: (m.forecast(d, 2).states ** 2).sum()),
    "bartolucci": lambda: of_arrays(inference.log_likelihood, "bartolucci"),
    "parallel": lambda: of_arrays(smoothed, "parallel"),
}
QUICK = ["order 2", "arrays"]


def differences(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.array([(function(point + d) - function(point - d)) / (2 * step) for d in moves])


class Subject:
    def __init__(self, name):
        self.f, self.point = SUBJECTS[name]()
        self.plain = jax.jit(self.f)
        self.value = self.plain(self.point, Y)
        self.gradient = differences(lambda x: self.plain(x, Y), self.point)

    def check(self, value_and_gradient):
        assert_allclose(value_and_gradient[0], self.value, rtol=1e-12)
        assert_allclose(value_and_gradient[1], self.gradient, atol=1e-6)

    def differentiate(self, function, y=Y):
        self.check(jax.jit(jax.value_and_grad(function))(self.point, y))


def grad_and_jvp(s):
    s.check(jax.value_and_grad(s.f)(s.point, Y))
    tangents = np.cos(np.arange(len(s.point))), np.sin(Y)
    found = jax.jit(lambda *a: jax.jvp(s.f, a, tangents)[1])(s.point, Y)
    (in_data,) = differences(lambda t: s.plain(s.point, Y + t[0] * tangents[1]), np.zeros(1))
    assert found == pytest.approx(s.gradient @ tangents[0] + in_data, abs=1e-6)


def vmap(s):
    def total(point, y):
        return jax.vmap(s.f)(jnp.stack([point] * 2), y.reshape(2, -1, ROWS)).sum()

    s.differentiate(total)


def scan_and_checkpoint(s):
    def total(point, y):
        def step(total, part):
            return total + jax.checkpoint(s.f)(point, part), None

        return lax.scan(step, 0.0, y.reshape(2, -1, ROWS))[0]

    s.differentiate(total)


def hessian_through_map(s):
    def total(point):
        return lax.map(lambda part: s.f(point, part), Y.reshape(2, -1, ROWS)).sum()

    expected = differences(jax.jit(jax.grad(total)), s.point)
    assert_allclose(jax.jit(jax.hessian(total))(s.point), expected, atol=1e-6)


def shard_map(s):
    mesh = jax.make_mesh((3,), ("units",), (AxisType.Auto,))
    sharded = jax.shard_map(mesh=mesh, in_specs=(P(), P("units")), out_specs=P())

    def total(point, y):
        return lax.psum(s.f(point, y), "units")

    s.differentiate(sharded(total))
    s.check(jax.jit(sharded(jax.value_and_grad(total)))(s.point, Y))


def explicit_sharding(s):
    mesh = jax.make_mesh((3,), ("units",), (AxisType.Explicit,))
    with jax.set_mesh(mesh):
        y = jax.device_put(Y, NamedSharding(mesh, P("units")))
        s.check(jax.jit(jax.value_and_grad(s.f))(np.asarray(s.point), y))


def export(s):
    both = jax.jit(jax.value_and_grad(s.f))
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"n, {ROWS}"), Y.dtype)
    s.check(jax.export.export(both)(s.point, batch).call(s.point, Y))
    text = jax.export.export(both, platforms=["cuda"])(s.point, Y).mlir_module()
    assert "xla_cpu" not in text and "callback" not in text


CHECKS = [
    grad_and_jvp,
    vmap,
    scan_and_checkpoint,
    hessian_through_map,
    shard_map,
    explicit_sharding,
    export,
]
subject = cache(Subject)


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in SUBJECTS]
)
def test_transformed(name, check):
    check(subject(name))


def ragged_panel(recursion, y):
    """The log-likelihood of units of unequal lengths, under a chain with a structural zero."""
    lengths = np.arange(len(y)) % ROWS + 1
    y = np.where(np.arange(ROWS)[None] < lengths[:, None], y, 0)
    allowed = np.array([[1.0, 1], [0, 1]])

    def unit(point, y, length):
        moves = jnp.where(allowed == 0, -jnp.inf, point[2:].reshape(2, 2))
        emissions = -0.5 * (y[:, None] - point[None, :2]) ** 2
        tables = jnp.log(jnp.array([0.6, 0.4])), moves, emissions
        return inference.log_likelihood(*tables, length=length, recursion=recursion)

    def panel(point, y, lengths):
        return jax.vmap(unit, (None, 0, 0))(point, y, lengths).sum()

    return panel, jnp.array([0, 3, -0.2, -2, -1.5, -0.3]), y, lengths


def check_second_derivatives(total, point):
    expected = differences(jax.jit(jax.grad(total)), point)
    assert np.isfinite(expected).all() and abs(expected).max() > 1
    for outer in (jax.jacfwd, jax.jacrev):
        assert_allclose(jax.jit(outer(jax.grad(total)))(point), expected, rtol=1e-7, atol=1e-6)


@pytest.mark.parametrize(
    "recursion",
    ["factored", *(pytest.param(r, marks=pytest.mark.slow) for r in ("bartolucci", "parallel"))],
)
def test_second_derivatives_through_map_with_a_zero_and_padding(recursion):
    panel, point, y, lengths = ragged_panel(recursion, Y)
    parts = y.reshape(2, -1, ROWS), lengths.reshape(2, -1)
    check_second_derivatives(lambda x: lax.map(lambda part: panel(x, *part), parts).sum(), point)


@pytest.mark.slow
def test_second_derivatives_of_a_panel_of_several_tiles():
    units = 600
    assert tile_width(Plan(on_cpu=True), units, ROWS, 2, 1) < units / 2
    panel, point, y, lengths = ragged_panel("auto", regimes((units, ROWS)))
    check_second_derivatives(lambda x: panel(x, y, lengths), point)
    y = regimes((units, ROWS))
    model, point = of_model("order 2", HMM.log_likelihood)
    check_second_derivatives(lambda x: model(x, y), point)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["regressed t", pytest.param("integer leaf", marks=pytest.mark.slow)]
)
def test_a_numerical_m_step_has_a_gradient(name):
    def after(model, data):
        arrays = eqx.filter(jaxhmm.em_step(model, data)[0], eqx.is_inexact_array)
        return jnp.sin(ravel_pytree(arrays)[0]).sum()

    f, point = of_model(name, after)
    plain = jax.jit(f)
    found = jax.jit(jax.grad(f))(point, Y)
    assert_allclose(found, differences(lambda x: plain(x, Y), point, 1e-6), rtol=1e-5, atol=1e-6)


def test_integer_leaves_may_be_traced():
    model = MODELS["integer leaf"]
    traced = eqx.filter_jit(eqx.filter_grad(HMM.log_likelihood))(model, Y[0])
    plain = eqx.filter_grad(HMM.log_likelihood)(model, Y[0])
    assert_allclose(traced.emission.location, plain.emission.location)
    assert abs(plain.emission.location).min() > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("name", ["order 2", "regressed t"])
@pytest.mark.parametrize("sharding", ["shard_map", "explicit"])
def test_every_other_method_gives_each_shard_its_plain_result(name, sharding):
    model, key = MODELS[name], jax.random.key(0)

    def everything(y):
        data, x = Data.series(y, {"x": jnp.cos(y)}), {"x": y[0]}
        return (
            model.decode(data),
            model.decode(data, "local"),
            model.sample_paths(key, data),
            model.simulate(key, 3, covariates=x),
            model.stream().update(y[0], x).probabilities,
            jaxhmm.em_step(model, data)[0].emission.mean,
        )

    each = jax.vmap(everything)
    expected = jax.jit(each)(Y)
    mesh = jax.make_mesh((3,), ("units",), (AxisType.Explicit,))
    if sharding == "shard_map":
        each = jax.shard_map(each, mesh=mesh, in_specs=P("units"), out_specs=P("units"))
    with jax.set_mesh(mesh):
        found = jax.jit(each)(jax.device_put(Y, NamedSharding(mesh, P("units"))))
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-9), found, expected)


def test_each_platform_gets_its_own_form():
    def lowered(platform, rows):
        tables = jnp.zeros(2), jnp.zeros((2, 2)), jnp.zeros((rows, 2))
        exported = jax.export.export(jax.jit(inference.smooth), platforms=[platform])
        return exported(*tables).mlir_module()

    assert "xla_cpu_small_call" in lowered("cpu", 4096)
    span = span_length(Plan(on_cpu=False), 4095, 2, 1)
    in_spans = f"tensor<{span}x2x{-(-4095 // span)}x"  # Each span of the steps is a lane.
    assert span < 100
    assert in_spans in lowered("cuda", 4096) and in_spans not in lowered("cpu", 4096)
