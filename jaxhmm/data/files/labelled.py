"""Read the columns of a Stata or SPSS file, with their value labels."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from importlib.util import find_spec
from typing import Any

import pandas as pd

from jaxhmm._warnings import warn

from .cells import Cell
from .elapsed import as_times
from .labels import to_label
from .names import normalize_name
from .options import MAX_CELLS, SAMPLE_ROWS, Options, check_size, option, quote
from .readstat import Contents, ReadError, opened
from .table import Table

_SIGNATURES = {
    "Stata": re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01"),
    "SPSS": re.compile(rb"\$FL[23].{60}(?:[\x02\x03]\0\0\0|\0\0\0[\x02\x03])|\$FL[23]@", re.S),
}
_NO_ANSWER = re.compile(
    r"missing|refus|(n.?t|not) know|no (answer|response)|(not |in)applicable|^(dk|n/?a)$", re.I
)
# A read is taken to be stuck after `_SECONDS`, plus a second for every `_BYTES_A_SECOND` bytes.
_SECONDS, _BYTES_A_SECOND = 45, 20_000


def program_of(data: bytes) -> str | None:
    """Return "Stata" or "SPSS" if `data` starts like a file of that program, and otherwise None."""
    return next((name for name, start in _SIGNATURES.items() if start.match(data)), None)


def labelled_table(
    data: bytes, program: str, options: Options, wanted: int | None, limit: int | None
) -> Table:
    """Return the table in a Stata or SPSS file.

    `wanted` is the number of columns that will be loaded, and `limit` the number of rows. None
    means all.
    """
    with _opened(data, program, options) as read:
        about = read(metadataonly=True)
        if not (names := about.names):
            raise ValueError(f"the {program} file has no columns")
        named = set(map(normalize_name, options.names))
        used = [name for name in names if limit or not wanted or normalize_name(name) in named]
        # An SPSS file need not say how many rows it has.
        check_size((about.length or 0) * (wanted or len(names)), MAX_CELLS, "cells")
        most = limit or MAX_CELLS // max(len(used), 1) + 1
        chosen = used if 0 < len(used) < len(names) else None
        columns = read(usecols=chosen, row_limit=most if used else 1).columns
    if len({len(values) for values in columns.values()}) > 1:
        raise ValueError(f"the {program} file is damaged or incomplete")
    frame = pd.DataFrame(columns)
    check_size(len(frame) * (wanted or len(names)), MAX_CELLS, "cells or more")
    if frame.empty:
        raise ValueError("there are no rows of data")

    @cache
    def column(position: int) -> list[Cell] | pd.Series:
        name = names[position]
        if name not in frame:
            raise ValueError(f"column {quote(name)} of the {program} file is damaged")
        values, labels = frame[name], about.labels.get(name, {})
        is_text = columns[name].dtype == object
        if not is_text:
            form = about.formats.get(name) or ""
            if (times := as_times(values, form, name)) is not None:
                return times
        codes = [code for code in values.dropna().unique().tolist() if code != ""] if labels else []
        kept = [c for c in codes if not {to_label(c), labels.get(c)} & {*options.missing}]
        if not limit:
            _point_out_non_answers(name, {code: labels[code] for code in kept if code in labels})
        if kept and all(labels.get(code) for code in kept):
            return _categories(
                values, {code: labels[code] for code in sorted(kept, key=_natural_key)}
            )
        if labels:
            values = values.where(values.isin(kept))
        if is_text:
            return values.fillna("").tolist()
        whole = ((values == values.round()) & (values.abs() < 2**63)).all()
        return values.astype("int64") if whole else values

    samples = [
        frame[name].head(SAMPLE_ROWS).dropna().tolist()
        for name in frame
        if columns[name].dtype == object
    ]
    return Table(names, range(1, len(frame) + 1), column, samples, exact_text=True)


@contextmanager
def _opened(data: bytes, program: str, options: Options) -> Iterator[Callable[..., Contents]]:
    """Yield a function that reads the file with pyreadstat, and reword its errors for the user."""
    if not find_spec("pyreadstat"):
        raise ValueError(f'{program} files need pyreadstat: pip install "jaxhmm[stats]"')
    function = "read_dta" if program == "Stata" else "read_sav"
    try:
        with opened(data, function, _SECONDS + len(data) / _BYTES_A_SECOND) as read:
            yield partial(read, encoding=options.encoding)
    except ReadError as error:
        if re.search("Unicode|encoding|character set", str(error)):
            raise ValueError(
                f"the {program} file is damaged, or its text is in another encoding; "
                f"pass one such as {option('encoding', 'cp1252')}"
            ) from None
        raise ValueError(f"the {program} file is damaged or incomplete") from None


def _natural_key(code: float | str) -> float | tuple[str, str]:
    """Return a sort key that orders numbers by value, and puts p2 before p10."""
    if not isinstance(code, str):
        return code
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(40), code), code


def _categories(values: pd.Series, labels: dict[Any, str]) -> pd.Series:
    """Convert codes to categories in the order of `labels`. Codes sharing a label stay apart."""
    uses = Counter(labels.values())
    levels = [f"{s} ({to_label(code)})" if uses[s] > 1 else s for code, s in labels.items()]
    codes = pd.Index(list(labels)).get_indexer(values)
    return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=True))


def _point_out_non_answers(name: str, labels: dict[Any, str]) -> None:
    """Warn about each code whose label, such as "refused", suggests a missing value."""
    for code, label in labels.items():
        if _NO_ANSWER.search(label):
            warn(
                f"column {quote(name)} has the code {to_label(code)}, labelled {quote(label)}; "
                f"pass {option('missing', to_label(code))} if it marks a missing value"
            )
