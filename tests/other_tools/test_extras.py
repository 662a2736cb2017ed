"""The package without its extras, and its version."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import jaxhmm

ROOT = Path(__file__).parents[2]


def run(script):
    return subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True)


@pytest.mark.slow
def test_without_the_extras_every_listed_name_loads_and_the_others_say_what_to_install():
    shown = run("""
import sys
sys.modules.update(dict.fromkeys(["sklearn", "numpyro", "hmmlearn", "dynamax", "matplotlib"]))
import jaxhmm
from jaxhmm import *
assert callable(from_hmmlearn) and callable(from_dynamax)
assert not {"sklearn", "numpyro"} & globals().keys()
for name in dir(jaxhmm):
    getattr(jaxhmm, name)
for name in ("sklearn", "numpyro"):
    try:
        getattr(jaxhmm, name)
    except ModuleNotFoundError as error:
        print(error)
""")
    assert 'pip install "jaxhmm[sklearn]"' in shown and 'pip install "jaxhmm[numpyro]"' in shown


def test_importing_loads_nothing_heavy_and_the_version_is_that_of_the_project():
    shown = run("""
import sys, jaxhmm
assert not {"jax", "numpy", "sklearn", "numpyro", "importlib.metadata"} & sys.modules.keys()
print(jaxhmm.__version__)
""")
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert shown.strip() == project["version"]
    assert {"sklearn", "numpyro"} <= project["optional-dependencies"].keys()
    assert not hasattr(jaxhmm, "version")
