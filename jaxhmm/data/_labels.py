"""From a column of a table to numbers."""

import numpy as np
import pandas as pd

from jaxhmm.data._schema import Column

_MOST_NUMERALS = 20
"""Text with more levels than this that read as numbers is taken for damaged numbers."""


def factorized(values: pd.Series) -> tuple[np.ndarray, pd.Index]:
    try:
        return pd.factorize(values, sort=True)
    except TypeError:  # Labels of mixed types have no order of their own.
        return pd.factorize(values.astype(str).where(values.notna()), sort=True)


def encode(values: pd.Series, name: str, *, response: bool) -> tuple[np.ndarray, Column]:
    """Numbers as they are; labels as positions among the levels. Blank text is missing."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values if response else values.cat.remove_unused_categories()
        codes, levels = values.cat.codes.to_numpy(), values.cat.categories
    elif values.dtype.kind in "mMc":
        raise ValueError(f"column {name!r} has type {values.dtype}; convert it to numbers or text")
    elif pd.api.types.infer_dtype(values) in ("string", "mixed", "mixed-integer", "bytes", "date"):
        codes, levels = factorized(values.mask(values.astype(str).str.strip() == ""))
        _check_not_numbers(levels, name)
    else:
        return pd.to_numeric(values).to_numpy(float, na_value=np.nan), Column(name)
    labels = (v if isinstance(v, str | int | float) else str(v) for v in levels.tolist())
    return np.where(codes < 0, np.nan, codes), Column(name, tuple(labels))


def _check_not_numbers(levels: pd.Index, name: str) -> None:
    is_number = pd.to_numeric(levels.astype(str), errors="coerce").notna()
    if is_number.sum() > _MOST_NUMERALS:
        raise ValueError(
            f"column {name!r} holds numbers, but also text such as {levels[is_number.argmin()]!r}; "
            "convert it to numbers, or to a pandas Categorical if these are labels"
        )
