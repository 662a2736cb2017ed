"""Imports go one way, and importing changes nothing."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = sorted(path.parent.name for path in (ROOT / "jaxhmm").glob("*/__init__.py"))


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


def nodes(folder):
    return [node for path in folder.rglob("*.py") for node in ast.walk(ast.parse(path.read_text()))]


def imports(folder):
    for path in folder.rglob("*.py"):
        package = path.parent.relative_to(ROOT).parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = [*package[: len(package) + 1 - node.level]] if node.level else []
                base += node.module.split(".") if node.module else []
                yield from ([*base, alias.name] for alias in node.names)


def test_imports_go_one_way_with_no_circle():
    command = [Path(sys.executable).with_name("lint-imports"), "--no-cache"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert "2 kept, 0 broken" in result.stdout, result.stdout + result.stderr


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_folder_takes_from_another_only_what_its_init_offers(folder):
    ours = [name[1:] for name in imports(ROOT / "jaxhmm" / folder) if name[0] == "jaxhmm"]
    others = [name for name in ours if name and name[0] in FOLDERS and name[0] != folder]
    assert ours and not [name for name in others if len(name) > 2 or is_private(name[-1])]


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_folder_reads_only_private_attributes_of_its_own(folder):
    known, read = {"_replace", "_asdict", "_fields", "_make"}, set()
    for node in nodes(ROOT / "jaxhmm" / folder):
        match node:
            case ast.FunctionDef(name=name) | ast.Name(name, ast.Store()):
                known.add(name)
            case ast.Attribute(_, name, context):
                (known if isinstance(context, ast.Store) else read).add(name)
    assert not set(filter(is_private, read - known))


def test_experiments_use_the_public_api():
    ours = [name for name in imports(ROOT / "experiments") if name[0] == "jaxhmm"]
    assert ours and not [name for name in ours if any(part.startswith("_") for part in name)]


@pytest.mark.slow
def test_importing_and_fitting_change_no_setting_and_still_use_float64():
    script = """
import os, jax
before = dict(os.environ), dict(jax.config.values)
import jaxhmm
fit = jaxhmm.fit([1e8 + 1, 1e8 + 2, 1e8 + 3, 1e8 + 4], 1, 0)
assert fit.model.emission.mean[0] == fit.forecast().mean[0] == 1e8 + 2.5
assert before == (dict(os.environ), dict(jax.config.values))
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
