"""Converting the covariates and responses that a user gives by name, outside `Data`, to arrays.

Forecasts, simulation and streams take such values.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.export import is_symbolic_dim
from jaxtyping import Float

from jaxhmm._arguments import as_floats, check_choice
from jaxhmm._tracing import Values, is_traced
from jaxhmm.chains import chain_terms
from jaxhmm.data import (
    ELAPSED,
    Block,
    Column,
    Schema,
    align_to_labels,
    as_pandas,
    default_names,
    is_default_index,
)
from jaxhmm.emissions import is_text
from jaxhmm.models._model import (
    Model,
    fitted_covariates,
    fitted_schema,
    is_continuous_time,
    response_names,
    terms_of,
)
from jaxhmm.models._reading import response_columns


def _text_labels(model: Model) -> dict[int, tuple]:
    return {j: c for j, c in model.emission.describe().categories.items() if is_text(c)}


def schema_for_model(model: Model, width: int) -> Schema:
    """Return a schema in the model's own order and coding of columns.

    `width` is the number of responses, which is used if the model has no names for them.
    """
    labels, names = _text_labels(model), response_names(model) or default_names(width)
    responses = tuple(Column(name, labels.get(j)) for j, name in enumerate(names))
    covariates = tuple(map(Column, terms_of(model)))
    if (fitted := fitted_schema(model)) is not None:
        covariates = fitted.selected(response_columns(model, fitted)).covariates
    if is_continuous_time(model) and ELAPSED not in [column.name for column in covariates]:
        covariates = (*covariates, Column(ELAPSED, implied=True))
    step = fitted.time_step if fitted and is_continuous_time(model) else None
    return Schema(responses, covariates, bool(response_names(model)), step)


def blank_block(
    y: Float[Values, "unit time response"], x: Float[Values, "unit time covariate"]
) -> Block:
    """Return a block of full-length units with weight 1, offset 0 and no known states."""
    units, rows = x.shape[:2]
    zeros = np.zeros(units, np.int32)
    return Block(y, x, None, zeros + rows, np.ones(units, np.float32), zeros, np.arange(units))


def _coded(values: Any, levels: tuple, what: str) -> np.ndarray:
    """Return the position of each value among `levels`. `what` names the values in an error."""
    values = np.array(values, object)
    for value in values.flat:
        check_choice(value, levels, what)
    return np.array([levels.index(value) for value in values.flat], float).reshape(values.shape)


def as_responses(model: Model, y: Any) -> Values:
    """Convert observations to numbers, with the responses on the last axis if there are several.

    A text category becomes its position among the categories.
    """
    labels, names = _text_labels(model), response_names(model)
    if len(names) > 1 and isinstance(y, dict | pd.Series | pd.DataFrame):
        given = {str(name): values for name, values in y.items()}
        for name in names:
            check_choice(name, given, "response column")
        y = np.stack([np.array(given[name], object) for name in names], -1)
    if not labels or is_traced(y):
        return as_floats(y, "y")
    y = np.array(y, object)
    for index in np.ndindex(y.shape):
        if isinstance(y[index], str):
            column = index[-1] if model.emission.describe().responses != 1 else 0
            y[index] = _coded(y[index], labels.get(column, ()), "category").item()
    return as_floats(y, "y")


def with_indicator_terms(model: Model, given: dict[str, Any] | None) -> dict[str, Any] | None:
    """Add to the given covariate values the indicator terms of each categorical one's level."""
    for column in fitted_covariates(model):
        if column.levels and given and column.name in given:
            code = _coded(given[column.name], column.levels, f"level of {column.name!r}:")
            given = given | {term: float(code == i) for i, term in enumerate(column.terms, 1)}
    return given


def needed_columns(model: Model, schema: Schema, *, later: bool = False) -> list[Column]:
    """Return the covariate columns that the model uses.

    A lagged response also needs the shorter lags of that response, through which its values pass.
    With `later`, leave out the columns that are read only in a unit's first row.
    """
    terms = (
        (*chain_terms(model.chain)[1], *model.emission.describe().covariates)
        if later
        else terms_of(model)
    )
    used = [
        c for c in schema.covariates if any(t == c.name or t.startswith(c.term("")) for t in terms)
    ]
    deepest = [c.lag for c in used if c.lag]
    return [
        c
        for c in schema.covariates
        if c in used or (c.lag and any(c.lag[0] == j and c.lag[1] < lag for j, lag in deepest))
    ]


def _by_unit(values: Any, units: pd.Index | None, what: str) -> Any:
    """Arrange values that are labelled by unit as `(n, 1)` or `(n, steps)`, in the units' order.

    Other values are returned unchanged.
    """
    if isinstance(values, Mapping) and units is not None:
        rows = align_to_labels(pd.Series(values), units, what, strict=True).tolist()
        return np.array(rows, object).reshape(len(units), -1)
    if not isinstance(values, pd.Series | pd.DataFrame) or units is None:
        return values
    if isinstance(values, pd.Series):
        owners = values.index.get_level_values(0)
        if is_default_index(owners) or not owners.astype(str).isin(units.astype(str)).any():
            return values
        for unit in units[~units.astype(str).isin(owners.astype(str))][:1].tolist():
            if len(values) < len(units) and values.index.nlevels == 1 and owners.dtype.kind in "iu":
                return values  # They number the steps.
            raise ValueError(f"{what} has no value for unit {unit!r}")
        if values.index.nlevels > 1:
            owners = (values := values.sort_index(level=-1, kind="stable")).index.get_level_values(
                0
            )
        steps = values.groupby(owners).cumcount().to_numpy()
        values = values.set_axis(pd.MultiIndex.from_arrays([owners, steps])).unstack()
    return align_to_labels(values, units, what).to_numpy()


def covariate_rows(
    model: Model,
    schema: Schema,
    given: Any,
    units: int,
    steps: int,
    *,
    later: bool = False,
    lags_known: bool = False,
    labels: pd.Index | None = None,
) -> Float[Values, "unit time covariate"]:
    """Build an array of covariates, in the schema's coding, from values that are given by name.

    Columns that are not needed hold 0. The time between rows defaults to the schema's time step, or
    else to 1. `later` is as in `needed_columns`. With `lags_known`, lagged responses need not be
    given, because the caller fills them in. `labels` are the units' labels.
    """
    given = as_pandas(given)
    if isinstance(given, pd.DataFrame) and labels is not None and labels.name in given.columns:
        given = given.set_index(labels.name)
    given = {} if given is None else {str(name): values for name, values in given.items()}
    given = {ELAPSED: schema.time_step or 1.0} | given
    needed, columns = needed_columns(model, schema, later=later), []
    for column in schema.covariates:
        values: Values = np.zeros(())
        if column in needed and not (column.lag and lags_known):
            if column.name not in given:
                raise ValueError(f"the model needs values of covariate {column.name!r}")
            values = _by_unit(given[column.name], labels, f"covariate {column.name!r}")
            if column.levels:
                values = _coded(values, column.levels, f"level of covariate {column.name!r}:")
            values = as_floats(values, f"covariate {column.name!r}")
            if values.shape not in ((), (steps,), (units, steps), (units, 1)):
                raise ValueError(
                    f"covariate {column.name!r} needs one value, {steps} of them or shape "
                    f"{(units, steps)}, not shape {values.shape}"
                )
            if not is_traced(values) and not np.isfinite(values).all():
                raise ValueError(f"covariate {column.name!r} is missing or infinite")
            if column.name == ELAPSED and not is_traced(values) and (values < 0).any():
                raise ValueError(f"{ELAPSED} cannot be negative")
        columns.append(values)
    xp = jnp if is_traced(columns) or is_symbolic_dim(units) else np
    spread = [xp.broadcast_to(values, (units, steps)) for values in columns]
    return xp.stack(spread, -1) if spread else xp.zeros((units, steps, 0))


def fill_lags(
    schema: Schema,
    x: Float[Array, " covariate"],
    last_x: Float[Values, " covariate"],
    last_y: Float[Values, " response"],
) -> Float[Array, " covariate"]:
    """Fill in the lagged responses in the row of covariates `x`, from the previous row."""
    places = {column.lag: j for j, column in enumerate(schema.covariates) if column.lag}
    for (response, lag), j in places.items():
        value = last_y[response] if lag == 1 else last_x[places[response, lag - 1]]
        x = x.at[j].set(value.astype(x.dtype))
    return x
