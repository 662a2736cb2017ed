"""Selecting and coding the columns of a data set that a model reads."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxhmm._arguments import check_choice
from jaxhmm._tracing import is_traced, namespace
from jaxhmm.chains import chain_terms
from jaxhmm.data import (
    ELAPSED,
    Block,
    Column,
    Data,
    Schema,
    Tile,
    keep_waves,
    schema_of,
    with_elapsed,
    with_state_labels,
)
from jaxhmm.emissions import Traits, category_values, is_count
from jaxhmm.models._model import (
    M,
    Model,
    fitted_covariates,
    fitted_schema,
    is_continuous_time,
    response_names,
    terms_of,
    with_schema,
)
from jaxhmm.models._past import with_past
from jaxhmm.parameters import Values


def response_columns(model: Model, schema: Schema, traits: Traits | None = None) -> list[int]:
    """Return the position of each of the model's responses among the data's.

    They are matched by name if both sides have names, unless each has only one response. Otherwise
    they are matched by position.
    """
    names, wanted = [column.name for column in schema.responses], response_names(model)
    if wanted and schema.named and (len(names) > 1 or len(wanted) > 1):
        for name in wanted:
            check_choice(name, names, "response column")
        return [names.index(name) for name in wanted]
    width = (traits or model.emission.describe()).responses
    if width not in (None, len(names)):
        raise ValueError(
            f"the emission is for {width} response columns, but the data have {len(names)}"
        )
    return list(range(len(names)))


def with_default_schema(model: M, schema: Schema) -> M:
    """Give a model that has no schema, such as one built by hand, the schema of its data."""
    if fitted_schema(model) is not None:
        return model
    return with_schema(model, schema.selected(response_columns(model, schema)))


def stored_values(categories: tuple, column: Column) -> np.ndarray:
    """Return the number that stands for each category in a column of data, or NaN if none does."""
    if column.levels is None:
        return category_values(categories)
    places = {level: i for i, level in enumerate(column.levels)}
    return np.array([places.get(label, np.nan) for label in categories], float)


def coded_responses(model: Model, schema: Schema, y: Values) -> Values:
    """Select the model's responses along axis 1, and code categories from 0, or -1 if unknown."""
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
    """Return the model's regression terms by name, from the data's covariates along axis 1."""
    design = schema.design(x)
    given = {column.name: column for column in schema.covariates}
    for known in fitted_covariates(model):
        if known.levels is None or not set(known.terms) & set(terms_of(model)):
            continue
        check_choice(known.name, given, "covariate")
        for level in given[known.name].levels or ["a number"]:
            check_choice(level, known.levels, f"level of covariate {known.name!r}:")
        design = dict.fromkeys(known.terms, namespace(x).zeros_like(x[:, 0])) | design
    if is_continuous_time(model) and ELAPSED not in design:
        design[ELAPSED] = namespace(x).full((len(x), *x.shape[2:]), schema.time_step or 1, x.dtype)
    for term in terms_of(model):
        check_choice(term, design, "covariate")
    return {term: design[term] for term in terms_of(model)}


def state_mask(mask: Values, states: int) -> Values:
    """Cut or extend a block's mask of allowed states to the model's number of states.

    A state beyond the mask's last is allowed only in the rows that rule out no state.
    """
    unnamed = mask.all(-1, keepdims=True).repeat(states, -1)
    return namespace(mask).concatenate([mask, unnamed], -1)[..., :states]


def raw_tile(model: Model, schema: Schema, block: Block, xp: ModuleType = jnp) -> Tile:
    """Return the model's responses and terms as a tile, in which missing covariates stay NaN."""
    observed = (xp.arange(block.y.shape[1])[:, None] < block.lengths)[:, None]
    y = xp.where(observed, xp.moveaxis(block.y, 0, -1), np.nan)
    x = xp.where(observed, xp.moveaxis(block.x, 0, -1), 0).astype(y.dtype)
    terms = {name: xp.asarray(v) for name, v in regression_terms(model, schema, x).items()}
    return Tile(xp.asarray(coded_responses(model, schema, y)), terms, xp.asarray(block.offsets))


def rows_in_use(model: Model, tile: Tile) -> dict[str, Bool[Values, "time lanes"]]:
    """Return, for each term, a mask of the rows in which the chain or the emission reads it."""
    rows, seen = np.arange(len(tile.y))[:, None], ~namespace(tile.y).isnan(tile.y).all(1)
    (first, moving), emitting = chain_terms(model.chain), model.emission.describe().covariates
    return {
        term: ((term in first) & (rows == 0) | (term in moving) & (rows >= model.order))
        | (term in emitting) & seen
        for term in tile.covariates
    }


def tile_of(model: Model, schema: Schema, block: Block) -> Tile:
    """Return the tile that the chain and the emission read, including the emission's lags.

    A missing covariate becomes 0 where it is not read. Where it is read it stays NaN, so that the
    result is NaN even for traced data, which cannot be checked.
    """
    tile = raw_tile(model, schema, block)
    terms = {
        term: jnp.where(jnp.isnan(x := tile.covariates[term]) & ~in_use, 0, x)
        for term, in_use in rows_in_use(model, tile).items()
    }
    return with_past(model.emission.describe(), tile._replace(covariates=terms))


def adapt_data_to_model(model: Model, data: Data) -> Data:
    """Adapt data to the waves and the state labels of the data that the model was fitted to.

    For a model in continuous time, also make sure that the time between rows is a covariate.
    """
    fitted, schema = fitted_schema(model) or Schema(()), schema_of(data)
    if fitted.waves and not schema.waves:
        if is_traced(data):
            raise ValueError("the model's tables skip empty waves, which traced data cannot do")
        data = keep_waves(data, fitted.waves)
    if fitted.state_labels and schema.state_labels not in (None, fitted.state_labels):
        data = with_state_labels(data, fitted.state_labels)
    return with_elapsed(data) if is_continuous_time(model) else data
