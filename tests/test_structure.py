"""Imports go one way, and importing changes nothing."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MAY_IMPORT = {
    "inference": set(),
    "data": set(),
    "models": {"inference", "data"},
    "fitting": {"inference", "data", "models"},
    "storage": {"inference", "data", "models", "fitting"},
    "plots": {"inference", "data", "models", "fitting"},
}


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


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_those_below_it(layer):
    found = {"".join(name[1:2]) for name in imports(ROOT / "jaxhmm" / layer) if name[0] == "jaxhmm"}
    assert layer in found and found <= MAY_IMPORT[layer] | {layer}


def test_experiments_use_the_public_api():
    ours = [name for name in imports(ROOT / "experiments") if name[0] == "jaxhmm"]
    assert ours and not [name for name in ours if any(part.startswith("_") for part in name)]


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
