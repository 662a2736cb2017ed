"""How a model reads a data set: which columns, in which coding, and whether it can."""

import datetime
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxhmm._arguments import require
from jaxhmm._tracing import is_traced, namespace
from jaxhmm.chains import transitions_of
from jaxhmm.data import (
    Block,
    Column,
    Data,
    Schema,
    Tile,
    as_data,
    blocks_of,
    labels_of,
    passed_checks,
    place_in,
    schema_of,
    slices_of,
)
from jaxhmm.emissions import Traits, category_values, is_count
from jaxhmm.models._model import (
    M,
    Model,
    columns_of,
    fitted_covariates,
    response_names,
    terms_of,
    with_schema,
)
from jaxhmm.parameters import Values

_SUPPORTS: dict[str, tuple[Callable[[Values], Values], str]] = {
    "count": (is_count, "counts (whole numbers from 0)"),
    "positive": (lambda y: y > 0, "positive values"),
}


def response_columns(model: Model, schema: Schema, traits: Traits | None = None) -> list[int]:
    """Where each of the model's responses lies in the data: by name if both have names."""
    names, wanted = [column.name for column in schema.responses], response_names(model)
    if wanted and schema.named and (len(names) > 1 or len(wanted) > 1):
        for name in wanted:
            require(name, names, "response column")
        return [names.index(name) for name in wanted]
    width = (traits or model.emission.describe()).responses
    if width not in (None, len(names)):
        raise ValueError(
            f"the emission is for {width} response columns, but the data have {len(names)}"
        )
    return list(range(len(names)))


def with_columns(model: M, schema: Schema) -> M:
    """A model that was built by hand learns the names and codings of its data."""
    if columns_of(model) is not None:
        return model
    return with_schema(model, schema.selected(response_columns(model, schema)))


def stored_values(categories: tuple, column: Column) -> np.ndarray:
    """The number that stands for each category in a column of data; NaN if none does."""
    if column.levels is None:
        return category_values(categories)
    places = {level: i for i, level in enumerate(column.levels)}
    return np.array([places.get(label, np.nan) for label in categories], float)


def coded_responses(model: Model, schema: Schema, y: Values) -> Values:
    """The model's responses, along axis 1. Categories are coded from 0, and -1 if unknown."""
    xp, chosen, categories = (
        namespace(y),
        response_columns(model, schema),
        model.emission.describe().categories,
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


def regression_terms(model: Model, schema: Schema, x: Values) -> dict[str, Values]:
    """The model's regression terms, from the data's covariates along axis 1."""
    found = schema.design(x)
    given = {column.name: column for column in schema.covariates}
    for known in fitted_covariates(model):
        if known.levels is None or not set(known.terms) & set(terms_of(model)):
            continue
        require(known.name, given, "covariate")
        for level in given[known.name].levels or ["a number"]:
            require(level, known.levels, f"level of covariate {known.name!r}:")
        found = dict.fromkeys(known.terms, x[:, 0] * 0) | found
    for term in terms_of(model):
        require(term, found, "covariate")
    return {term: found[term] for term in terms_of(model)}


def state_mask(mask: Values, states: int) -> Values:
    """A block's mask over exactly the model's states."""
    unnamed = mask.all(-1, keepdims=True).repeat(states, -1)
    return namespace(mask).concatenate([mask, unnamed], -1)[..., :states]


def tile_of(model: Model, schema: Schema, block: Block) -> Tile:
    observed = (jnp.arange(block.y.shape[1])[:, None] < block.lengths)[:, None]
    y = jnp.where(observed, jnp.moveaxis(block.y, 0, -1), jnp.nan)
    x = jnp.where(observed, jnp.moveaxis(block.x, 0, -1), 0).astype(y.dtype)
    terms = {name: jnp.asarray(v) for name, v in regression_terms(model, schema, x).items()}
    return Tile(jnp.asarray(coded_responses(model, schema, y)), terms, jnp.asarray(block.offsets))


def checked(model: Model, data: Any, traits: Traits | None = None) -> Data:
    """The data, once it is known that the model can read them. Traced values are not checked."""
    data, traits = as_data(data), traits or model.emission.describe()
    chosen = response_columns(model, schema_of(data), traits)
    categories, supports = traits.categories, traits.supports
    for j, column in enumerate(schema_of(data).responses[i] for i in chosen):
        if column.levels is not None and j not in categories:
            raise ValueError(
                f"column {column.name!r} holds text or labels such as {column.levels[0]!r}, "
                "which needs a categorical emission"
            )
    _check_calendar(columns_of(model), data)
    if is_traced(data):
        return data
    for block in blocks_of(data):
        if (
            block.allowed is not None
            and (block.allowed[..., model.states :].any(-1) & ~block.allowed.all(-1)).any()
        ):
            raise ValueError(f"known_states names a state beyond the model's {model.states}")
        check_occasions(model, block)
    key = (tuple(chosen), tuple(categories.items()), tuple(supports.items()))
    if (categories or supports) and key not in passed_checks(data):
        _check_values(model, data, chosen)
        passed_checks(data).add(key)
    return data


def first_time(data: Data) -> str | None:
    """The label of occasion 0, if the data have one and reach back to it."""
    times = labels_of(data)[1]
    if times is None or min(np.min(block.offsets) for block in blocks_of(data)):
        return None
    first = times.min()
    return str(pd.Timestamp(first) if isinstance(first, datetime.date) else first)


def _check_calendar(fitted: Schema | None, data: Data) -> None:
    if fitted is None:
        return
    if (
        None not in (steps := (fitted.time_step, schema_of(data).time_step))
        and steps[0] != steps[1]
    ):
        raise ValueError(
            f"the model moves in time steps of {steps[0]}, but these data in steps of {steps[1]}; "
            f"read them with time_step={steps[0]}"
        )
    if fitted.first_time and (first := first_time(data)) not in (None, fitted.first_time):
        raise ValueError(
            f"the model's tables by time begin at {fitted.first_time}, but these data at {first}; "
            "they must begin together, if only with a row of missing responses"
        )


def check_occasions(model: Model, block: Block, ahead: int = 0) -> None:
    rows = transitions_of(model.chain).occasions
    if rows is not None and not is_traced(block):
        needed = np.max(np.add(block.offsets, block.lengths)) + ahead
        if needed > rows:
            hint = f"; for order {model.order + 1}, initial needs one more axis"
            raise ValueError(
                f"the chain has transitions for {rows} occasions, but {needed} are needed"
                + hint * (rows == model.states)
            )


def _check_values(model: Model, data: Data, chosen: list[int]) -> None:
    rules = {j: _SUPPORTS[support] for j, support in model.emission.describe().supports.items()}
    for j, labels in model.emission.describe().categories.items():
        shown = ", ".join(map(repr, labels[:10])) + (", ..." if len(labels) > 10 else "")
        rules[j] = (lambda code: code >= 0, f"one of the categories {shown}")
    for block in slices_of(data):
        y = coded_responses(model, schema_of(data), block.y.swapaxes(1, 2))
        for j, (is_valid, demand) in rules.items():
            values = np.where(block.counted(), y[:, j], np.nan)
            for unit, row in np.argwhere(~is_valid(values) & ~np.isnan(values))[:1]:
                column, value = schema_of(data).responses[chosen[j]], block.y[unit, row, chosen[j]]
                shown = repr(column.levels[int(value)]) if column.levels else f"{value:g}"
                raise ValueError(
                    f"column {column.name!r} must hold {demand}, but holds {shown} "
                    f"for {place_in(data, block, unit, row)}"
                )
