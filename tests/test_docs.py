"""The manual's snippets run, its links lead somewhere, and its reference is complete."""

import re
from pathlib import Path

import pytest

import jaxhmm

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
QUICK = ("fitting.md", "cli.md", "files.md", "recursion.md")


def snippets(name):
    """Return each snippet's code, and the block of text after it, which is what it must print."""
    pattern = r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?"
    return re.findall(pattern, PAGES[name].read_text(), re.DOTALL)


@pytest.mark.usefixtures("default_promotion")
@pytest.mark.filterwarnings("error::UserWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if name in QUICK else pytest.mark.slow)
        for name in filter(snippets, PAGES)
    ],
)
def test_snippets_run_without_warnings_and_print_what_is_shown(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code, shown in snippets(name):
        exec(code, namespace)
        printed = capsys.readouterr().out
        if shown:
            assert printed.split() == shown.split()
    assert "jaxhmm" in namespace


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_to_files(name):
    targets = re.findall(r"\]\((?!http)([^)#]+)", PAGES[name].read_text())
    assert [target for target in targets if not (PAGES[name].parent / target).exists()] == []


def test_the_reference_names_everything_public():
    text = PAGES["api.md"].read_text()
    owners = [jaxhmm.HMM, jaxhmm.Chain, jaxhmm.Data, jaxhmm.Fit, jaxhmm.Forecast, jaxhmm.Fits]
    names = [name for owner in owners for name in vars(owner) if not name.startswith("_")]
    for module in [jaxhmm, jaxhmm.inference, jaxhmm.data, jaxhmm.plots]:
        names += module.__all__
    assert [name for name in names if not re.search(rf"\b{name}\b", text)] == []
