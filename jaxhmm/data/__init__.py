"""`Data`, and the ways into it from arrays, frames and files."""

from jaxhmm.data._data import Data
from jaxhmm.data._sp500 import log_returns, sp500_closes, sp500_returns
from jaxhmm.data.files import read_table, write_table

__all__ = ["Data", "log_returns", "read_table", "sp500_closes", "sp500_returns", "write_table"]
