"""The reader's options, and its messages for files that are ambiguous, wrong or too large."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxhmm.data.files import date_columns, read_table


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def days(*texts):
    return [pd.Timestamp(text) for text in texts]


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("x\n1,5\n2\n", {}, [1.5, 2]),
        ("x,y\n1,5\n2,3\n", {}, [1, 2]),
        ("x\n1.234\n2.345\n", {}, [1.234, 2.345]),
        ("x;y\n1.234;0,5\n", {}, [1234]),
        ('x\n1\n""\n2\n', {}, [1, np.nan, 2]),
        ("x\n1\n\n2\n", {"missing": ""}, [1, np.nan, 2]),
        ("x\n(1.5)\n2.5-\n\u22123\n1E-3\n-inf\n", {}, [-1.5, -2.5, -3, 0.001, -np.inf]),
        ('x\n"$1,234.50"\n-$2\n"12,34,567"\n', {}, [1234.5, -2, 1234567]),
        ("x\n1.1%\n-0.7 %\n", {}, [0.011, -0.007]),
        ("x\n1\n-999.0\ngap\n", {"missing": [-999, "gap"]}, [1, np.nan, np.nan]),
        ("x,y\n1,2\n3,oops\n5,6\n", {}, [1, 3, 5]),
        ("X,x\n1,2\n", {}, [2]),
        ("Report\n\nx\n1\n2\n", {}, [1, 2]),
        ('Report\n""\nx\n1\n2\n', {}, [1, 2]),
        ("t,x\n,-\n1,2\n", {}, [2]),
        ("Ticker,SPY\nFrom,2024-01-02\nt,x\n2024-01-02,1\n2024-01-03,2\n", {}, [1, 2]),
        ("t,x\n2024-01-02,1\n2024-01-03,2\nTotal,3\n", {}, [1, 2]),
        ('"t" , "x" \n"a, b" , "1"\n', {}, [1]),
        ("t  x\n1   2\n", {"delimiter": " "}, [2]),
        ("x,y\n1,Шилд\n".encode("cp1251"), {}, [1]),
        ("x\n2024-01-02 09:30-05:00\n", {}, days("2024-01-02 09:30")),
        ("x\n1/13/99 12:05 AM\n1/13/00 1:05 PM\n", {}, days("1999-01-13 0:05", "2000-01-13 13:05")),
        ("x\n2024Q2\n2024-07\nAug 2024\n", {}, days("2024-04-01", "2024-07-01", "2024-08-01")),
    ],
)
def test_values(save, content, options, expected):
    read = read_table(save(content), columns=["x"], **options)["x"]
    pd.testing.assert_series_equal(
        read, pd.Series(expected, name="x", dtype=read.dtype), rtol=0, atol=0
    )


@pytest.mark.parametrize(
    ("content", "message", "options", "first"),
    [
        ("x\n01/02/2024\n", "--date-order dmy", {"date_order": "mdy"}, pd.Timestamp("2024-01-02")),
        ("x\n24/1/13\n24/1/14\n", "order ymd", {"date_order": "dmy"}, pd.Timestamp("2013-01-24")),
        ("x;y\n1.234;1\n", "could be 1.234 or 1234.*--decimal", {"decimal": ","}, 1234),
        ('x,y\n"1,234",1\n', "--decimal", {"decimal": "."}, 1234),
        ("x\nШилд\n".encode("cp1251"), "--encoding", {"encoding": "cp1251"}, "Шилд"),
        ("x\nPlzeň\n".encode("cp1250"), "--encoding", {"encoding": "cp1250"}, "Plzeň"),
        ("x\n東京\n".encode("cp932"), "--encoding", {"encoding": "cp932"}, "東京"),
        ("1.5,2\n3.5,4\n", "--header-row 1", {"header_row": 0}, 1.5),
        ("firm,2024\nA,1\nB,2\n", "--header-row 1", {"header_row": 1}, "A"),
        ("Report\nx\n1\n2\n", "--header-row 2", {"header_row": 2}, 1),
    ],
)
def test_message_names_the_option_that_settles_it(save, content, message, options, first):
    with pytest.raises(ValueError, match=message):
        read_table(save(content))
    assert read_table(save(content), **options).iloc[0, 0] == first


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("Close\n1\n", {"columns": ["clsoe"]}, "no column 'clsoe'; did you mean 'Close'"),
        ("a,b\n1,2\n", {"text": ["unit"]}, "the columns are 'a', 'b'"),
        ("ab,AB\n1,2\n", {"columns": ["Ab"]}, "matches 2 columns"),
        ("a,a\n1,2\n", {}, "matches 2 columns"),
        ("Title\n\nt,x\n1,2\n2,oops\n3,4\n", {}, "row 5, column 'x': 'oops' is not a number"),
        ("t;x\n1;1,5\n2;2.5\n3;3,5\n", {}, "row 3.*'2.5' does not fit the decimal mark"),
        ("x\n1%\n2\n", {}, "row 3.*lacks the %"),
        ("x\n$1\n€2\n", {}, "use one unit"),
        ("x\n2024-02-30\n", {}, "not a valid date"),
        ("x\n13/01/2024\n01/14/2024\n", {}, "row 3.*not a valid date in the order dmy"),
        ("x\n31/12/49\n31/01/50\n", {}, "century"),
        ("x\n2024-01-02 10:00Z\n2024-01-03 10:00\n", {}, "row 3.*time zone"),
        ("Date,x\n3 janv. 2024,1\n", {}, "is not a date"),
        ("t,x\n1,999.5\n2,1,000.5\n3,5\n", {}, "row 3 has 3 field"),
        ("t,x,y\n1,2,3\n2,3\n3,4,5\n", {}, "row 3 has 2 field"),
        ('t,x\n1,2\n2,"3\n3,4\n', {}, "row 3 has an unmatched quote"),
        ("unit,x\na,1\nb,2\nTotal,3\n", {}, "row 4.*totals"),
        ("", {}, "empty"),
        ("t,x\n", {}, "no rows of data"),
        (bytes(range(256)), {}, "not a CSV"),
        (b"PK\x03\x04 cut short", {}, "not an xlsx workbook"),
        (b"PAR1\x15\x00 cut short", {}, "damaged"),
        ("x\n1\n", {"encoding": "klingon"}, "unknown encoding"),
        ("x\n1\n", {"decimal": ";"}, "decimal must be"),
        ("x\n1\n", {"date_order": "dym"}, "dmy, mdy or ymd"),
        ("x\n1\n", {"delimiter": "::"}, "one character"),
        ("x\n1\n", {"header_row": 9}, "header row"),
    ],
)
def test_mistakes_get_one_line(save, content, options, message):
    with pytest.raises(ValueError, match=message) as error:
        read_table(save(content), **options)
    assert "\n" not in str(error.value)


def test_paths(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.csv: no such file"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(ValueError, match="cannot be read"):
        read_table(tmp_path)


def test_column_name_reveals_the_code_page(save):
    path = save("Город;Цена\nШилд;1,5\n".encode("cp1251"))
    assert read_table(path, columns=["город", "цена"]).values.tolist() == [["Шилд", 1.5]]


def test_empty_row_among_bare_numbers_warns(save):
    with pytest.warns(UserWarning, match="row 3.*--missing"):
        assert read_table(save("x\n1\n\n2\n"))["x"].tolist() == [1, 2]


def test_labels_that_differ_in_case_warn(save):
    with pytest.warns(UserWarning, match="both 'Acme' and 'ACME'"):
        assert read_table(save("unit,x\nAcme,1\nACME,2\n"))["unit"].nunique() == 2


def test_date_columns_need_no_date_order(save):
    path = save("when,timestamp,x\n01/02/2024,1706745600,20240201\n")
    assert date_columns(path) == ["when", "timestamp"]


def test_sheets_and_formulas(tmp_path):
    path, book = tmp_path / "book.xlsx", openpyxl.Workbook()
    for title, last in (("Old", 3), ("New", "=A2+A3")):
        sheet = book.create_sheet(title)
        for value in ("x", 1, 2, last):
            sheet.append([value])
    book.save(path)
    with pytest.raises(ValueError, match=r"'Old', 'New'.*--sheet Old"):
        read_table(path)
    assert read_table(path, sheet="old").equals(read_table(path, sheet=2))
    with pytest.warns(UserWarning, match="never calculated, from row 4"):
        assert read_table(path, sheet="New")["x"].isna().tolist() == [False, False, True]

    calculated = tmp_path / "calculated.xlsx"
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(calculated, "w") as target:
        for name in source.namelist():
            part = source.read(name).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
            target.writestr(name, part.replace(b"<v></v>", b"<v>3</v>"))
    assert read_table(calculated, sheet="New")["x"].tolist() == [1, 2, 3]


def test_size_limits(tmp_path, monkeypatch):
    frame = pd.DataFrame({"x": range(100), "y": 1})
    frame.to_csv(tmp_path / "a.csv")
    frame.to_excel(tmp_path / "a.xlsx")
    frame.to_parquet(tmp_path / "a.parquet")
    for limit, name in (
        ("reader.MAX_BYTES", "a.csv"),
        ("delimited.MAX_CELLS", "a.csv"),
        ("workbook.MAX_UNPACKED_BYTES", "a.xlsx"),
        ("workbook.MAX_CELLS", "a.xlsx"),
        ("parquet.MAX_CELLS", "a.parquet"),
    ):
        with monkeypatch.context() as patch, pytest.raises(ValueError, match="limit is 150"):
            patch.setattr(f"jaxhmm.data.files.{limit}", 150)
            read_table(tmp_path / name)
