"""A report in a real browser."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

from tests.reports.pages import RESPONSES

WIDTHS = (1280, 360)
# A report runs no script, so one outside it measures a frame of each width.
MEASURE = """<script>
onload = () => document.querySelector("pre").textContent = JSON.stringify(
  [...document.querySelectorAll("iframe")].map(({contentDocument: page, contentWindow: view}) => {
    const script = Object.assign(page.createElement("script"), {text: "window.ran = true"});
    page.body.append(script);
    return {
      heading: page.querySelector("h1").innerText,
      overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
      scales: [...page.images].map(image => image.naturalWidth && image.width / image.naturalWidth),
      columns: view.getComputedStyle(page.querySelector(".gallery")).gridTemplateColumns,
      requests: view.performance.getEntriesByType("resource").map(entry => entry.name),
      ran: Boolean(view.ran),
    };
  }));
</script><pre></pre>"""


@pytest.mark.slow
def test_it_fits_a_desktop_and_a_phone_with_legible_pictures(marked_up_report, tmp_path):
    names = ("chromium", "chromium-browser", "google-chrome")
    if not (browser := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip("there is no chromium on PATH")
    report = html.escape(marked_up_report.read_text("utf-8"))
    frames = "".join(f'<iframe width={w} height=800 srcdoc="{report}"></iframe>' for w in WIDTHS)
    (outer := tmp_path / "outer.html").write_text(f"<meta charset=utf-8>{MEASURE}{frames}", "utf-8")
    command = [
        browser, "--headless", "--disable-gpu", "--disable-quic", "--no-first-run",
        "--disable-background-networking", "--disable-component-update", "--disable-sync",
        f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom", outer.as_uri(),
    ]  # fmt: skip
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    shown = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    desktop, phone = json.loads(html.unescape(re.search("<pre>(.*?)</pre>", shown)[1]))
    for found in (desktop, phone):
        assert found["heading"] == f"Hidden Markov model of {RESPONSES[0]} and {RESPONSES[1]}"
        assert (found["overflow"], found["requests"], found["ran"]) == (0, [], False)
        assert len(found["scales"]) == 7 and all(0.7 < scale < 1.3 for scale in found["scales"])
    assert [len(found["columns"].split()) for found in (desktop, phone)] == [2, 1]
