import pytest

import jaxhmm
from jaxhmm.reports import write_report
from tests.reports import pages


@pytest.fixture(scope="session")
def marked_up():
    """A panel with markup in every name, id and category."""
    emission = dict(zip(pages.RESPONSES, ["normal", "categorical"], strict=True))
    return jaxhmm.fit(pages.marked_up_panel(), 2, emission=emission, starts=1)


@pytest.fixture(scope="session")
def marked_up_report(marked_up, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    write_report(marked_up, path, notes=[pages.NOTE])
    return path
