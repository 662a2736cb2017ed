"""What an installation holds, and how the program starts."""

import subprocess
import sys
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parents[1]


def test_the_wheel_holds_the_data_the_stub_and_the_program(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
        scripts = archive.read(next(n for n in names if n.endswith("entry_points.txt")))
    wanted = ["__init__.pyi", "py.typed", "data/sp500.csv", "data/sp500-credit.txt"]
    wanted.append("reports/report.css")
    assert {f"jaxhmm/{name}" for name in wanted} <= set(names)
    assert b"jaxhmm = jaxhmm.cli:main" in scripts


def test_help_imports_nothing_heavy():
    script = """
import sys
from jaxhmm.cli import main
assert main([]) == main(["fit", "--help"]) == 0
assert not {"jax", "pandas", "numpy", "matplotlib"} & sys.modules.keys()
"""
    shown = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT)
    assert b"simulate" in shown
