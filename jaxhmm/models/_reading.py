"""How a model reads a data set: which columns, in which coding, and whether it can."""

import datetime
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxhmm.data._arrays import is_traced
from jaxhmm.data._blocks import Block
from jaxhmm.data._data import Data, as_data
from jaxhmm.data._schema import Column, Schema, require
from jaxhmm.models._parameters import namespace, replace
from jaxhmm.models._tile import Tile
from jaxhmm.models._transitions import TransitionsByTime
from jaxhmm.models.emissions._categorical import category_values
from jaxhmm.models.emissions._poisson import is_count

if TYPE_CHECKING:
    from jaxhmm.models._hmm import HMM

_SUPPORTS: dict[str, tuple[Any, str]] = {
    "count": (is_count, "counts (whole numbers from 0)"),
    "positive": (lambda y: y > 0, "positive values"),
}


def response_columns(model: "HMM", schema: Schema) -> list[int]:
    """Where each of the model's responses lies in the data: by name if both have names."""
    names, wanted = [column.name for column in schema.responses], model._response_names
    if wanted and schema.named and (len(names) > 1 or len(wanted) > 1):
        for name in wanted:
            require(name, names, "response column")
        return [names.index(name) for name in wanted]
    width = model.emission._shape[1]
    if width not in (None, len(names)):
        raise ValueError(
            f"the emission is for {width} response columns, but the data have {len(names)}"
        )
    return list(range(len(names)))


def with_columns(model: "HMM", schema: Schema) -> "HMM":
    """A model that was built by hand learns the names and codings of its data."""
    if model._schema is not None:
        return model
    return replace(model, _schema=schema.selected(response_columns(model, schema)))


def stored_values(categories: tuple, column: Column) -> np.ndarray:
    """The number that stands for each category in a column of data; NaN if none does."""
    if column.levels is None:
        return category_values(categories)
    places = {level: i for i, level in enumerate(column.levels)}
    return np.array([places.get(label, np.nan) for label in categories], float)


def responses(model: "HMM", schema: Schema, y: Any) -> Any:
    """The model's responses, along axis 1. Categories are coded from 0, and -1 if unknown."""
    xp, chosen, categories = (
        namespace(y),
        response_columns(model, schema),
        model.emission._categories,
    )
    if not categories and chosen == list(range(y.shape[1])):
        return y
    columns = [y[:, j] for j in chosen]
    for j, labels in categories.items():
        values, column = stored_values(labels, schema.responses[chosen[j]]), columns[j]
        if np.array_equal(values, np.arange(len(values))):
            codes = xp.where(is_count(column) & (column < len(values)), column, -1)
        else:
            order = np.argsort(values)
            ranked = xp.asarray(np.nan_to_num(values[order], nan=np.inf).astype(y.dtype))
            place = xp.minimum(xp.searchsorted(ranked, column), len(values) - 1)
            codes = xp.where(ranked[place] == column, xp.asarray(order)[place], -1)
        columns[j] = xp.where(xp.isnan(column), np.nan, codes.astype(y.dtype))
    return xp.stack(columns, 1)


def covariates(model: "HMM", schema: Schema, x: Any) -> dict[str, Any]:
    """The model's regression terms, from the data's covariates along axis 1."""
    found = schema.design(x)
    given = {column.name: column for column in schema.covariates}
    for known in model._schema.covariates if model._schema else ():
        if known.levels is None or not set(known.terms) & set(model._terms):
            continue
        require(known.name, given, "covariate")
        for level in given[known.name].levels or ["a number"]:
            require(level, known.levels, f"level of covariate {known.name!r}:")
        found = dict.fromkeys(known.terms, x[:, 0] * 0) | found
    for term in model._terms:
        require(term, found, "covariate")
    return {term: found[term] for term in model._terms}


def allowed_states(mask: Any, states: int) -> Any:
    """A block's mask over exactly the model's states."""
    unnamed = mask.all(-1, keepdims=True).repeat(states, -1)
    return namespace(mask).concatenate([mask, unnamed], -1)[..., :states]


def tile_of(model: "HMM", schema: Schema, block: Block) -> Tile:
    observed = (jnp.arange(block.y.shape[1])[:, None] < block.lengths)[:, None]
    y = jnp.where(observed, jnp.moveaxis(block.y, 0, -1), jnp.nan)
    x = jnp.where(observed, jnp.moveaxis(block.x, 0, -1), 0).astype(y.dtype)
    return Tile(responses(model, schema, y), covariates(model, schema, x), block.offsets)


def checked(model: "HMM", data: Any) -> Data:
    """The data, once it is known that the model can read them. Traced values are not checked."""
    data, emission = as_data(data), model.emission
    chosen = response_columns(model, data._schema)
    categories, supports = emission._categories, emission._supports
    for j, column in enumerate(data._schema.responses[i] for i in chosen):
        if column.levels is not None and j not in categories:
            raise ValueError(
                f"column {column.name!r} holds text or labels such as {column.levels[0]!r}, "
                "which needs a categorical emission"
            )
    _check_calendar(model._schema, data)
    if is_traced(data):
        return data
    for block in data._blocks:
        if (
            block.allowed is not None
            and (block.allowed[..., model.states :].any(-1) & ~block.allowed.all(-1)).any()
        ):
            raise ValueError(f"known_states names a state beyond the model's {model.states}")
        check_occasions(model, block)
    key = (tuple(chosen), tuple(categories.items()), tuple(supports.items()))
    if (categories or supports) and key not in data._passed:
        _check_values(model, data, chosen)
        data._passed.add(key)
    return data


def first_time(data: Data) -> str | None:
    """The label of occasion 0, if the data have one and reach back to it."""
    if data._times is None or min(np.min(block.offsets) for block in data._blocks):
        return None
    first = data._times.min()
    return str(pd.Timestamp(first) if isinstance(first, datetime.date) else first)


def _check_calendar(fitted: Schema | None, data: Data) -> None:
    if fitted is None:
        return
    if None not in (steps := (fitted.time_step, data._schema.time_step)) and steps[0] != steps[1]:
        raise ValueError(
            f"the model moves in time steps of {steps[0]}, but these data in steps of {steps[1]}; "
            f"read them with time_step={steps[0]}"
        )
    if fitted.first_time and (first := first_time(data)) not in (None, fitted.first_time):
        raise ValueError(
            f"the model's tables by time begin at {fitted.first_time}, but these data at {first}; "
            "they must begin together, if only with a row of missing responses"
        )


def check_occasions(model: "HMM", block: Block, ahead: int = 0) -> None:
    moves = model.chain._moves
    if isinstance(moves, TransitionsByTime) and not is_traced(block):
        needed, rows = (
            np.max(np.add(block.offsets, block.lengths)) + ahead,
            len(moves.probabilities.raw),
        )
        if needed > rows:
            hint = f"; for order {model.order + 1}, initial needs one more axis"
            raise ValueError(
                f"the chain has transitions for {rows} occasions, but {needed} are needed"
                + hint * (rows == model.states)
            )


def _check_values(model: "HMM", data: Data, chosen: list[int]) -> None:
    rules = {j: _SUPPORTS[support] for j, support in model.emission._supports.items()}
    for j, labels in model.emission._categories.items():
        shown = ", ".join(map(repr, labels[:10])) + (", ..." if len(labels) > 10 else "")
        rules[j] = (lambda code: code >= 0, f"one of the categories {shown}")
    for block in data._slices():
        y = responses(model, data._schema, np.moveaxis(block.y, 2, 1))
        for j, (is_valid, demand) in rules.items():
            values = np.where(block.counted(), y[:, j], np.nan)
            for unit, row in np.argwhere(~is_valid(values) & ~np.isnan(values))[:1]:
                column, value = data._schema.responses[chosen[j]], block.y[unit, row, chosen[j]]
                shown = repr(column.levels[int(value)]) if column.levels else f"{value:g}"
                raise ValueError(
                    f"column {column.name!r} must hold {demand}, but holds {shown} "
                    f"for {data._place(block, unit, row)}"
                )
