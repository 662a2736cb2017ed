"""A damaged file gives a result or one line that names the cause, and never anything else.

`JAXHMM_FUZZ_SEEDS=5000` tries that many mutations of each file, and fewer of the slow ones.
"""

import faulthandler
import gzip
import io
import json
import os
import random
import re
import traceback
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import xlsxwriter

import jaxhmm
from jaxhmm.data.files import date_columns

pytestmark = pytest.mark.filterwarnings("ignore::jaxhmm._warnings.FitWarning")
SEEDS = range(int(os.environ.get("JAXHMM_FUZZ_SEEDS", 80)))
SAVED = Path(__file__).parents[1] / "saved"
FRAME = pd.DataFrame(
    {
        "date": pd.date_range("2024-03-25 09:30", periods=8, unit="ns"),
        "y": [0.5, -1.25, None, 3, 1e-3, 2, 7.5, 1234.5],
        "id": range(8),
        "h": pd.Categorical(["good", "poor"] * 4, ["poor", "good"], ordered=True),
        "town": ["Rome", "Köln", "a, b", "NA"] * 2,
    }
)
TEXTS = {
    "csv": FRAME.to_csv(index=False),
    "european": "Title\r\n\r\nDate;y;Vol.\r\n31.01.24;1.234,5;1,2M\r\n"
    "01.02.24;(2,5);850K\r\nTotal;3;",
    "zones": "date\ty\n2024-10-27T02:30:00.123456789+02:00\t5%\n2024-10-27T02:00:00+01:00\t6%\n",
    "write.csv": '"","y","h"\n"1",1,"good"\n"2",NA,NA\n"3",2.5,"NA"\n',
    "write.table": '"y" "h"\n"1" 1 "very good"\n"2" NA NA\n"3" 2.5 "poor"\n',
    "spaces": "Two days\n\n  t    y\n  1  0.5\n  2 -0.7\n",
    "factors": "Missing is -99.99, or -999.\n\n,y,RF\n192607, 2.96, 0.22\n192608,-99.99, 0.25\n\n"
    " Annual Factors\n,y,RF\n 1927, 29.47, 3.12\n\nCopyright 2024 A Library\n",
    "yfinance": "Price,y,Close\nTicker,A,A\nDate,,\n2024-01-02,1.5,2.5\n2024-01-03,1.5,2.5\n",
    "long": '"date","y"\n' + "".join(f"2024-01-02 {i % 24}:00,{i}.5\n" for i in range(5000)),
}
PIECES = [
    *(bytes([byte]) for byte in b"\0\xff\x7f\x80\n\r\t \"',;|.-+:%0919eMTZ<>/"),
    *(b"\n\n", b"NA", b"1e999", b"9" * 25, b"0001", b"9999", b"\xff" * 4, b"\0" * 4, b"=A1"),
    *(text.encode() for text in "²٣é\u2028\u2212"),
]
VALUES = [None, True, -1, 0, 2, 10**30, 0.5, "", "x", "arrays/0.npy", [], [[]], {}, {"type": "x"}]
OPTIONS = [
    *({}, {}, {"columns": ["y"]}, {"text": ["y"]}, {"missing": ["", "NA", 1]}, {"header_row": 0}),
    *({"header_row": 3}, {"delimiter": " "}, {"decimal": ","}, {"encoding": "cp1250"}),
]


@pytest.fixture(autouse=True)
def uncaptured(capfd):
    """So that the traceback of a hang is seen."""
    with capfd.disabled():
        yield


def zipped(members):
    with zipfile.ZipFile(out := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return out.getvalue()


def unzipped(data):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def valid(form, path):
    coded = FRAME.assign(h=FRAME["h"].cat.codes.astype(float))
    labels = {"variable_value_labels": {"h": {0: "poor", 1: "good"}}}
    match form:
        case "utf-16":
            return TEXTS["csv"].encode("utf-16")
        case "gzip":
            return gzip.compress(TEXTS["csv"].encode(), mtime=0)
        case "zip":
            return zipped({"a.csv": TEXTS["csv"], "__MACOSX/._a.csv": "x"})
        case "parquet":
            zoned = FRAME.assign(zoned=FRAME["date"].dt.tz_localize("Europe/Rome"))
            return zoned.to_parquet(compression=None)
        case "xlsx" | "xlsx parts":
            with xlsxwriter.Workbook(path, {"default_date_format": "yyyy-mm-dd"}) as book:
                book.set_properties({"created": FRAME["date"][0]})
                sheet = book.add_worksheet()
                sheet.write_row(0, 0, ["date", "y", "h", "twice"])
                for i, day in enumerate(FRAME["date"], 1):
                    sheet.write_row(i, 0, [day, i / 4, "good", f"=2*B{i + 1}"])
            return zipped(unzipped(path.read_bytes()))
        case "old dta":
            FRAME.to_stata(path, version=114, time_stamp=FRAME["date"][0])
        case "dta":
            FRAME.to_stata(path, version=118, time_stamp=FRAME["date"][0], convert_strl=["town"])
        case "sav" | "zsav":
            packing = {"compress" if form == "zsav" else "row_compress": True}
            pyreadstat.write_sav(coded, str(path), missing_ranges={"y": [2]}, **labels, **packing)
        case _:
            return TEXTS[form].encode()
    return path.read_bytes()


def mutated(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 5])):
        at, size, piece = rng.randrange(len(data) + 1), rng.randint(1, 12), rng.choice(PIECES)
        match rng.randrange(12):
            case 0:
                del data[at:]
            case 1:
                del data[at : at + size]
            case 2:
                data[at:at] = data[at : at + 4 * size]
            case 3 | 4:
                data[at:at] = piece
            case 5 | 6 | 7:
                data[at : at + 1] = rng.randbytes(1)
            case _:
                data[at : at + len(piece)] = piece
    return bytes(data)


def with_a_part_mutated(data, rng, names):
    """The archive is sound, so the damage gets past its checksums."""
    members = unzipped(data)
    name = rng.choice([name for name in members if re.search(names, name)])
    return zipped(members | {name: mutated(members[name], rng)})


def with_a_value_changed(data, rng):
    def places(node):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield node, key
            if isinstance(node[key], dict | list):
                yield from places(node[key])

    members = unzipped(data)
    every = list(places(manifest := json.loads(members["manifest.json"])))
    (node, key), (other, its) = rng.choice(every), rng.choice(every)
    if rng.random() < 0.2:
        del node[key]
    else:
        node[key] = rng.choice([rng.choice(VALUES), json.loads(json.dumps(other[its]))])
    return zipped(members | {"manifest.json": json.dumps(manifest)})


def fault(call, path, **options):
    """What is wrong with how `call` ends, if anything."""
    faulthandler.dump_traceback_later(60, exit=True, file=2)  # A hang ends the process.
    try:
        call(path, **options)
    except Exception as error:
        # The reader raises each message anew, with the path before it.
        first = (
            error.__context__ if f"{path}: {error.__context__}".startswith(str(error)) else error
        )
        place = traceback.extract_tb(first.__traceback__)[-1]
        # A message of a library's, or of Python's, does not name the cause in the user's terms.
        ours = place.filename.startswith(jaxhmm.__path__[0]) and place.line.startswith("raise")
        named = str(error).startswith(f"{path}: ") and "\n" not in str(error)
        if not (type(error) is ValueError and ours and named):
            return f"{place.filename}:{place.lineno}", repr(error)
    finally:
        faulthandler.cancel_dump_traceback_later()
    return None


BINARY = ["utf-16", "gzip", "zip", "parquet", "xlsx", "xlsx parts", "old dta", "dta", "sav", "zsav"]
SLOW = ["long", "old dta", "dta", "sav", "zsav"]


@pytest.mark.parametrize("form", [*TEXTS, *BINARY])
def test_tables(tmp_path, form):
    path, faults = tmp_path / "table", {}
    path.write_bytes(data := valid(form, path))
    assert "y" in jaxhmm.read_table(path)
    for seed in SEEDS[: len(SEEDS) // 16 if form in SLOW else None]:
        rng = random.Random(f"{form} {seed}")
        in_parts = form == "xlsx parts"
        path.write_bytes(with_a_part_mutated(data, rng, "") if in_parts else mutated(data, rng))
        call = date_columns if seed % 5 == 4 else jaxhmm.read_table
        if found := fault(call, path, **rng.choice(OPTIONS)):
            faults.setdefault(found[0], (seed, found[1]))
    assert not faults, "\n".join(map(str, faults.items()))


@pytest.mark.parametrize(
    "mutate",
    [mutated, lambda *a: with_a_part_mutated(*a, "json|[0-2].npy"), with_a_value_changed],
    ids=["bytes", "parts", "manifest"],
)
def test_saved_models(tmp_path, mutate):
    path, faults = tmp_path / "model.jaxhmm", {}
    files = sorted(SAVED.glob("version_*/*.jaxhmm"))
    for seed in SEEDS:
        rng = random.Random(seed)
        path.write_bytes(mutate(rng.choice(files).read_bytes(), rng))
        if found := fault(jaxhmm.load, path):
            faults.setdefault(found[0], (seed, found[1]))
    assert files and not faults, "\n".join(map(str, faults.items()))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda parts: zipped(parts)[:-30], "not a complete zip archive"),
        (lambda parts: zipped(parts | {"manifest.json": "{"}), "manifest.json is"),
        (lambda parts: zipped(parts | {"arrays/0.npy": "x"}), "arrays is unreadable"),
        (lambda parts: zipped({"manifest.json": parts["manifest.json"]}), "do not make a model"),
    ],
)
def test_the_damaged_part_of_a_model_is_named(tmp_path, change, cause):
    path = tmp_path / "model.jaxhmm"
    path.write_bytes(change(unzipped((SAVED / "version_1/full.jaxhmm").read_bytes())))
    with pytest.raises(ValueError, match=cause):
        jaxhmm.load(path)


def test_wrong_lengths_are_refused_before_memory_is_taken(tmp_path):
    path = tmp_path / "fit.jaxhmm"
    parts = unzipped((SAVED / "version_2/fit.jaxhmm").read_bytes())
    name = re.search(r'"lengths": [^}]*"(arrays/\d+.npy)"', parts["manifest.json"].decode())[1]
    np.save(out := io.BytesIO(), np.load(io.BytesIO(parts[name])) * 1000)
    path.write_bytes(zipped(parts | {name: out.getvalue()}))
    with pytest.raises(ValueError, match="lengths of its series"):
        jaxhmm.load(path)


@pytest.mark.parametrize(("form", "seed"), [("parquet", 118), ("xlsx", 447), ("xlsx parts", 156)])
def test_rare_damage(tmp_path, form, seed):
    path, rng = tmp_path / "table", random.Random(f"{form} {seed}")
    data = valid(form, path)
    path.write_bytes(with_a_part_mutated(data, rng, "") if "parts" in form else mutated(data, rng))
    assert not fault(jaxhmm.read_table, path)
