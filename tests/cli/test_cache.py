"""The command line's compilation cache: damage is repaired, and costs only time."""

import os
import subprocess
import sys
import zlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# The command line, with three small programs of one name in place of a command.
SMALL = """
import sys, typer
from jaxhmm.cli import main

def command(*arguments, **options):
    import jax
    {}
    print([jax.jit(lambda x: x + n)(1).item() for n in range(3)])

typer.Typer.__call__ = command
sys.exit(main())
"""


def run(cache, *arguments):
    """Runs Python with this cache, and returns stdout and stderr's lines."""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    done = subprocess.run(
        [sys.executable, *arguments], env=environment, cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout, done.stderr.splitlines()


def small(cache, first=""):
    out, err = run(cache, "-c", SMALL.format(first))
    assert out == "[1, 2, 3]\n"
    return err


def entries(cache):
    return {p: (p.stat().st_mtime_ns, p.read_bytes()) for p in sorted(cache.glob("*-cache"))}


@pytest.mark.slow
def test_only_the_damaged_entries_are_written_again(tmp_path):
    assert small(tmp_path) == []
    before = entries(tmp_path)
    truncated, foreign, sound = before
    truncated.write_bytes(before[truncated][1][:100])
    foreign.write_bytes(zlib.compress(b"well compressed, but no program"))
    damaged = entries(tmp_path)

    (line,) = small(tmp_path)
    assert line.startswith(f"warning: the compilation cache in {tmp_path} was damaged")
    after = entries(tmp_path)
    assert after.keys() == before.keys()
    assert [path for path in after if after[path] == damaged[path]] == [sound]
    assert small(tmp_path) == [] and entries(tmp_path) == after


def test_a_cache_that_cannot_be_made_is_passed_over_in_silence(tmp_path):
    (tmp_path / "file").touch()
    assert small(tmp_path / "file" / "cache") == []


def test_a_write_that_is_cut_short_leaves_nothing_behind(tmp_path):
    pytest.importorskip("resource")
    full_disk = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert small(tmp_path, "sys.dont_write_bytecode = True; " + full_disk) == []
    assert not entries(tmp_path)


@pytest.mark.slow
def test_damage_that_cannot_be_removed_is_reported(tmp_path):
    small(tmp_path)
    for path in entries(tmp_path):
        path.write_bytes(b"")
    # Permissions would not stop root.
    read_only = "from unittest import mock; mock.patch('pathlib.Path.unlink', {}).start()"
    (line,) = small(tmp_path, read_only.format("side_effect=PermissionError"))
    assert str(tmp_path) in line and line.endswith("cannot be repaired; delete it")


@pytest.mark.slow
def test_a_fit_repairs_its_cache_and_gives_the_same_result(tmp_path):
    fit = "-m jaxhmm fit bundled:sp500 --response close --log-returns --states 2 --starts 2 --json"
    out, notes = run(tmp_path, *fit.split())
    before = entries(tmp_path)
    assert before and not [line for line in notes if "cache" in line]
    for path, (_, content) in before.items():
        path.write_bytes(content[: len(content) // 2])

    again, err = run(tmp_path, *fit.split())
    (line,) = [line for line in err if line not in notes]
    assert again == out and "was damaged" in line
    assert entries(tmp_path).keys() == before.keys()
    assert run(tmp_path, *fit.split()) == (out, notes)
