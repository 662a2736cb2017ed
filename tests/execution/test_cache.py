"""Programs on disk: a later process finds them, never a stale one, and damage costs only time."""

import dataclasses
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import jaxhmm
from jaxhmm import _imported
from jaxhmm.data import schema_of
from jaxhmm.execution import Placement, Settings, _cache, _compiling, _executable, _fingerprint
from jaxhmm.results import _curvature
from jaxhmm.solvers import Layout
from tests.fitting.test_fit import compilations

ROOT = Path(__file__).parents[2]
KEYS = [f"{n:064x}" for n in range(5)]
posix = pytest.mark.skipif(os.name != "posix", reason="it needs POSIX permissions and limits")


def model(family=jaxhmm.Normal, mean=(0.0, 1.0)):
    chain = jaxhmm.Chain(np.full(2, 0.5), np.full((2, 2), 0.5))
    return jaxhmm.HMM(chain, family(np.array(mean), np.ones(2)))


class Own(jaxhmm.Normal):
    pass


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Marked:
    value: float
    mark: object = dataclasses.field(default_factory=object, metadata={"static": True})


def key(*parts):
    return _fingerprint.program_key(jax.devices()[0], *parts)


def entries(folder):
    return {path.name: path.stat().st_ino for path in folder.iterdir()}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXHMM_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def small_program(family=jaxhmm.Normal, device=None):
    """Run one of our programs as if for the first time. Return whether it was compiled."""
    layout = Layout(model(family))
    _compiling.cpu_options()
    fresh = _curvature._derivatives(layout)
    fresh = _compiling._Program(fresh._jit, fresh._description)
    with compilations() as seen, Placement((device,) if device else ()).active():
        jacobian, _ = fresh(layout.template_point[None])
    assert np.diag(np.asarray(jacobian)[0]) == pytest.approx([0.25] * 6 + [1] * 4)
    assert jacobian.devices() == {device or jax.devices()[0]}
    return bool(seen)


def test_a_program_is_stored_for_its_device_and_loaded_without_tracing(folder, monkeypatch):
    devices = jax.devices()[:2]
    assert [small_program(device=device) for device in devices] == [True, True]
    monkeypatch.setattr(_curvature, "log_prior", None)
    assert [small_program(device=device) for device in devices] == [False, False]
    assert len(entries(folder)) == 2


def test_a_users_family_is_not_stored(folder):
    assert small_program(Own) and not folder.exists()


def test_a_damaged_entry_is_replaced(folder):
    small_program()
    (path,) = folder.iterdir()
    sound = path.read_bytes()
    for damaged in (b"", sound[:-9] + bytes([sound[-9] ^ 1]) + sound[-8:]):
        path.write_bytes(damaged)
        assert small_program() and not small_program()
    _cache.write_entry(folder, path.stem, b"a sound entry, but no program")
    assert small_program() and not small_program()


def test_a_jax_that_cannot_serialize_costs_only_time(folder, monkeypatch):
    small_program()
    monkeypatch.setitem(sys.modules, "jax.experimental.serialize_executable", None)
    assert small_program()


def test_a_result_whose_structure_would_change_is_not_stored():
    def stored(function):
        compiled = jax.jit(function).lower(1.0).compile()
        return _executable.serialized(_executable.Executable(compiled, False))

    assert stored(lambda x: (x, {"a": x})) and not stored(lambda x: Marked(x))


def test_clearing_the_caches_of_jax_frees_our_programs():
    layout = Layout(model())
    before = _curvature._derivatives(layout)
    assert _curvature._derivatives(layout) is before
    jax.clear_caches()
    assert _curvature._derivatives(layout) is not before


def test_the_key_follows_the_form_of_a_model_and_not_its_values():
    plain, schema = model(), schema_of(jaxhmm.Data.series(np.zeros(3)))
    assert key(Layout(plain)) == key(Layout(model(mean=(3.0, 4.0))))
    forms = [plain, plain.fix("mean"), model(mean=(3.0, 4.0)).fix("mean"), plain.share("scale")]
    forms += [plain.with_pseudocounts(1), plain.with_pseudocounts(2), model(jaxhmm.LogNormal)]
    parts = [*map(Layout, forms), schema, dataclasses.replace(schema, survey=True), 1, 1.0, True]
    options = [{}, {"accelerate": False}, {"optimizer": "lbfgs"}, {"recursion": "bartolucci"}]
    parts += [Settings(**own).solver(Layout(plain)) for own in options]
    assert len({None, *map(key, parts)}) == 1 + len(parts)


def test_what_holds_a_users_code_or_a_mesh_has_no_key():
    def disguised():
        pass

    disguised.__module__, disguised.__qualname__ = jaxhmm.fit.__module__, "fit"
    solver = Settings(optax.sgd(0.1)).solver(Layout(model()))
    parts = Layout(model(Own)), solver, disguised, Placement.of(2).mesh
    assert key(jaxhmm.fit, optax.EmptyState())
    assert [key(part) for part in parts] == [None] * 4


def test_the_key_follows_the_settings_the_libraries_and_the_processor(monkeypatch):
    monkeypatch.setattr(_fingerprint, "_installation", _fingerprint._installation.__wrapped__)
    keys = [key()]
    with jax.log_compiles():
        assert key() == keys[0]
    for setting in (jax.enable_x64(False), jax.default_matmul_precision("bfloat16")):
        with setting:
            keys.append(key())
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    keys.append(key())
    monkeypatch.setattr(jax, "__version__", "99")
    keys.append(key())
    monkeypatch.setattr(_fingerprint, "_processor", lambda: ["another"])
    assert len({None, *keys, key()}) == 7


def test_the_key_follows_the_source_unless_it_changed_after_the_import(tmp_path, monkeypatch):
    monkeypatch.setattr(_fingerprint, "_installation", _fingerprint._installation.__wrapped__)
    monkeypatch.setattr(_fingerprint, "_source_files", _fingerprint._source_files.__wrapped__)
    monkeypatch.setattr(_fingerprint, "_PACKAGE", tmp_path)
    assert key() is None
    keys = []
    for text in ("a = 1", "a = 2"):
        (tmp_path / "module.py").write_text(text)
        monkeypatch.setattr(_imported, "IMPORTED_AT", time.time() - 60)
        assert key() is None
        monkeypatch.setattr(_imported, "IMPORTED_AT", time.time() + 60)
        keys.append(key())
    assert len({None, *keys}) == 3


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have other cache folders")
def test_the_folder_follows_the_users_settings(tmp_path, monkeypatch):
    def folder_with(setting, value):
        before = jax.config.values[setting]
        jax.config.update(setting, value)
        try:
            return _cache.cache_folder()
        finally:
            jax.config.update(setting, before)

    assert _cache.cache_folder() is None
    monkeypatch.setenv("JAXHMM_CACHE", str(tmp_path))
    assert folder_with("jax_compilation_cache_dir", "/theirs") == tmp_path
    monkeypatch.delenv("JAXHMM_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert folder_with("jax_compilation_cache_dir", "/theirs") == Path("/theirs/jaxhmm")
    assert folder_with("jax_compilation_cache_dir", "gs://a") == tmp_path / "jaxhmm" / "programs"
    assert folder_with("jax_enable_compilation_cache", False) is None


def test_the_least_recently_used_entries_go_and_no_other_file(tmp_path, monkeypatch):
    monkeypatch.setattr(_cache, "_MOST_BYTES", 3500)
    (tmp_path / "notes.program").write_bytes(bytes(9000))
    (tmp_path / f"{KEYS[4]}.program.draft").write_bytes(bytes(400))
    for name in KEYS[:3]:
        _cache.write_entry(tmp_path, name, bytes(1000))
    for age, path in enumerate(sorted(tmp_path.iterdir())):
        os.utime(path, (age, age) if path.suffix == ".program" else (0, 0))
    assert _cache.read_entry(tmp_path, KEYS[0]) == bytes(1000)
    _cache.write_entry(tmp_path, KEYS[3], bytes(1000))
    assert {path.stem for path in tmp_path.iterdir()} == {"notes", KEYS[0], KEYS[2], KEYS[3]}


def test_an_entry_under_another_name_is_not_read(tmp_path):
    _cache.write_entry(tmp_path, KEYS[0], b"content")
    shutil.copy(tmp_path / f"{KEYS[0]}.program", tmp_path / f"{KEYS[1]}.program")
    assert [_cache.read_entry(tmp_path, name) for name in KEYS[:2]] == [b"content", None]


@posix
def test_what_others_can_write_to_is_not_used(folder, monkeypatch):
    assert _cache.is_writable(folder)
    _cache.write_entry(folder, KEYS[0], b"content")
    (path,) = folder.iterdir()
    for place, mode in ((path, 0o620), (folder, 0o770), (folder, 0o1707)):
        assert _cache.read_entry(folder, KEYS[0]) == b"content"
        place.chmod(mode)
        assert _cache.read_entry(folder, KEYS[0]) is None
        place.chmod(0o700)
    if os.geteuid() == 0:
        os.chown(folder, 1, -1)
    else:
        monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    assert _cache.read_entry(folder, KEYS[0]) is None and not _cache.is_writable(folder)


def test_a_folder_that_cannot_be_made_costs_only_time(folder):
    folder.touch()
    assert small_program() and small_program()


@posix
def test_a_full_disk_leaves_the_old_entry_and_no_draft(tmp_path):
    import resource

    _cache.write_entry(tmp_path, KEYS[0], b"old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        _cache.write_entry(tmp_path, KEYS[0], bytes(100_000))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert _cache.read_entry(tmp_path, KEYS[0]) == b"old" and len(entries(tmp_path)) == 1


def test_a_reader_among_writers_always_finds_a_whole_entry(tmp_path):
    def write_and_read(n):
        _cache.write_entry(tmp_path, KEYS[0], bytes([n]) * 200_000)
        return len(_cache.read_entry(tmp_path, KEYS[0]) or b"")

    with ThreadPoolExecutor(4) as executor:
        assert set(executor.map(write_and_read, range(64))) == {200_000}


# Batches donate their runs, and full covariances call LAPACK.
SESSION = """
import os, jax, numpy as np
lowered, before = [], (dict(os.environ), jax.config.values)
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **about: "to_mlir" in event and lowered.append(about["fun_name"])
)
import jaxhmm
y = np.random.default_rng(0).normal(size=(2, 40, 6)) + 4 * (np.arange(40) // 10 % 2)[:, None]
fit = jaxhmm.fit(y[0], 2, emission="multivariate_normal", starts=1)
fits = jaxhmm.fit_many(y[..., 0], 2, starts=1)
print(fit.trace.tolist(), fit.forecast().states.tolist(), fit.stream().probabilities.tolist())
print(fits.log_likelihood.tolist(), fits.forecast().states.tolist())
assert before[0] == os.environ and before[1].items() <= jax.config.values.items()
print(*lowered)
"""


def python(script, **settings):
    environment = {k: v for k, v in os.environ.items() if k != "JAXHMM_CACHE"}
    environment |= {name: str(value) for name, value in settings.items()}
    command = [sys.executable, "-W", "ignore", "-c", script]
    return subprocess.check_output(command, env=environment, cwd=ROOT, text=True).splitlines()


@pytest.mark.slow
def test_a_second_process_traces_nothing_and_gives_the_same_results(tmp_path):
    *first, lowered = python(SESSION, HOME=tmp_path, XDG_CACHE_HOME=tmp_path)
    (folder,) = {path.parent for path in tmp_path.rglob("*.program")}
    before = entries(folder)
    *second, again = python(SESSION, HOME=tmp_path, XDG_CACHE_HOME=tmp_path)
    assert first == second and entries(folder) == before
    assert "jit(burst_" in lowered and again == "jit(cholesky)"


@pytest.mark.slow
def test_programs_are_stored_whole_beside_the_cache_of_jax(tmp_path):
    script = "import jaxhmm; print(jaxhmm.fit([1.0, 2, 4, 7], 1).trace.tolist())"
    theirs = {
        "JAX_COMPILATION_CACHE_DIR": tmp_path,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": 0,
    }
    expected = python(script, **theirs)
    shutil.rmtree(tmp_path / "jaxhmm")
    assert python(script, **theirs) == python(script, **theirs) == expected
