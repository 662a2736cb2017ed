"""Encode the labels in a column as numbers, and align pandas objects by their labels."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm._warnings import warn
from jaxhmm.data._schema import Column

_MOST_NUMERALS = 20
"""If more levels of a text column than this are numbers, it is refused as damaged numbers."""


def factorized(values: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Return the code of each value and the sorted distinct values, as `pd.factorize` does."""
    try:
        return pd.factorize(values, sort=True)
    except TypeError:  # Labels of mixed types have no order of their own.
        return pd.factorize(values.astype(str).where(values.notna()), sort=True)


def natural_key(label: object) -> tuple[str, str]:
    """Return a sort key that compares digits as numbers, so that p2 comes before p10."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(40), str(label)), str(label)


def unit_codes(parts: pd.DataFrame) -> tuple[np.ndarray, pd.Index]:
    """Return each row's unit number, and the units' labels in their natural order.

    `parts` holds the column, or the several columns, that identify a unit.
    """
    found = [factorized(column) for _, column in parts.items()]
    for i, (codes, labels) in enumerate(found):
        is_ranked = isinstance(labels, pd.CategoricalIndex) and labels.ordered
        if not is_ranked and isinstance(labels[0], str):
            order = np.array(
                sorted(range(len(labels)), key=list(map(natural_key, labels)).__getitem__)
            )
            found[i] = np.argsort(order)[codes], labels[order]
    if len(found) == 1:
        return found[0][0], found[0][1].rename(parts.columns[0])
    keys, codes = np.unique(np.column_stack([c for c, _ in found]), axis=0, return_inverse=True)
    names = list(zip(*(own[keys[:, i]].tolist() for i, (_, own) in enumerate(found)), strict=True))
    joined_labels = pd.Index(["/".join(map(str, name)) for name in names])
    joined_labels = joined_labels if joined_labels.is_unique else pd.Index(map(str, names))
    return codes.ravel(), joined_labels.rename("/".join(map(str, parts)))


def is_default_index(index: pd.Index) -> bool:
    """Return whether this is pandas' default index: 0, 1, 2, ... with no name."""
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def align_to_labels(
    values: Any, labels: pd.Index | None, what: str, *, strict: bool = False
) -> Any:
    """Put the rows of a pandas object in the order of `labels`. Anything else is left alone.

    If its index cannot be aligned with the labels, `strict` raises an error that calls it `what`.
    Otherwise its rows are matched by position.
    """
    if labels is None or not isinstance(values, pd.Series | pd.DataFrame):
        return values
    if values.index.equals(labels):
        return values
    if values.index.is_unique and labels.isin(values.index).all():
        return values.loc[labels]
    if values.index.is_unique and labels.astype(str).isin(texts := values.index.astype(str)).all():
        return values.set_axis(texts).loc[labels.astype(str)]
    message = f"{what} is not labelled like the responses; "
    if strict:
        raise ValueError(message + "pass its .to_numpy() to match them by position")
    if not is_default_index(values.index) and not is_default_index(labels):
        warn(message + "it is matched by position, which its .to_numpy() would ask for")
    return values


def encode(values: pd.Series, name: str, *, response: bool) -> tuple[np.ndarray, Column]:
    """Return a column as floats, and the `Column` that describes its coding.

    Numbers stay as they are, labels become their positions among the levels, and blank text is
    missing. A categorical response keeps its unused levels, but a covariate does not.
    """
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
