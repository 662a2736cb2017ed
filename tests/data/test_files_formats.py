"""Stata and SPSS files, and tables packed with gzip or zip."""

import gzip
import io
import sys
import tracemalloc
import zipfile
from datetime import datetime

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from jaxhmm._warnings import FitWarning
from jaxhmm.data.files import date_columns, read_table
from jaxhmm.data.files.reader import column_names

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
HEALTH = {1: "poor", 2: "fair", 3: "good"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


@pytest.fixture(params=["dta", "sav", "zsav"])
def write(request, path):
    def write(columns, **details):
        writer = pyreadstat.write_dta if request.param == "dta" else pyreadstat.write_sav
        details |= {"compress": True} if request.param == "zsav" else {}
        writer(pd.DataFrame(columns), str(path), **details)
        return path

    return write


def ordered(values, levels):
    return pd.Categorical(values, levels, ordered=True)


def test_survey(write):
    days = [datetime(1959, 12, 31), datetime(2024, 2, 29, 10, 30, 5), datetime(2024, 3, 1)]
    columns = {
        "id": [7, 8, 9],
        "health": [3, np.nan, 1],
        "income": [0, 1200.5, 900],
        "scale": [1, 3, 5],
        "town": ["Łódź", "NA", "Rome"],
        "seen": days,
        "day": [day.date() for day in days],
    }
    labels = {"health": HEALTH, "income": {0: "none"}, "scale": {1: "low", 5: "high"}}
    path = write(columns, variable_value_labels=labels)
    expected = pd.DataFrame(columns).astype({"seen": "M8[us]", "day": "M8[us]"})
    expected["health"] = ordered(["good", None, "poor"], ["poor", "good"])
    pd.testing.assert_frame_equal(read_table(path), expected, check_exact=True)
    some = read_table(path, columns=["HEALTH", "id"], text=["id", "health"])
    assert some["id"].tolist() == ["7", "8", "9"] and some["HEALTH"].equals(expected["health"])
    assert date_columns(path) == ["seen", "day"] and column_names(path) == list(columns)
    with pytest.raises(ValueError, match="did you mean 'income'"):
        read_table(path, columns=["incme"])


def test_codes_that_share_a_label_stay_apart(write):
    path = write({"h": [2, 1, 3]}, variable_value_labels={"h": {1: "b", 2: "b", 3: "a"}})
    assert list(read_table(path)["h"].cat.categories) == ["b (1)", "b (2)", "a"]


def test_undeclared_non_answer_is_said(write):
    labels = {"h": HEALTH | {-9: "Refused"}, "pay": {-9: "Refused"}}
    path = write({"h": [1, -9, 2], "pay": [5, -9, 7]}, variable_value_labels=labels)
    with pytest.warns(FitWarning, match="'pay' has the code -9, labelled 'Refused'.*--missing"):
        assert read_table(path, columns=["pay"])["pay"].tolist() == [5, -9, 7]
    expected = {"h": ordered(["poor", None, "fair"], ["poor", "fair"]), "pay": [5, np.nan, 7]}
    for missing in (-9, "Refused"):
        pd.testing.assert_frame_equal(read_table(path, missing=missing), pd.DataFrame(expected))


def test_declared_missing_codes(path):
    expected = {"h": ordered(["poor", None, "good"], ["poor", "good"]), "x": [np.nan, 2.5, np.nan]}
    pyreadstat.write_sav(
        pd.DataFrame({"h": [1, 9, 3], "x": [-1, 2.5, -8]}),
        str(path),
        variable_value_labels={"h": HEALTH | {9: "Refused"}},
        missing_ranges={"h": [9], "x": [{"lo": -9, "hi": -1}]},
    )
    pd.testing.assert_frame_equal(read_table(path), pd.DataFrame(expected))
    pyreadstat.write_dta(
        pd.DataFrame({"h": [1, "a", 3], "x": ["b", 2.5, "z"]}),
        str(path),
        variable_value_labels={"h": HEALTH | {"a": "Refused"}},
        missing_user_values={"h": ["a"], "x": ["b", "z"]},
    )
    pd.testing.assert_frame_equal(read_table(path), pd.DataFrame(expected))


@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_stata_files_that_pandas_wrote(path, version):
    dates = {
        "tc": ["1959-12-31 23:59:59", "2024-02-29 10:30:05"],
        "td": ["1900-03-01", "2024-02-29"],
        "tw": ["1959-12-24", "2023-01-08"],
        "tm": ["1959-12-01", "2024-02-01"],
        "tq": ["1959-10-01", "2024-04-01"],
        "th": ["1959-07-01", "2024-07-01"],
    }
    frame = pd.DataFrame({unit: pd.to_datetime([*days, None]) for unit, days in dates.items()})
    frame = frame.astype("M8[ns]")
    frame["h"] = ordered(["good", "poor", "fair"], ["poor", "fair", "good"])
    frame.to_stata(path, write_index=False, convert_dates={u: u for u in dates}, version=version)
    pd.testing.assert_frame_equal(read_table(path), frame.astype(dict.fromkeys(dates, "M8[us]")))


def test_other_formats_of_time(path):
    since = (datetime(2020, 1, 1) - datetime(1960, 1, 1)).total_seconds()
    # Stata's %tC had counted 27 leap seconds by 2020.
    columns = {"leap": [1000 * (since + 27)], "clock": [34_200_000], "year": [2020], "day": [1]}
    formats = {"leap": "%tC", "clock": "%tcHH:MM", "year": "%ty", "day": "%-tdnn/dd/YY"}
    pyreadstat.write_dta(pd.DataFrame(columns), str(path), variable_format=formats)
    expected = [pd.Timestamp("2020-01-01"), "09:30:00", 2020, pd.Timestamp("1960-01-02")]
    assert read_table(path).iloc[0].tolist() == expected
    since = (datetime(2020, 4, 1) - datetime(1582, 10, 14)).total_seconds()
    formats = {"quarter": "QYR8", "clock": "TIME8"}
    frame = pd.DataFrame({"quarter": [since], "clock": [34_200]})
    pyreadstat.write_sav(frame, str(path), variable_format=formats)
    assert read_table(path).iloc[0].tolist() == [pd.Timestamp("2020-04-01"), "09:30:00"]


def test_cell_limit_counts_the_columns_read(write, monkeypatch):
    path = write({"x": range(100), "y": 1})
    monkeypatch.setattr("jaxhmm.data.files.labelled.MAX_CELLS", 150)
    assert read_table(path, columns=["x"])["x"].tolist() == list(range(100))
    with pytest.raises(ValueError, match="limit is 150"):
        read_table(path)


def test_missing_extra_is_named(write, monkeypatch):
    path = write({"x": [1]})
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ValueError, match=r'pip install "jaxhmm\[stats\]"$'):
        read_table(path)


def test_text_codes_are_in_natural_order(path):
    labels = {"id": {"p10": "tenth", "p2": "second"}}
    pyreadstat.write_sav(
        pd.DataFrame({"id": ["p10", "p2"]}), str(path), variable_value_labels=labels
    )
    assert list(read_table(path)["id"].cat.categories) == ["second", "tenth"]


@pytest.mark.parametrize("end", ["os._exit(1)", "time.sleep(600)"], ids=["crash", "hang"])
def test_a_reader_that_stops_does_not_stop_the_program(write, tmp_path, monkeypatch, end):
    path = write({"x": [1]})
    stand_in = f"import os, time\nread_dta = read_sav = lambda *data, **options: {end}"
    (tmp_path / "pyreadstat.py").write_text(stand_in)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("jaxhmm.data.files.labelled._SECONDS", 0.2)
    with pytest.raises(ValueError, match="file is damaged"):
        read_table(path)


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(out := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return out.getvalue()


CSV = b"t;x\n1;0,5\n2;1,5\n"
FRAME = pd.DataFrame({"t": [1, 2], "x": [0.5, 1.5]})


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(CSV),
        gzip.compress(CSV[:9]) + gzip.compress(CSV[9:]),
        gzip.compress(FRAME.to_parquet()),
        zipped({"a.txt": CSV, "README.txt": b"About"}),
        zipped({"d/": b"", "d/a.CSV": CSV, "__MACOSX/d/._a.CSV": b"\0", "d/notes.txt": b"About"}),
    ],
    ids=range(5),
)
def test_packed(path, content):
    path.write_bytes(content)
    pd.testing.assert_frame_equal(read_table(path), FRAME)
    assert column_names(path) == ["t", "x"]


@pytest.mark.parametrize("write", ["to_csv", "to_excel", "to_parquet"])
def test_column_names(tmp_path, write):
    path = tmp_path / "data.xlsx"
    getattr(FRAME.assign(z=["1", "oops"]), write)(path, index=False)
    assert column_names(path) == ["t", "x", "z"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (zipped({"a.csv": CSV, "b.tsv": CSV}), "2 tables, 'a.csv', 'b.tsv'; unpack"),
        (zipped({"a.pdf": b"%PDF"}), "no table"),
        (zipped({"a.csv": CSV}, zipfile.ZIP_BZIP2), "unusual method"),
        (zipped({"mimetype": b"", "content.xml": b""}), "OpenDocument"),
        (gzip.compress(gzip.compress(CSV)), "packed twice"),
        (gzip.compress(CSV)[:-9], "damaged"),
    ],
    ids=range(6),
)
def test_packed_mistakes(path, content, message):
    path.write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_table(path)


@pytest.mark.parametrize("pack", [gzip.compress, lambda content: zipped({"a.csv": content})])
def test_unpacking_stops_at_the_limit(path, monkeypatch, pack):
    path.write_bytes(pack(b"x\n" + b"1\n" * 10_000_000))
    for module in ("reader", "packed"):
        monkeypatch.setattr(f"jaxhmm.data.files.{module}.MAX_BYTES", 100_000)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="unpacked where the limit is 100,000"):
            read_table(path)
        assert tracemalloc.get_traced_memory()[1] < 2_000_000
    finally:
        tracemalloc.stop()
