"""A price download and a panel give the same table in every form that they are saved in."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

from jaxhmm.data.files import date_columns, read_table


def make_table(name):
    rng = np.random.default_rng(0)
    dates = pd.bdate_range("2023-12-20", periods=30).as_unit("us")
    # Workbooks store 16 digits at most.
    close = (990 * np.exp(rng.normal(0, 0.02, 30).cumsum())).round(9)
    close[4] = np.nan
    table = pd.DataFrame(
        {"Date": dates[::-1], "Adj Close": close, "Volume": rng.integers(500, 900_000, 30)}
    )
    if name == "panel":
        firms = [table.assign(Firm=firm) for firm in ("007", "7", "NA", "Müller, Söhne")]
        table = pd.concat(firms, ignore_index=True)[["Firm", *table.columns]]
    return table


def as_text(table, sep=",", marks=".", date="%Y-%m-%d", na="", header=str, **dialect):
    """`marks` is the decimal mark, then any thousands separator."""

    def spell(value):
        if isinstance(value, str):
            return value
        if isinstance(value, pd.Timestamp):
            return value.strftime(date)
        digits = f"{value:,}".translate({ord("."): marks[0], ord(","): marks[1:]})
        return na if np.isnan(value) else digits

    out = io.StringIO()
    writer = csv.writer(out, delimiter=sep, **dialect)
    writer.writerow(map(header, table.columns))
    writer.writerows(map(spell, row) for row in table.itertuples(index=False))
    return out.getvalue()


def assert_reads_as(path, table):
    text = ["Firm"] if "Firm" in table else []
    read = read_table(path, columns=table.columns, text=text)
    pd.testing.assert_frame_equal(read, table, check_exact=True)
    assert [name.lower() for name in date_columns(path)] == ["date"]


@pytest.fixture(params=["prices", "panel"])
def table(request):
    return make_table(request.param)


DATES = ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%Y/%m/%d", "%Y%m%d", "%d-%b-%y", "%a, %B %d, %Y"]
SPELLINGS = [
    {},
    {"sep": "\t"},
    {"sep": "|"},
    {"marks": ".,"},
    {"marks": ","},
    *({"sep": ";", "marks": marks} for marks in (".", ",", ",.", ",\u00a0", ",\u202f", ".'")),
    *({"date": date} for date in [*DATES, "%m/%d/%Y %I:%M %p", "%Y-%m-%dT%H:%M:%SZ"]),
    *({"na": na} for na in ("NA", "#N/A", "null", "NaN", ".", "-")),
    {"header": lambda name: f" {name.upper()}\u00a0"},
    {"quoting": csv.QUOTE_ALL},
    {"lineterminator": "\r"},
]


@pytest.mark.parametrize("spelling", SPELLINGS, ids=lambda spelling: ",".join(spelling))
def test_spellings(tmp_path, table, spelling):
    path = tmp_path / "data.csv"
    path.write_bytes(as_text(table, **spelling).encode())
    assert_reads_as(path, table)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp1250"]
)
def test_encodings(tmp_path, table, encoding):
    path = tmp_path / "data.txt"
    path.write_bytes(as_text(table, sep="\t", marks=",\u00a0").encode(encoding))
    assert_reads_as(path, table)


@pytest.mark.parametrize(
    "layout",
    [
        lambda lines: ["Prices, daily", "", "Exported;2024-02-01", *lines],
        lambda lines: ["sep=;", *lines],
        lambda lines: ["# Source: exchange", *lines, "", "Downloaded on 1 February"],
        lambda lines: ["", *lines[:3], "", "  ", ";;", *lines[3:], ";;", ""],
        lambda lines: [f";{line};" for line in lines],
        lambda lines: [line.replace(";", " ; ") for line in lines],
    ],
)
def test_layouts(tmp_path, table, layout):
    path = tmp_path / "data.csv"
    path.write_bytes("\n".join(layout(as_text(table, ";", ",").splitlines())).encode())
    assert_reads_as(path, table)


def test_workbook(tmp_path, table):
    path = tmp_path / "data.xlsx"
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame({"Notes": ["From the exchange"]}).to_excel(book, sheet_name="About")
        table.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
        book.sheets["Data"]["A1"] = "Daily prices"
    assert_reads_as(path, table)


@pytest.mark.parametrize(
    "store",
    [
        lambda table: table,
        lambda table: table.set_index("Date"),
        lambda table: table.assign(Date=table["Date"].dt.date),
        lambda table: table.assign(Date=table["Date"].dt.tz_localize("UTC")),
        lambda table: table.astype(str),
        lambda table: table.astype("category"),
    ],
)
def test_parquet(tmp_path, table, store):
    store(table).to_parquet(tmp_path / "data.parquet")
    assert_reads_as(tmp_path / "data.parquet", table)


def test_yfinance_header(tmp_path):
    table, path = make_table("prices"), tmp_path / "data.csv"
    wide = table.set_index("Date")
    wide.columns = pd.MultiIndex.from_product([wide.columns, ["SPY"]], names=["Price", "Ticker"])
    wide.to_csv(path)
    assert_reads_as(path, table)
    path.write_text("Price,Close,Close\nTicker,A,B\nDate,,\n2024-01-02,1.5,2.5\n")
    assert list(read_table(path)) == ["Date", "Close A", "Close B"]
