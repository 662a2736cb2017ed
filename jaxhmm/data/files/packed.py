"""Extract the one table inside a gzip file or a zip archive."""

import gzip
import io
import zipfile
import zlib
from pathlib import PurePosixPath

from .names import listing
from .options import MAX_BYTES, check_size

GZIP, ZIP = b"\x1f\x8b", b"PK\x03\x04"
# If an archive has a file of the first group, files of the second are taken for documentation.
_SUFFIXES = (
    {".csv", ".tsv", ".xlsx", ".parquet", ".dta", ".sav", ".zsav"},
    {".txt", ".dat", ".data", ".tab", ""},
)
_DAMAGED = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, OverflowError)


def unpacked(data: bytes) -> bytes:
    """Decompress `data` if it is a gzip file or a zip archive, but not an xlsx workbook."""
    if data.startswith(GZIP):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
        except _DAMAGED:
            raise ValueError("the gzip file is damaged or incomplete") from None
    elif data.startswith(ZIP):
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                if "[Content_Types].xml" in archive.namelist():
                    return data
                with archive.open(_only_table(archive)) as member:
                    data = member.read(MAX_BYTES + 1)
        except (*_DAMAGED, UnicodeError):
            raise ValueError("damaged, or not an xlsx workbook or a zip archive") from None
    check_size(len(data), MAX_BYTES, "bytes or more unpacked")
    return data


def _only_table(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    if "mimetype" in archive.namelist():
        raise ValueError("the file is an OpenDocument file; save it as xlsx or CSV")
    paths = {
        member: path
        for member in archive.infolist()
        if "__MACOSX" not in (path := PurePosixPath(member.filename)).parts
        and not (member.filename.endswith("/") or path.name.startswith("."))
        and path.stem.lower() not in ("readme", "license", "licence")
    }
    groups = ([m for m in paths if paths[m].suffix.lower() in group] for group in _SUFFIXES)
    tables = next(filter(None, groups), [])
    if not tables:
        raise ValueError("the zip archive holds no table, such as a file that ends in .csv")
    if len(tables) > 1:
        raise ValueError(
            f"the zip archive holds {len(tables)} tables, "
            f"{listing([table.filename for table in tables])}; unpack it and choose one"
        )
    (table,) = tables
    if table.flag_bits & 1:
        raise ValueError("the zip archive has a password; unpack it first")
    # With other compression methods, zipfile cannot stop decompressing at a given size.
    if table.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("the zip archive is packed by an unusual method; unpack it first")
    if table.header_offset < 0:
        raise zipfile.BadZipFile
    check_size(table.file_size, MAX_BYTES, "bytes unpacked")
    return table
