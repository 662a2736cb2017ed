"""`Data`, and the ways into it from arrays, frames and files."""

from jaxhmm.data._data import Data
from jaxhmm.data._sp500 import log_returns, sp500_closes, sp500_returns
from jaxhmm.data.files.reader import read_table
from jaxhmm.data.files.writer import write_table

# isort: split
# For the other folders. Users have only what `__all__` lists.
from jaxhmm.data._blocks import Block as Block
from jaxhmm.data._blocks import from_rows as from_rows
from jaxhmm.data._collection import as_panel as as_panel
from jaxhmm.data._collection import with_units as with_units
from jaxhmm.data._data import as_data as as_data
from jaxhmm.data._data import blocks_of as blocks_of
from jaxhmm.data._data import by_occasion as by_occasion
from jaxhmm.data._data import by_unit as by_unit
from jaxhmm.data._data import decoded_column as decoded_column
from jaxhmm.data._data import is_panel as is_panel
from jaxhmm.data._data import labels_of as labels_of
from jaxhmm.data._data import longest as longest
from jaxhmm.data._data import passed_checks as passed_checks
from jaxhmm.data._data import place_in as place_in
from jaxhmm.data._data import schema_of as schema_of
from jaxhmm.data._data import series_of as series_of
from jaxhmm.data._data import slices_of as slices_of
from jaxhmm.data._data import units_of as units_of
from jaxhmm.data._data import with_blocks as with_blocks
from jaxhmm.data._schema import Column as Column
from jaxhmm.data._schema import Schema as Schema
from jaxhmm.data._schema import default_names as default_names
from jaxhmm.data._tile import Tile as Tile
from jaxhmm.data.files.atomic import write_atomically as write_atomically
from jaxhmm.data.files.reader import date_columns as date_columns
from jaxhmm.data.files.writer import as_csv as as_csv

__all__ = ["Data", "log_returns", "read_table", "sp500_closes", "sp500_returns", "write_table"]
