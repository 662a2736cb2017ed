"""Files as R, factor libraries, price sites and spreadsheet libraries write them."""

import io
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter

from jaxhmm._warnings import FitWarning
from jaxhmm.data.files import date_columns, read_table, write_table
from jaxhmm.data.files.reader import column_names

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        """` / ` separates rows."""
        path = tmp_path / "data.csv"
        if isinstance(content, str):
            content = (content.replace(" / ", "\n") + "\n").encode()
        path.write_bytes(content)
        return read_table(path, **options)

    return read


def listed(frame):
    return {name: [None if pd.isna(v) else v for v in frame[name].tolist()] for name in frame}


def parquet(**columns):
    pq.write_table(pa.table(columns), out := io.BytesIO(), row_group_size=2)
    return out.getvalue()


@pytest.mark.parametrize("typed", [False, True])
@pytest.mark.parametrize(
    ("zone", "written", "expected"),
    [
        ("Asia/Tokyo", ["2024-03-08 00:00:00+09:00", "2024-03-11 00:00:00+09:00"], "local"),
        ("Asia/Tokyo", ["2024-03-08 08:00:00+09:00", "2024-03-08 08:01:00+09:00"], "local"),
        ("Europe/Rome", ["2024-03-29 00:00:00+01:00", "2024-04-02 00:00:00+02:00"], "local"),
        ("Europe/Rome", ["2024-03-29 00:30:00+01:00", "2024-04-02 00:30:00+02:00"], "local"),
        (
            "Europe/Rome",
            ["2024-10-27 02:30:00+02:00", "2024-10-27 02:00:00+01:00", "2024-10-27 02:30:00+01:00"],
            ["2024-10-27 00:30", "2024-10-27 01:00", "2024-10-27 01:30"],
        ),
    ],
)
def test_zones_keep_the_day_and_the_order(read, zone, written, expected, typed):
    expected = [text[:19] for text in written] if expected == "local" else expected
    instants = pd.to_datetime([*written, None], utc=True).tz_convert(zone)
    content = parquet(t=pa.array(instants)) if typed else " / ".join(["t", *written, "NA"])
    assert listed(read(content)) == {"t": [*map(pd.Timestamp, expected), None]}


def test_markets_in_several_zones(read):
    days = read("t / 2024-03-08 00:00+09:00 / 2024-03-08 00:00-05:00")["t"]
    assert (days == pd.Timestamp("2024-03-08")).all()
    # The later clock is the earlier instant.
    assert read("t / 2024-03-08 09:00+14:00 / 2024-03-08 08:00-05:00")["t"].is_monotonic_increasing


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('"id","h" / 1,"good" / 1,NA / 2,"poor"', {"id": [1, 1, 2], "h": ["good", None, "poor"]}),
        (
            '"id","h" / 1,"NA" / NA,NA / 2,"a,NA,b"',
            {"id": [1, None, 2], "h": ["NA", None, "a,NA,b"]},
        ),
        ('"h" / "good" / NA / "NA"', {"h": ["good", None, "NA"]}),
        ('"h" / NA / "NA"', {"h": [None, "NA"]}),
        ('"h";"y" / "a";0,5 / NA;NA', {"h": ["a", None], "y": [0.5, None]}),
        ('"","h" / "1",NA / "2","a"', {"column1": [1, 2], "h": [None, "a"]}),
        ('# Wave 2 / "ok","h" / TRUE,"a" / NA,"b"', {"ok": ["TRUE", None], "h": ["a", "b"]}),
        ('"h" "y" / "1" NA 1 / "2" "a NA b" NA', {"h": [None, "a NA b"], "y": [1, None]}),
    ],
)
def test_r_tells_na_from_the_label(read, content, expected):
    assert listed(read(content)) == expected
    assert listed(read(content, text=["h"]))["h"] == expected["h"]


def test_long_r_file(read):
    rows = ["NA,NA" if i % 7 == 3 else f"{i},TRUE" for i in range(6000)]
    frame = read("\n".join(['"y","ok"', *rows]))
    assert listed(frame) == {
        "y": [None if i % 7 == 3 else i for i in range(6000)],
        "ok": [None if i % 7 == 3 else "TRUE" for i in range(6000)],
    }


@pytest.mark.parametrize("header", ["id,h", '"id","h"'])
@pytest.mark.parametrize("word", ["NA", "N/A", "#N/A", "NaN", "nan", "null", "NULL", "?", "."])
def test_unquoted_na_among_labels_is_said(read, header, word):
    content = f"{header} / 1,good / 1,{word} / 2,poor"
    with pytest.warns(FitWarning, match="column 'h'.*--missing") as caught:
        assert listed(read(content))["h"] == ["good", word, "poor"]
    assert f"missing={word!r}" in str(caught[0].message) and caught[0].filename == __file__
    assert listed(read(content, missing=word))["h"] == ["good", None, "poor"]
    assert listed(read(content, text=["h"]))["h"] == ["good", word, "poor"]
    assert listed(read(content, columns=["id"])) == {"id": [1, 1, 2]}


@pytest.mark.parametrize("labels", [["Mild", "None"], ["Na", "Cl"], ["+", "-"], ["Nan", "Bo"]])
def test_words_are_not_said(read, labels):
    assert listed(read(" / ".join(["h", *labels]))) == {"h": labels}


@pytest.mark.parametrize("gap", [" ", "\t"])
@pytest.mark.parametrize(
    "content",
    [
        '"t" "y" / "1" 1 0.5 / "2" 2 0.7',
        '"t" "y" / "a" 1 0.5 / "b" 2 0.7',
        '"t" "y" / "1" 1 0,5 / "2" 2 0,7',
        '"t" "y" / 1 0.5 / 2 0.7',
        "t y / 1 1 0.5 / 2 2 0.7",
        "t y / 1 0.5 / 2 0.7",
        "t y / 1 0,5 / 2 0,7",
        "Returns /  / t y / 1 0.5 / 2 0.7",
    ],
)
def test_write_table_of_r(read, content, gap):
    content = content.replace(" / ", "\n").replace(" ", gap)
    assert listed(read(content)) == {"t": [1, 2], "y": [0.5, 0.7]}


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('"y" / "1" 0.5 / "2" 0.7', {"y": [0.5, 0.7]}),
        ('"y" / "1"\t0.5 / "2"\t0.7', {"y": [0.5, 0.7]}),
        ('"t","y" / "1",1,5 / "2",2,7', {"t": [1, 2], "y": [5, 7]}),
        ("   t    y  /    1  0.5  /   10 -0.7 ", {"t": [1, 10], "y": [0.5, -0.7]}),
        ("Two days /  / t y / 1 0.5 / 2 0.7", {"t": [1, 2], "y": [0.5, 0.7]}),
        ("h y / good 1 / poor 2", {"h": ["good", "poor"], "y": [1, 2]}),
        ('"y" / "2024-01-02" 0.5', {"column1": [pd.Timestamp("2024-01-02")], "y": [0.5]}),
        ("Adj Close / 1.5 / 2.5", {"Adj Close": [1.5, 2.5]}),
        ("Close price / 1 234,5 / 2 345,5", {"Close price": [1234.5, 2345.5]}),
        ("date time / 2024-01-02 10:00", {"date time": [pd.Timestamp("2024-01-02 10:00")]}),
        ("name / New York / San Diego", {"name": ["New York", "San Diego"]}),
        ("full name / New York / San Diego", {"full name": ["New York", "San Diego"]}),
        ("wave / Wave 1 / Wave 2", {"wave": ["Wave 1", "Wave 2"]}),
        ("wave name / Wave 1 / Wave 2", {"wave name": ["Wave 1", "Wave 2"]}),
        ("state / very good / Wave 2", {"state": ["very good", "Wave 2"]}),
        ("street / 1 Main / 2 High", {"street": ["1 Main", "2 High"]}),
        ("Phone model / Pixel 7 / Nokia 3", {"Phone model": ["Pixel 7", "Nokia 3"]}),
    ],
)
def test_spaces(read, content, expected):
    assert listed(read(content)) == expected


@pytest.mark.parametrize(
    "rows", [["1 2", "3 4", "5 x"], ["1/2/2024 5"], ["10 kg", "20 lb", "", "From the lab"]]
)
def test_spaces_that_split_badly_are_kept_and_said(read, rows):
    content = " / ".join(["t y", *rows])
    with pytest.warns(FitWarning, match=r"splitting at them fails \(row \d.*--delimiter"):
        assert listed(read(content)) == {"t y": list(filter(None, rows))}
    assert listed(read(content, delimiter=",")) == {"t y": list(filter(None, rows))}
    with pytest.raises(ValueError, match=r"row \d"):
        read(content, columns=["t", "y"])


def test_space_that_may_group_thousands_is_said(read):
    content = "t y / 1 100 / 2 101"
    with pytest.warns(FitWarning, match="one number.*--delimiter"):
        assert listed(read(content)) == {"t y": [1100, 2101]}
    assert listed(read(content, columns=["t y"])) == {"t y": [1100, 2101]}
    assert listed(read(content, columns=["y"])) == {"y": [100, 101]}
    assert listed(read(content, delimiter=" ")) == {"t": [1, 2], "y": [100, 101]}


@pytest.mark.parametrize("header", ["t,y / 1,0,5 / 2,0,7", '"t","y" / 1,0,5', '"t","y" / "a",0,5'])
def test_unquoted_decimal_comma_is_no_row_name(read, header):
    with pytest.raises(ValueError, match="row 2 has 3 field"):
        read(header)


def test_long_table_with_row_names(read):
    frame = read("\n".join(["t y", *(f"{i + 1} {2 * i} {i}.5" for i in range(6000))]))
    assert listed(frame) == {"t": list(range(0, 12000, 2)), "y": [i + 0.5 for i in range(6000)]}


def factor_file(names, months, years):
    """The layout of Kenneth French's data library, with made-up values."""

    def rows(keys):
        return [f"{key:6d}" + f",{i / 4 - 2:8.2f}" * len(names) for i, key in enumerate(keys)]

    header = ",".join(["", *names])
    periods = [100 * (1500 + i // 12) + i % 12 + 1 for i in range(months)]
    lines = [
        "This file was created using the 202412 database.  It",
        "contains factors, formed on size, value, and prior return, of NYSE, AMEX, and NASDAQ",
        "",
        "Missing data are indicated by -99.99 or -999.",
        "",
        header,
        *rows(periods),
        "",
        " Annual Factors: January-December ",
        header,
        *rows(range(1500, 1500 + years)),
        "",
        "Copyright 2024 A Library",
    ]
    return "\r\n".join(lines), periods


@pytest.mark.parametrize("names", [["Mkt-RF", "SMB", "HML", "RF"], ["Mom   "]])
@pytest.mark.parametrize(
    ("months", "years"), [(2, 1), (30, 2), (398, 30), (1180, 98), (6000, 500), (30, 6000)]
)
def test_first_of_two_tables(read, tmp_path, names, months, years):
    content, periods = factor_file(names, months, years)
    names = [name.strip() for name in names]
    with pytest.warns(FitWarning, match=f"ends in row {months + 6} .*header_row={months + 9} "):
        frame = read(content)
    values = [i / 4 - 2 for i in range(months)]
    assert listed(frame) == {"column1": periods} | dict.fromkeys(names, values)
    assert column_names(tmp_path / "data.csv") == ["column1", *names]
    assert date_columns(tmp_path / "data.csv") == []
    assert listed(read(content, header_row=months + 9))["column1"] == list(
        range(1500, 1500 + years)
    )


def test_code_that_a_note_calls_missing_is_said(read):
    content = "Missing data are indicated by -99.99 or -999. /  / ,Mom / 192701,-99.99 / 192702,1.5"
    with pytest.warns(FitWarning, match=r"'Mom' holds -99\.99.*--missing"):
        read(content)
    assert listed(read(content, missing=-99.99))["Mom"] == [None, 1.5]


@pytest.mark.parametrize("below", ["t,x,y / 3,4,5", "Later years / 3,4,5", "3,oops,5 / 4,5,6"])
def test_what_may_continue_a_table_is_not_cut_off(read, below):
    with pytest.raises(ValueError, match="row 5"):
        read(f"t,x,y / 1,2,3 / 2,3,4 /  / {below}")


def with_xlsxwriter(rows):
    with xlsxwriter.Workbook(out := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        for i, row in enumerate(rows):
            for j, cell in enumerate(row):
                if isinstance(cell, tuple):
                    sheet.write_formula(i, j, cell[0], None, cell[1])
                else:
                    sheet.write(i, j, cell)
    return out.getvalue()


def with_openpyxl(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(out := io.BytesIO())
    return out.getvalue()


@pytest.mark.parametrize("write", [with_openpyxl, with_xlsxwriter])
@pytest.mark.parametrize("first", [5, "=A2*2"])
def test_formulas_that_were_never_calculated(read, write, first):
    content = write([["x", "y"], [0, first], [0, "=A3*2"], [0, "=A4*2"]])
    with pytest.warns(FitWarning, match="column 'y'.*never calculated.*recalculate"):
        frame = read(content)
    assert listed(frame) == {"x": [0, 0, 0], "y": [5 if first == 5 else None, None, None]}
    assert listed(read(content, columns=["x"])) == {"x": [0, 0, 0]}


def test_results_of_zero_are_kept(read):
    assert listed(read(with_xlsxwriter([["y"], [("=0", 0)], [("=2", 2)]]))) == {"y": [0, 2]}
    source, out = zipfile.ZipFile(io.BytesIO(with_xlsxwriter([["y"], ["=0"]]))), io.BytesIO()
    with zipfile.ZipFile(out, "w") as calculated:
        for name in source.namelist():
            calculated.writestr(name, source.read(name).replace(b'fullCalcOnLoad="1"', b""))
    assert listed(read(out.getvalue())) == {"y": [0]}


def test_parquet_keeps_digits_and_order(read):
    ids = [2**53, 2**53 + 1, None, 2**62 + 1]
    times = pd.Timestamp("2024-01-02").as_unit("ns") + pd.to_timedelta([0, 1, 2, 3], "ns")
    levels = ["poor", "fair", "NA", "good"]
    health = pd.Categorical(["good", "poor", None, "NA"], levels, ordered=True)
    content = parquet(
        id=ids,
        key=pa.array([i and Decimal(i) for i in ids], pa.decimal128(20)),
        t=pa.array(times),
        zoned=pa.array(times.tz_localize("Asia/Tokyo")),
        h=pa.array(health),
    )
    frame = read(content)
    assert frame["id"].dtype == "Int64" and listed(frame)["id"] == listed(frame)["key"] == ids
    assert frame["t"].tolist() == frame["zoned"].tolist() == list(times)
    text = read(content, text=["id", "t", "h"])
    assert listed(text)["id"] == [i and str(i) for i in ids] and text["t"].nunique() == 4
    for table in (frame, text):
        pd.testing.assert_series_equal(table["h"], pd.Series(health, name="h"))
    assert list(read(content, missing="NA")["h"].cat.categories) == ["poor", "fair", "good"]


def test_ordered_numerals_are_numbers_only_if_they_ascend(read):
    up, down = (pd.Categorical(["2", "10"], s, ordered=True) for s in (["2", "10"], ["10", "2"]))
    frame = read(parquet(up=pa.array(up), down=pa.array(down)))
    assert frame["up"].tolist() == [2, 10] and list(frame["down"].cat.categories) == ["10", "2"]


@pytest.mark.parametrize("large", [2**53 + 1, 2**62 + 1])
@pytest.mark.parametrize("gap", ["", "-9"])
def test_text_keeps_digits(read, large, gap):
    stamps = [f"2024-01-02 10:00:00.00000000{i}" for i in range(3)]
    rows = map(",".join, zip([str(large), gap, str(large + 1)], stamps, strict=True))
    assert listed(read("\n".join(["id,t", *rows]), missing=-9)) == {
        "id": [large, None, large + 1],
        "t": list(map(pd.Timestamp, stamps)),
    }


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("x / 1.2M / 850K / 1.05B / 4.1M", [1_200_000, 850_000, 1_050_000_000, 4_100_000]),
        ("x / 950 / 990 / - / 1.5k", [950, 990, None, 1500]),
        ("x / 1,2M / 850K", [1_200_000, 850_000]),
        ("x;y / 1,2M;1 / 1,2345K;2", [1_200_000, 1234.5]),
        ("x / $2.5T / $1.5B / -$3M", [25 * 10**11, 15 * 10**8, -3 * 10**6]),
        ("Volume / 1M / 3M", [10**6, 3 * 10**6]),
        ("x / 1M / 3M / 6M / 12M", ["1M", "3M", "6M", "12M"]),
        ("x / 2B / 101B", ["2B", "101B"]),
        ("x / 5K / 10K", ["5K", "10K"]),
        ("x / 1.5M / 1Y / 2Y", ["1.5M", "1Y", "2Y"]),
        ("x / 1.5m / 2.5m", ["1.5m", "2.5m"]),
    ],
)
def test_volumes(read, content, expected):
    assert next(iter(listed(read(content)).values())) == expected


def test_volumes_with_a_stray_word_are_said(read):
    with pytest.warns(FitWarning, match="kept as text.*row 4.*--missing halt"):
        assert listed(read("x / 1.2M / 850K / halt"))["x"] == ["1.2M", "850K", "halt"]


def test_labels_like_volumes_come_back(tmp_path):
    frame = pd.DataFrame({"plan": ["401K", "1.5B"], "x": np.arange(2)})
    write_table(frame, tmp_path / "out.csv")
    assert listed(read_table(tmp_path / "out.csv")) == listed(frame)


def test_two_digit_years(read):
    years = read("t / 31-Jan-98 / 31-Jan-03")["t"].dt.year
    assert years.tolist() == [1998, 2003]
    with pytest.raises(ValueError, match="century"):
        read(" / ".join(["t", *(f"31-Jan-{year}" for year in range(48, 52))]))
