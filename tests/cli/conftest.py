import json
import shlex
import sys

import pytest

from jaxhmm.cli import main
from tests.data.test_files_forms import make_table


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder with prices.csv, and returns stdout and stderr's lines."""
    monkeypatch.chdir(tmp_path)
    make_table("prices").to_csv("prices.csv", index=False)

    def run(line, status=0):
        assert main(shlex.split(line)) == status
        out, err = capsys.readouterr()
        return json.loads(out) if out and "--json" in line else out, err.splitlines()

    return run


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
