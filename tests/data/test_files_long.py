"""The quick ways through a long file give what the careful ways give."""

import numpy as np
import pandas as pd
import pytest

from jaxhmm import read_table
from jaxhmm.data.files import body, column

ROWS = 5000
RNG = np.random.default_rng(0)
TIMES = pd.Timestamp("2019-12-25") + pd.to_timedelta(RNG.integers(0, 2 * 10**12, ROWS), "us")
CELLS = {
    "time": [
        "",
        "NA",
        " 2020-01-13 7:05 ",
        "2020-01-13",
        "2020-01-13 24:00",
        "2020-01-13 1:61",
        "x",
    ],
    "price": ["", "n/a", "1.", "-0", "1e400", " 2.5", "1,5", "$3", "0.1234567890123456789", "'7"],
    "count": ["", "null", "007", "1.5", "12345678901234567890", "1e3", "-999", '"4"'],
    "name": ["", " é ", "'007", '"a;b"', "a;b", "\r", "\n"],
}


def read(path, **options):
    try:
        return read_table(path, **options)
    except ValueError as error:
        return str(error)


@pytest.mark.parametrize(
    ("form", "unit"),
    [
        ("%Y-%m-%dT%H:%M:%S.%f", "us"),
        ("%d/%m/%Y %H:%M", "min"),
        ("%b %d %Y %I:%M:%S %p", "s"),
        ("%Y-%m-%d %H:%M:%S+00:00", "s"),
    ],
)
def test_clocks(tmp_path, form, unit):
    pd.DataFrame({"when": TIMES.strftime(form), "y": 1}).to_csv(tmp_path / "t.csv", index=False)
    assert (read_table(tmp_path / "t.csv")["when"] == TIMES.floor(unit)).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", CELLS)
def test_one_odd_cell_anywhere(tmp_path, monkeypatch, name):
    table = {
        "time": list(TIMES.floor("h").strftime("%Y-%m-%d %H:%M")),
        "price": list(map(repr, RNG.normal(size=ROWS).tolist())),
        "count": list(map(str, range(ROWS))),
        "name": ["a", "b"] * (ROWS // 2),
    }
    path, bodies, split = tmp_path / "t.csv", [], body.Body.between
    monkeypatch.setattr(
        body.Body, "between", lambda b, *a: bodies.append(b.numbers) or split(b, *a)
    )
    for i, cell in enumerate(CELLS[name]):
        own = table | {name: list(table[name])}
        own[name][[2500, 1199, 3799, 4990][i % 4]] = cell
        lines = ["Title", "", *map(";".join, [own, *zip(*own.values(), strict=True)]), "", "A note"]
        path.write_bytes(("\r\n" if i % 2 else "\n").join(lines).encode())
        quick = read(path, missing=-999)
        with monkeypatch.context() as patch:
            patch.setattr(body, "_END", ROWS)
            patch.setattr(column.Column, "texts", None)
            careful = read(path, missing=-999)
        if isinstance(careful, str):
            assert quick == careful
        else:
            pd.testing.assert_frame_equal(quick, careful, check_exact=True)
    assert any(bodies)
