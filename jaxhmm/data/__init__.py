"""The `Data` class, and the functions that build it from arrays, data frames and files."""

from jaxhmm.data._data import Data
from jaxhmm.data._returns import log_returns
from jaxhmm.data._sp500 import sp500_closes, sp500_returns
from jaxhmm.data.files.reader import read_table
from jaxhmm.data.files.writer import write_table

# isort: split
# The names below are for jaxhmm's other folders. Only those in `__all__` are public.
from jaxhmm.data._adapting import with_elapsed as with_elapsed
from jaxhmm.data._adapting import with_state_labels as with_state_labels
from jaxhmm.data._blocks import Block as Block
from jaxhmm.data._blocks import from_rows as from_rows
from jaxhmm.data._calendar import AS_ROWS as AS_ROWS
from jaxhmm.data._calendar import SPARSE as SPARSE
from jaxhmm.data._collection import as_panel as as_panel
from jaxhmm.data._collection import with_units as with_units
from jaxhmm.data._data import as_data as as_data
from jaxhmm.data._data import blocks_of as blocks_of
from jaxhmm.data._data import by_occasion as by_occasion
from jaxhmm.data._data import by_unit as by_unit
from jaxhmm.data._data import chunks_of as chunks_of
from jaxhmm.data._data import data_from_rows as data_from_rows
from jaxhmm.data._data import decoded_column as decoded_column
from jaxhmm.data._data import describe_row as describe_row
from jaxhmm.data._data import is_panel as is_panel
from jaxhmm.data._data import labels_of as labels_of
from jaxhmm.data._data import longest as longest
from jaxhmm.data._data import notes_of as notes_of
from jaxhmm.data._data import passed_checks as passed_checks
from jaxhmm.data._data import rows_of as rows_of
from jaxhmm.data._data import schema_of as schema_of
from jaxhmm.data._data import select_units as select_units
from jaxhmm.data._data import unit_as_series as unit_as_series
from jaxhmm.data._data import with_blocks as with_blocks
from jaxhmm.data._foreign import as_pandas as as_pandas
from jaxhmm.data._joining import link_units as link_units
from jaxhmm.data._joining import match_units as match_units
from jaxhmm.data._joining import prepend_earlier_rows as prepend_earlier_rows
from jaxhmm.data._known import widen_state_mask as widen_state_mask
from jaxhmm.data._labels import align_to_labels as align_to_labels
from jaxhmm.data._labels import is_default_index as is_default_index
from jaxhmm.data._labels import natural_key as natural_key
from jaxhmm.data._schema import ELAPSED as ELAPSED
from jaxhmm.data._schema import Column as Column
from jaxhmm.data._schema import Schema as Schema
from jaxhmm.data._schema import default_names as default_names
from jaxhmm.data._tile import Tile as Tile
from jaxhmm.data._times import names_a_time as names_a_time
from jaxhmm.data._waves import keep_waves as keep_waves
from jaxhmm.data._waves import waves_to_keep as waves_to_keep
from jaxhmm.data._wide import columns_of_stem as columns_of_stem
from jaxhmm.data._wide import names_a_unit as names_a_unit
from jaxhmm.data.files.atomic import write_atomically as write_atomically
from jaxhmm.data.files.reader import column_names as column_names
from jaxhmm.data.files.reader import date_columns as date_columns
from jaxhmm.data.files.writer import as_csv as as_csv

__all__ = ["Data", "log_returns", "read_table", "sp500_closes", "sp500_returns", "write_table"]
