"""Chunks, devices, processes and batches all give the fit of one device."""

import json
import socket
import subprocess
import sys

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxhmm
from jaxhmm import Data
from jaxhmm.fitting import _devices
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
from tests.test_scale import Y, normal_model, numbers
own = jaxhmm.Data.panel([Y[:40], Y[40:]][rank])
fits = [jaxhmm.fit(own, start=normal_model((1, 2))), jaxhmm.fit(own, 2, starts=1)]
print(json.dumps([numbers(fit) for fit in fits]))
"""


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


def test_many_series_each_get_their_own_fit_and_bad_ones_spoil_nothing():
    series = [regimes(n, seed=n) * n for n in (70, 100, 128)]
    bad = [[], [np.nan] * 5, [1, np.inf]]
    fits = jaxhmm.fit_many([series[0], *bad, *series[1:]], 2)
    assert list(fits.status) == ["converged", *["failed"] * 3, "converged", "converged"]
    assert list(fits.to_frame()["error"][1:4].str[-7:]) == ["s empty", "missing", " values"]
    for i, y in zip([0, 4, 5], series, strict=True):
        assert fits[i].log_likelihood == fits.log_likelihood[i]
        assert fits[i].score(y) == pytest.approx(fits.log_likelihood[i])
        assert fits[i].smooth().shape == (len(y), 2)
        assert jaxhmm.fit(y, start=fits[i]).log_likelihood == pytest.approx(
            fits.log_likelihood[i], abs=1e-5
        )
    assert len(set(fits.iterations[fits.converged])) > 1
    with pytest.raises(ValueError, match="series 3 has no fit: it holds infinite values"):
        fits[3]


@pytest.mark.parametrize("rows", [10, 5000])
def test_everything_lowers_for_accelerators(monkeypatch, rows):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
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


def test_a_refused_compiler_option_only_costs_speed(monkeypatch):
    assert _devices._cpu_options.__wrapped__() == _devices._CPU_OPTIONS
    monkeypatch.setitem(_devices._CPU_OPTIONS, "xla_cpu_no_such_option", True)
    assert _devices._cpu_options.__wrapped__() == {}


def test_one_lane_runs_as_one_kernel_and_falls_back_to_a_plain_scan(monkeypatch):
    def sums():
        return _cpu.scan_as_one_kernel(lambda a, b: (a + b, a), 0.0, np.arange(4.0))[1]

    assert _cpu.one_kernel_compiles()
    assert "xla_cpu_small_call" in jax.jit(sums).lower().as_text()
    marked = sums()
    monkeypatch.setattr(_cpu, "one_kernel_compiles", lambda: False)
    assert list(marked) == list(sums()) == [0, 0, 1, 3]
