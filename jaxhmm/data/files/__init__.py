"""Read tables as people save them, and write CSV that is safe to open in a spreadsheet."""

from .reader import date_columns, read_table
from .writer import write_table

__all__ = ["date_columns", "read_table", "write_table"]
