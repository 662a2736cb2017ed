"""What the algorithms need of a model. `HMM` adds the methods that call them."""

from typing import TypeVar

import equinox as eqx

from jaxhmm.chains import AnyChain, chain_is_closed_form, chain_terms, inner_of, transitions_of
from jaxhmm.data import Column, Schema
from jaxhmm.emissions import Emission, Independent, first_member, shares_values
from jaxhmm.parameters import (
    Values,
    log_prior_of,
    map_parameters,
    parameters,
    replace,
)


class Model(eqx.Module):
    chain: AnyChain
    emission: Emission
    _schema: Schema | None = eqx.field(static=True)

    @property
    def states(self) -> int:
        return self.chain.states

    @property
    def order(self) -> int:
        return self.chain.order

    @property
    def n_parameters(self) -> int:
        """The free parameters: structural zeros and fixed values are left out."""
        return sum(parameter.count for parameter in parameters(self))

    def log_prior(self) -> Values | float:
        """The pseudocounts' term in the objective; 0 without them."""
        return log_prior_of(self)


M = TypeVar("M", bound=Model)


def columns_of(model: Model) -> Schema | None:
    """The columns of the data that it was fitted to."""
    return model._schema


def fitted_covariates(model: Model) -> tuple[Column, ...]:
    return () if model._schema is None else model._schema.covariates


def with_schema(model: M, schema: Schema) -> M:
    return replace(model, _schema=schema)


def is_closed_form(model: Model) -> bool:
    return chain_is_closed_form(model.chain) and emission_is_closed_form(model)


def emission_is_closed_form(model: Model) -> bool:
    return model.emission.describe().closed_form and not shares_values(model.emission)


def is_timed(model: Model) -> bool:
    return transitions_of(model.chain).timed


def inner_size(model: Model) -> tuple[int, int]:
    """The number of states and the order that the recursions run on."""
    inner = inner_of(model.chain)
    return len(inner.states), max(inner.order, model.emission.describe().earlier_states)


def terms_of(model: Model) -> tuple[str, ...]:
    """The terms of all its regressions."""
    first, moving = chain_terms(model.chain)
    return tuple(dict.fromkeys([*first, *moving, *model.emission.describe().covariates]))


def response_names(model: Model) -> tuple[str, ...]:
    """Empty if its responses are matched by position."""
    if isinstance(emission := first_member(model.emission), Independent):
        return emission.columns
    schema = model._schema
    return tuple(c.name for c in schema.responses) if schema and schema.named else ()


def response_labels(model: Model) -> tuple[str, ...]:
    schema = model._schema
    width = len(schema.responses) if schema else model.emission.describe().responses or 1
    return response_names(model) or tuple(map(str, range(width)))


def relabelled(model: M, order: Values) -> M:
    return map_parameters(lambda p: p.permuted(order), model, model.states)
