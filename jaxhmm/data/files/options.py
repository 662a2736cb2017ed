"""The reader's options and size limits, and how messages refer to them."""

from dataclasses import dataclass

MAX_BYTES = 250_000_000
MAX_UNPACKED_BYTES = 100_000_000
MAX_CELLS = 20_000_000
# The delimiter, the header and the sheet are recognised from this many rows.
SAMPLE_ROWS = 200


@dataclass(frozen=True)
class Options:
    """The arguments of `read_table`. `names` holds every column name that the caller gave."""

    names: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    date_order: str | None = None
    header_row: int | None = None

    def __post_init__(self) -> None:
        row, delimiter = self.header_row, self.delimiter
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}")
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise ValueError(f"the date order must be dmy, mdy or ymd, not {self.date_order!r}")
        if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
            raise ValueError(f"the delimiter must be one character or 'tab', not {delimiter!r}")
        if row is not None and (not isinstance(row, int) or row < 0):
            raise ValueError(f"the header row is counted from 1 (0 for no header), not {row!r}")


def option(name: str, value: str | int) -> str:
    """Show how to pass an option, both in Python and on the command line, for a message."""
    typed = value if str(value).isalnum() else repr(value)
    return f"{name}={value!r} (--{name.replace('_', '-')} {typed})"


def quote(cell: object) -> str:
    """Show a cell briefly and on one line."""
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def check_size(size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise ValueError(
            f"too large, with {size:,} {unit} where the limit is {limit:,}; "
            "save only the rows and columns you need"
        )
