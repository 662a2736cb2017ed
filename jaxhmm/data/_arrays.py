"""Check arrays or lists of series, and convert them to blocks."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxhmm._arguments import as_floats
from jaxhmm._tracing import Values, is_traced
from jaxhmm.data._blocks import Block, from_rows, group_by_length
from jaxhmm.data._known import Labels, allowed_states
from jaxhmm.data._schema import Column, Schema, default_names
from jaxhmm.data._weights import are_survey_weights, check_weights


def _array_module(units: int) -> ModuleType:
    """Return NumPy, or `jax.numpy` if the number of units is symbolic, as under `jax.export`."""
    return jax.numpy if jax.export.is_symbolic_dim(units) else np


def _with_columns(values: Any, rank: int, what: str) -> Values:
    """Convert to a float array of rank `rank`, adding a last axis of columns if it is absent."""
    array = as_floats(values, what)
    if array.ndim not in (rank - 1, rank):
        shapes = "(T,) or (T, d)" if rank == 2 else "(n, T) or (n, T, d)"
        raise ValueError(f"{what} must have shape {shapes}, not {array.shape}")
    return array if array.ndim == rank else array[..., None]


def _align_columns(series: Any, what: str) -> list[Any]:
    """If all the series are DataFrames, put their columns in the order of the first one's."""
    if not all(isinstance(one, pd.DataFrame) for one in series):
        return series
    if len({frozenset(one.columns) for one in series}) > 1:
        raise ValueError(f"every frame of {what} must have the same column names")
    return [one[series[0].columns] for one in series]


def _stack_series(values: Any, lengths: Any, what: str) -> tuple[Values, Any]:
    """Return the values as one array, and the length of each unit.

    The array is `(n, T, d)`, and `lengths` is passed on even if it is None. The exception is a list
    of series that is not traced and comes without `lengths`. It is concatenated, without padding,
    to `(all rows, d)`.
    """
    if not isinstance(values, list | tuple):
        return _with_columns(values, 3, what), lengths
    series = [_with_columns(v, 2, f"each series of {what}") for v in _align_columns(values, what)]
    if not series:
        raise ValueError("the data are empty: there are no units")
    if len({s.shape[1] for s in series}) > 1:
        raise ValueError(f"every series of {what} must have the same number of columns")
    own = np.array([len(s) for s in series])
    if lengths is not None or is_traced(series):
        xp = jax.numpy if is_traced(series) else np
        padded = [
            xp.pad(s, [(0, own.max() - len(s)), (0, 0)], constant_values=np.nan) for s in series
        ]
        return xp.stack(padded), own if lengths is None else lengths
    return np.concatenate(series), own


def _per_unit(values: Any, units: int, what: str) -> Float[Values, " unit"]:
    array = as_floats(values, what)
    if array.shape != (units,):
        raise ValueError(f"{what} must have one entry for each of {units} units, not {array.shape}")
    return array


def _checked_weights(weights: Any, units: int) -> Float[Values, " unit"]:
    if weights is None:
        return _array_module(units).ones(units, np.float32)
    check_weights(weights := _per_unit(weights, units, "weights"))
    return weights


def _checked_lengths(lengths: Any, units: int, rows: int) -> Int[Values, " unit"]:
    if units == 0 or rows == 0:
        raise ValueError("the data are empty: there are no observations")
    lengths = _per_unit(
        _array_module(units).full(units, rows) if lengths is None else lengths, units, "lengths"
    )
    if not is_traced(lengths) and ((lengths < 1) | (lengths > rows) | (lengths % 1 != 0)).any():
        raise ValueError(f"lengths must be whole numbers from 1 to {rows}: no unit may be empty")
    return lengths.astype(np.int32)


def _known_states_mask(
    known: Any, shape: tuple[int, ...], lengths: Int[Values, " unit"]
) -> tuple[Bool[Values, "*rows state"] | None, Labels]:
    """Return the mask of allowed states, and the states' labels if they were given by label.

    `shape` is that of the responses without their last axis.
    """
    if known is None:
        return None, None
    if is_traced(known):
        if getattr(known, "dtype", None) != np.dtype(bool) or known.ndim != 3:
            raise ValueError("traced known_states must be one boolean mask, with states last")
    elif len(shape) > 1:
        known = np.asarray(known)
    elif np.array_equal([len(unit) for unit in known], lengths):
        known = np.concatenate(known)
    else:
        raise ValueError("known_states must have the same lengths as the responses")
    is_mask = known.dtype == bool and known.ndim > len(shape)
    allowed, labels = (known, None) if is_mask else allowed_states(known)
    if allowed.shape[:-1] != shape:
        raise ValueError(f"known_states must cover the responses' {shape}, not {known.shape}")
    return allowed, labels


def _covariates(
    covariates: Any, y: Values, lengths: Int[Values, " unit"]
) -> tuple[Values, list[str]]:
    """Return the covariates as one array, padded or concatenated like `y`, and their names."""
    covariates = dict(covariates.items()) if isinstance(covariates, pd.DataFrame) else covariates
    if covariates is None or (isinstance(covariates, Mapping) and not covariates):
        return _array_module(y.shape[0]).zeros((*y.shape[:-1], 0), np.float32), []
    named = isinstance(covariates, Mapping)
    parts = []
    for name, values in covariates.items() if named else [("covariates", covariates)]:
        is_flat = (
            all(np.ndim(v) == 0 for v in values[:1])
            if isinstance(values, list | tuple)
            else np.ndim(values) == 1
        )
        if named and is_flat:
            fixed = _per_unit(values, lengths.shape[0], f"covariate {name!r}")[:, None]
            part = fixed.repeat(lengths, 0) if y.ndim == 2 else fixed[:, None].repeat(y.shape[1], 1)
        else:
            part, own = _stack_series(
                values, None if y.ndim == 2 else lengths, f"covariate {name!r}"
            )
            if y.ndim == 2 and part.ndim == 3 and len(part) == len(lengths):
                part = np.concatenate([unit[:n] for unit, n in zip(part, lengths, strict=True)])
            elif y.ndim == 2 and not np.array_equal(own, lengths):
                raise ValueError(f"covariate {name!r} must have the same lengths as the responses")
        if part.shape[:-1] != y.shape[:-1] or (named and part.shape[-1] != 1):
            raise ValueError(f"covariate {name!r} has shape {part.shape}; y has {y.shape}")
        parts.append(part)
    x = (
        parts[0]
        if len(parts) == 1
        else (jax.numpy if is_traced(parts) else np).concatenate(parts, -1)
    )
    return x, [str(n) for n in covariates] if named else [f"x{j}" for j in range(x.shape[-1])]


def from_arrays(
    y: Any,
    lengths: Any,
    weights: Any,
    covariates: Any,
    known_states: Any,
    weight_kind: str | None = None,
) -> tuple[tuple[Block, ...], Schema, int]:
    """Return the blocks, the schema and the padded length for the arguments of `Data.panel`."""
    y, lengths = _stack_series(y, lengths, "y")
    units, rows = (len(lengths), int(max(lengths))) if y.ndim == 2 else y.shape[:2]
    lengths = _checked_lengths(lengths, units, rows if y.shape[-1] else 0)
    is_weighted = weights is not None
    weights, offsets = _checked_weights(weights, units), _array_module(units).zeros(units, np.int32)
    x, names = _covariates(covariates, y, lengths)
    allowed, labels = _known_states_mask(known_states, y.shape[:-1], lengths)
    schema = Schema(
        tuple(map(Column, default_names(y.shape[-1]))),
        tuple(map(Column, names)),
        survey=is_weighted and are_survey_weights(weights, weight_kind),
        state_labels=labels,
    )
    if y.ndim == 2:
        return from_rows(y, x, allowed, lengths, weights, offsets), schema, rows

    whole = Block(y, x, allowed, lengths, weights, offsets, _array_module(units).arange(units))
    if is_traced(whole) or isinstance(y, np.memmap) or len(groups := group_by_length(lengths)) == 1:
        return (whole,), schema, rows

    def trimmed(group: np.ndarray) -> Block:
        longest = lengths[group].max()
        return jax.tree.map(lambda a: a[group, :longest] if a.ndim == 3 else a[group], whole)

    return tuple(map(trimmed, groups)), schema, rows
