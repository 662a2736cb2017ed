"""The `Column` class, which holds one column of a file while it is converted."""

import re
from collections.abc import Sequence
from functools import cached_property

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxhmm._warnings import warn

from .cells import MISSING, UNCALCULATED, Cell, Kind, usual_kind
from .labels import is_marked, to_label
from .names import normalize_name
from .options import SAMPLE_ROWS, Options, option, quote
from .table import Table

# The spellings of a missing value that are also words, names or the symbol of sodium.
_WORDS = re.compile(r"(?i:none|nil|missing)|Nan?|[Nn]at")


class Column:
    """One column of a `Table`: its cells, their usual kind, and errors that point at a cell."""

    def __init__(self, table: Table, position: int, options: Options) -> None:
        self.table, self.options = table, options
        self.name = table.names[position]
        self.stored = table.column(position)
        self.is_ordered = isinstance(getattr(self.stored, "dtype", None), pd.CategoricalDtype)

    @cached_property
    def cells(self) -> list[Cell]:
        if isinstance(self.stored, list):
            return self.stored
        if isinstance(self.stored, pa.Array):
            return self.stored.to_pylist()
        return self.stored.astype(object).where(self.stored.notna(), "").tolist()

    @cached_property
    def texts(self) -> pa.Array | None:
        """The cells as an Arrow array, for vectorised work, or None unless they are all text."""
        if isinstance(self.stored, pa.Array):
            return self.stored
        try:
            return pa.array(self.cells, pa.large_string())
        except (pa.ArrowException, UnicodeError):
            return None

    @cached_property
    def present(self) -> dict[int, Cell]:
        """The cells that are not missing, by position and without stray spaces."""
        return self.without_missing(self.cells)

    @cached_property
    def sample(self) -> list[Cell]:
        """Up to `SAMPLE_ROWS` cells that are not missing, taken from all along the column."""
        step, stored = len(self.stored) // SAMPLE_ROWS + 1, self.stored
        some = stored[::step].to_pylist() if isinstance(stored, pa.Array) else self.cells[::step]
        spaced = self.without_missing(some)
        cells = list((spaced if len(spaced) > SAMPLE_ROWS // 4 else self.present).values())
        return cells[:: len(cells) // SAMPLE_ROWS + 1]

    def without_missing(self, cells: list[Cell]) -> dict[int, Cell]:
        missing = MISSING | {word.strip().lower() for word in self.options.missing}
        return {
            i: cell
            for i, cell in enumerate(c.strip() if isinstance(c, str) else c for c in cells)
            if (cell.lower() not in missing if isinstance(cell, str) else cell == cell)
        }

    @cached_property
    def marked(self) -> bool:
        """Whether some cell has the apostrophe that marks a label."""
        if self.texts is None:
            return any(map(is_marked, self.cells))
        return any(map(is_marked, self.texts.filter(pc.starts_with(self.texts, "'")).to_pylist()))

    @cached_property
    def kind(self) -> Kind:
        if isinstance(self.stored, pd.Series):
            kinds: dict[str, Kind] = {"M": "date", "O": "word"}
            return kinds.get(self.stored.dtype.kind, "number")
        if self.marked or (not self.sample and self.table.exact_text and "NA" in self.cells):
            return "word"
        return usual_kind(self.sample)

    def check_formulas(self) -> None:
        """Warn if the column has spreadsheet formulas that were never calculated."""
        if isinstance(self.stored, list) and (count := self.stored.count(UNCALCULATED)):
            first = self.table.row_numbers[self.stored.index(UNCALCULATED)]
            warn(
                f"column {quote(self.name)} has {count:,} formula(s) that were never calculated, "
                f"from row {first}, which are read as missing; recalculate the workbook in a "
                "spreadsheet program and save it"
            )

    def labels(self, as_text: bool) -> pd.Series:
        """Return the cells as text. With `as_text`, the `missing` option does not apply to them."""
        missing = () if as_text else self.options.missing
        if isinstance(self.stored, pd.Series) and self.is_ordered:
            levels = self.stored.cat.categories
            return self.stored.cat.set_categories([s for s in levels if s and s not in missing])
        labels = {cell: to_label(cell) for cell in dict.fromkeys(self.cells)}
        kept = {cell: label for cell, label in labels.items() if label and label not in missing}
        spellings: dict[str, str] = {}
        for label in kept.values():
            if (other := spellings.setdefault(normalize_name(label), label)) != label:
                warn(
                    f"column {quote(self.name)} has both {quote(other)} and {quote(label)}, "
                    "which are kept as different labels"
                )
                break
        if not as_text and not self.table.exact_text:
            self._warn_if_label_looks_missing(
                [label for cell, label in kept.items() if not is_marked(cell)]
            )
        return pd.Series([kept.get(cell) for cell in self.cells])

    def _warn_if_label_looks_missing(self, labels: Sequence[str]) -> None:
        """Warn about the first label that may stand for a missing value."""
        signs = ("-", "--", "---") if "+" in labels else ()
        for label in labels:
            if label.lower() in MISSING and not _WORDS.fullmatch(label) and label not in signs:
                warn(
                    f"column {quote(self.name)} has {quote(label)}, which is kept as a label; pass "
                    f"{option('missing', label)} if it marks a missing value, or name the column "
                    "in text= if it does not"
                )
                break

    def error(self, position: int, problem: str) -> ValueError:
        where = f"row {self.table.row_numbers[position]}, column {quote(self.name)}"
        return ValueError(f"{where}: {quote(self.cells[position])} {problem}")

    def wrong_kind_error(self, position: int, expected: str) -> ValueError:
        """Return the error for a cell that is not of the `expected` kind, such as "a number"."""
        cell = str(self.present[position])
        fix = f"correct it, or pass {option('missing', cell[:40])} if it marks a missing value"
        if position == 0 and not any(map(str.isdigit, cell)):
            fix += f", or {option('header_row', self.table.row_numbers[0])} if it names the column"
        return self.error(position, f"is not {expected}; {fix}")
