"""Written tables are safe in a spreadsheet and come back unchanged."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxhmm.data.files import read_table, write_table

RISKY = ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1", " =1", "007", "1E5", "1-2", "MARCH1", "TRUE"]
AWKWARD = ["NA", "'=1", "'7", "'s-Hertogenbosch", "a,b;c", 'a" b', "a\nb", "a\rb", "東京 ", "Total"]


def round_trip(frame, tmp_path, **options):
    write_table(frame, tmp_path / "out.csv")
    return read_table(tmp_path / "out.csv", **options)


def test_values_come_back_exactly(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "time": pd.date_range("2024-01-01", periods=500, freq="7h", unit="us"),
            "x": rng.normal(size=500) * 10.0 ** rng.integers(-300, 300, 500),
            "single": rng.normal(size=500).astype(np.float32),
            "state": rng.integers(-3, 3, 500),
        }
    )
    frame.loc[:2, "x"] = [np.nan, -np.inf, 5e-324]
    expected = frame.astype({"single": float})
    pd.testing.assert_frame_equal(round_trip(frame, tmp_path), expected, check_exact=True)


@pytest.mark.parametrize("label", RISKY + AWKWARD)
def test_labels_stay_text(tmp_path, label):
    frame = pd.DataFrame({label: [label, label], "x": -1.5}, pd.Index(["a", label], name="unit"))
    pd.testing.assert_frame_equal(round_trip(frame, tmp_path), frame.reset_index())
    with open(tmp_path / "out.csv", encoding="utf-8-sig", newline="") as file:
        header, _, last = csv.reader(file)
    assert last[2] == "-1.5"
    if label in RISKY:
        assert header[1] == last[0] == last[1] == "'" + label


def test_numbered_columns_and_missing_rows(tmp_path):
    frame = pd.DataFrame([[1.5, 2.5], [np.nan, np.nan], [3.5, 4.5]])
    pd.testing.assert_frame_equal(round_trip(frame, tmp_path), frame.rename(columns=str))


def test_whole_number_labels_stay_bare(tmp_path):
    frame = pd.DataFrame({"unit": ["13", "17"]})
    pd.testing.assert_frame_equal(round_trip(frame, tmp_path, text=["unit"]), frame)
    assert (tmp_path / "out.csv").read_text().split() == ["unit", "13", "17"]


def test_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def run_out_of_space(self, data):
        self.write_text("partial")
        raise OSError(28, "No space left on device")

    path = tmp_path / "out.csv"
    path.write_text("old")
    monkeypatch.setattr(Path, "write_bytes", run_out_of_space)
    with pytest.raises(ValueError, match="No space left"):
        write_table(pd.DataFrame({"x": [1]}), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
