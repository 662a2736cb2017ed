"""The `Table` class, which the reader of every file format returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pandas as pd
import pyarrow as pa

from .cells import Cell


@dataclass(frozen=True)
class Table:
    """Named columns of cells that are not yet converted to numbers, dates or labels."""

    names: list[str]
    row_numbers: Sequence[int]
    # Loads the column at a position. A Series holds numbers, dates or ordered categories.
    column: Callable[[int], list[Cell] | pa.Array | pd.Series]
    # The first cells of each column that is stored as text.
    samples: list[list[Cell]]
    delimiter: str | None = None
    guessed_encoding: bool = False
    # Whether the file has a way to tell the text "NA" from a missing value.
    exact_text: bool = False
    # The numbers that a note above the header says are missing values.
    noted_missing: tuple[float, ...] = ()
