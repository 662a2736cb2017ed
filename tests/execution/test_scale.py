"""Chunks, devices, processes and batches all give the fit of one device."""

import json
import os
import socket
import subprocess
import sys

import jax
import numpy as np
import optax
import pytest
from jax.sharding import AxisType
from numpy.testing import assert_allclose

import jaxhmm
from jaxhmm import Data
from jaxhmm.execution import Placement, _batch_programs, _compiling, _runs, _totals
from jaxhmm.inference._primitive import Recursion
from jaxhmm.inference.tuned import _cpu
from tests.examples import normal_model, regimes

Y = regimes((61, 8))


def numbers(fit):
    model = fit.model
    return [
        fit.log_likelihood,
        fit.bic,
        *model.emission.mean,
        *model.emission.scale,
        *model.chain.transition.flat,
    ]


@pytest.fixture(scope="module")
def alone():
    return jaxhmm.fit(Data.panel(Y), start=normal_model((1, 2)))


@pytest.mark.slow
def test_sharded_units_that_do_not_divide_evenly(alone):
    fit = jaxhmm.fit(Data.panel(Y), start=normal_model((1, 2)), devices=3)
    assert_allclose(numbers(fit), numbers(alone), rtol=0, atol=1e-9)
    by_gradient = jaxhmm.fit(Data.panel(Y), start=normal_model(), devices="all", optimizer="lbfgs")
    assert by_gradient.log_likelihood == pytest.approx(alone.log_likelihood, abs=1e-5)


def test_a_memory_map_and_a_source_in_parts(alone, tmp_path):
    np.save(tmp_path / "y.npy", Y)
    mapped = Data.panel(np.load(tmp_path / "y.npy", mmap_mode="r"))
    for data in [mapped, [Data.panel(Y[:45]), Data.panel(Y[45:])], lambda: iter([Y[:30], Y[30:]])]:
        fit = jaxhmm.fit(data, start=normal_model((1, 2)), batch_size=16)
        assert_allclose(numbers(fit), numbers(alone), rtol=0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxhmm.FitWarning")
def test_minibatches_approach_the_maximum(alone):
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 600))
    fit = jaxhmm.fit(
        Data.panel(Y),
        start=normal_model((1, 2)),
        batch_size=16,
        optimizer=optimizer,
        max_iterations=150,
    )
    assert fit.log_likelihood == pytest.approx(alone.log_likelihood, abs=0.05)


def test_float32_is_close(alone):
    fit = jaxhmm.fit(Data.panel(Y), start=normal_model((1, 2)), dtype="float32")
    assert fit.converged
    assert_allclose(numbers(fit), numbers(alone), atol=5e-3)


WORKER = """
import json, sys, jax
address, rank = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
import jaxhmm
from tests.execution.test_scale import Y, normal_model, numbers
own = jaxhmm.Data.panel([Y[:40], Y[40:]][rank])
fits = [jaxhmm.fit(own, start=normal_model((1, 2))), jaxhmm.fit(own, 2, starts=1)]
many = jaxhmm.fit_many(Y[:5], start=normal_model((1, 2)), devices="all", tolerance=0.1)
print(json.dumps([*(numbers(fit) for fit in fits), many.log_likelihood.tolist()]))
"""


@pytest.mark.slow
def test_two_processes_that_each_hold_their_own_units(alone):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    workers = [
        subprocess.Popen([sys.executable, "-c", WORKER, address, str(rank)], stdout=subprocess.PIPE)
        for rank in range(2)
    ]
    try:
        outputs = [json.loads(w.communicate(timeout=180)[0].splitlines()[-1]) for w in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert outputs[0] == outputs[1]
    assert_allclose(outputs[0][0], numbers(alone), rtol=0, atol=1e-9)
    assert outputs[0][1][0] == pytest.approx(alone.log_likelihood, abs=1e-5)
    many = jaxhmm.fit_many(Y[:5], start=normal_model((1, 2)), tolerance=0.1)
    assert_allclose(outputs[0][2], many.log_likelihood)


@pytest.fixture
def devices_used(monkeypatch):
    """Those on which any of our programs leaves a result."""
    used = set()

    def watched(module, name):
        build = getattr(module, name)

        def built(*description):
            def run(*arguments):
                result = build(*description)(*arguments)
                used.update(d.id for leaf in jax.tree.leaves(result) for d in leaf.devices())
                return result

            run.lower = build(*description).lower
            return run

        monkeypatch.setattr(module, name, built)

    watched(_runs, "_round")
    watched(_totals, "_sums")
    watched(_batch_programs, "burst")
    return used


@pytest.mark.slow
@pytest.mark.parametrize("function", [jaxhmm.fit, jaxhmm.fit_many])
def test_work_runs_where_the_user_said(function, devices_used):
    def used(**options):
        devices_used.clear()
        function(Data.panel(Y), start=normal_model((1, 2)), tolerance=0.1, **options)
        return devices_used

    with jax.default_device(jax.devices()[2]):
        assert used() == {2}
    assert used(devices=jax.devices()[1:2]) == {1}
    with jax.set_mesh(jax.make_mesh((2,), ("theirs",), (AxisType.Explicit,))):
        assert used(devices="all") == {0, 1, 2}


@pytest.mark.slow
def test_series_sharded_over_devices_get_the_fits_of_one():
    y, start = regimes((7, 100)), normal_model((1, 2))
    one, three = (jaxhmm.fit_many(y, start=start, devices=devices) for devices in (None, "all"))
    assert_allclose(three.log_likelihood, one.log_likelihood, rtol=0, atol=1e-7)
    assert_allclose(three[6].trace[:5], one[6].trace[:5])
    assert_allclose(three.smooth(), one.smooth(), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("function", [jaxhmm.fit, jaxhmm.fit_many])
def test_the_data_cross_to_the_device_once(function, monkeypatch):
    sent, put = [], jax.device_put
    monkeypatch.setattr(jax, "device_put", lambda x, *a: sent.append(x) or put(x, *a))
    assert np.max(function(Data.panel(Y), start=normal_model((1, 2))).iterations) > 10
    assert sum(np.shape(x)[-2:] == (8, 1) for x in jax.tree.leaves(sent)) == 1


@pytest.mark.slow
def test_every_later_result_uses_the_recursion_of_the_fit(monkeypatch):
    fit = jaxhmm.fit(regimes(9), start=normal_model().with_pseudocounts(1), recursion="bartolucci")
    seen, call = [], Recursion.__call__

    def watched(self, plan, *arguments, **keywords):
        seen.append(plan.recursion)
        return call(self, plan, *arguments, **keywords)

    monkeypatch.setattr(Recursion, "__call__", watched)
    for result in [
        lambda: fit.decode(method="local"),
        lambda: fit.icl,
        lambda: fit.score(regimes(9)),
        lambda: fit.estimates("bootstrap", replicates=2),
    ]:
        seen.clear()
        jax.clear_caches()  # A recursion is seen only as it is traced.
        result()
        assert set(seen) == {"bartolucci"}


@pytest.mark.parametrize("rows", [10, 5000])
def test_everything_lowers_for_accelerators(rows):
    moves = jaxhmm.LogitTransitions(np.zeros((2, 2, 2, 2)), ["x"])
    model = jaxhmm.HMM(jaxhmm.Chain(np.ones((2, 2)) / 4, moves), jaxhmm.Normal([0, 1], 1))
    data = Data.panel(np.ones((601, rows)), covariates={"x": np.ones(601)})

    def everything(model, data):
        return jax.value_and_grad(jaxhmm.HMM.log_likelihood)(model, data), jaxhmm.em_step(
            model, data
        )

    leaves, tree = jax.tree.flatten((model, data))
    flat = jax.jit(lambda *leaves: jax.tree.leaves(everything(*jax.tree.unflatten(tree, leaves))))
    for platform in ["cuda", "tpu"]:
        text = jax.export.export(flat, platforms=[platform])(*leaves).mlir_module()
        assert "callback" not in text and "x601x" in text
        assert all("HIGHEST" in line for line in text.splitlines() if "dot_general " in line)


def test_a_refused_compiler_option_costs_only_itself(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")
    accepted = dict(_compiling.cpu_options.__wrapped__())
    assert len(accepted) >= len(_compiling._CPU_OPTIONS) - 1
    monkeypatch.setitem(_compiling._CPU_OPTIONS, "xla_cpu_no_such_option", True)
    assert _compiling.cpu_options.__wrapped__() == accepted


def test_one_lane_runs_as_one_kernel_and_falls_back_to_a_plain_scan(monkeypatch):
    def sums():
        return _cpu.scan_as_one_kernel(lambda a, b: (a + b, a), 0.0, np.arange(4.0))[1]

    assert _cpu.one_kernel_compiles()
    assert "xla_cpu_small_call" in jax.jit(sums).lower().as_text()
    marked = sums()
    monkeypatch.setattr(_cpu, "one_kernel_compiles", lambda: False)
    assert list(marked) == list(sums()) == [0, 0, 1, 3]


@pytest.mark.slow
def test_many_fits_on_an_accelerator_plan_within_the_memory_budget(monkeypatch):
    """The accelerator's program is compiled for the CPU, and never run.

    That overstates the memory of `fit`, so the tests of launches give it to the GPU's compiler.
    """

    def planned(*arguments):
        raise MemoryError(built[-1].lower(*arguments).compile().memory_analysis())

    planned.prepare = lambda *arguments: None
    built, build, data = [], _batch_programs.burst, Data.panel(regimes((256, 500)))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(_batch_programs, "burst", lambda *d: built.append(build(*d)) or planned)
    for budget in (2**26, 2**29):
        with pytest.raises(MemoryError) as caught:
            jaxhmm.fit_many(data, 12, memory=budget)
        assert budget / 20 < caught.value.args[0].temp_size_in_bytes < budget


@pytest.mark.slow
@pytest.mark.parametrize(("states", "rows"), [(12, 40_000), (64, 4000)])
def test_spans_forced_on_a_cpu_plan_within_the_memory_budget(states, rows):
    plan = jaxhmm.inference.Plan("parallel", on_cpu=True, memory_limit=2**26)
    smooth = jax.jit(lambda *tables: jaxhmm.inference.smooth(*tables, recursion=plan))
    program = smooth.lower(np.zeros(states), np.zeros((states, states)), np.zeros((rows, states)))
    assert (
        plan.memory_limit / 20
        < program.compile().memory_analysis().temp_size_in_bytes
        < plan.memory_limit
    )


@pytest.mark.parametrize("name", ["cholesky", "eigh", "inv", "qr", "svd", "matrix_norm"])
def test_a_call_to_lapack_is_recognised_in_the_text_of_a_program(name):
    """If JAX renames these calls, threads could deadlock and stored programs could crash."""
    compiled = _compiling.program(lambda: getattr(jax.numpy.linalg, name))()
    executable = compiled._executable((np.eye(3),), ahead=False)
    assert executable.calls_lapack == (name != "matrix_norm")


@pytest.mark.slow
def test_threads_that_call_lapack_do_not_wait_for_each_other():
    script = """
import jaxhmm, numpy as np
y = np.random.default_rng(0).normal(size=(64, 500, 30))
family = jaxhmm.MultivariateNormal(y[0, :10], np.tile(np.eye(30), (10, 1, 1)))
start = jaxhmm.HMM(jaxhmm.Chain(np.full(10, 0.1), np.full((10, 10), 0.1)), family)
print(jaxhmm.fit(jaxhmm.Data.panel(y), start=start, max_iterations=8).iterations)
"""
    environment = {k: v for k, v in os.environ.items() if k != "XLA_FLAGS"}
    command = [sys.executable, "-W", "ignore", "-c", script]
    assert subprocess.check_output(command, env=environment, timeout=300).strip() == b"8"


def test_only_work_across_processes_needs_the_multihost_utilities(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.multihost_utils", None)
    assert Placement().total(1.0) == 1.0
    with pytest.raises(ImportError, match="work across processes needs"):
        Placement(distributed=True).total(1.0)
