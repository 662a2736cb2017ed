"""Convert the states that the user knows to a boolean mask of the states allowed in each row."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm._arguments import as_floats
from jaxhmm.data._labels import natural_key

Labels = tuple | None


def allowed_states(known: Any) -> tuple[np.ndarray, Labels]:
    """Return the mask of allowed states, and the states' labels if they were given by label.

    Each entry of `known` is a state number, a label, or a set of either, written as "0|2" or as a
    list. NaN, -1 or a blank means unknown. Labels are numbered in their natural order, or in the
    order of a Categorical's categories.
    """
    if np.asarray(known).dtype.kind in "biuf":
        return _from_numbers(known), None
    shape = np.shape(known)
    cells = pd.Series(np.asarray(known, object).ravel())
    listed, labels = _split_sets(cells, r"[|,; ]+"), None
    if (pd.to_numeric(listed, errors="coerce").isna() & listed.notna()).any():
        listed = _split_sets(cells, r"\s*\|\s*")
        declared = getattr(getattr(known, "dtype", None), "categories", None)
        labels = tuple(sorted(set(listed.dropna()), key=natural_key))
        labels = (
            tuple(declared) if declared is not None and set(labels) <= set(declared) else labels
        )
        listed = listed.map({label: state for state, label in enumerate(labels)})
    masks = pd.DataFrame(_from_numbers(pd.to_numeric(listed)), listed.index)
    return masks.groupby(level=0).any().to_numpy().reshape(*shape, -1), labels


def _split_sets(cells: pd.Series, separator: str) -> pd.Series:
    """Split each cell into its states, one to a row, indexed by the cell that they came from."""
    choices = [re.split(separator, v.strip()) if isinstance(v, str) else v for v in cells]
    listed = pd.Series(choices, dtype=object).explode()
    return listed.mask(listed.isna() | listed.isin([""]))


def _from_numbers(known: Any) -> np.ndarray:
    known = as_floats(known, "known_states")[..., None]
    unknown = np.isnan(known) | (known == -1)
    if ((known < 0) | (known % 1 != 0) | (known > 4096))[~unknown].any():
        raise ValueError("known_states must be state numbers from 0, with NaN or -1 for unknown")
    # The mask has one spare column, so that a row that is all true can only mean "unknown".
    return unknown | (known == np.arange(np.max(known, initial=0, where=~unknown) + 2))


def widen_state_mask(allowed: np.ndarray, states: int) -> np.ndarray:
    """Pad the mask to at least `states` states. New states are allowed only in unknown rows."""
    unnamed = allowed.all(-1, keepdims=True).repeat(max(states - allowed.shape[-1], 0), -1)
    return np.concatenate([allowed, unnamed], -1)
