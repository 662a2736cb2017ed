"""The base class of `HMM`, and functions that describe a model to the algorithms."""

from typing import TypeVar

import equinox as eqx

from jaxhmm.chains import (
    AnyChain,
    chain_is_closed_form,
    chain_terms,
    inner_states_of,
    transitions_of,
)
from jaxhmm.data import Column, Schema
from jaxhmm.emissions import Emission, Independent, first_class_emission, shares_values
from jaxhmm.parameters import (
    Values,
    log_prior_of,
    map_parameters,
    parameters,
    replace,
)


class Model(eqx.Module):
    """The fields of a model, which are all that the algorithms need.

    `HMM` adds the methods that call those algorithms.
    """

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
        """The number of free parameters, which leaves out structural zeros and fixed values."""
        return sum(parameter.count for parameter in parameters(self))

    def log_prior(self) -> Values | float:
        """Return the pseudocounts' term in the objective, which is 0 without pseudocounts."""
        return log_prior_of(self)


M = TypeVar("M", bound=Model)


def fitted_schema(model: Model) -> Schema | None:
    """Return the schema of the data that the model was fitted to, or None if it has none."""
    return model._schema


def fitted_covariates(model: Model) -> tuple[Column, ...]:
    return () if model._schema is None else model._schema.covariates


def with_schema(model: M, schema: Schema) -> M:
    return replace(model, _schema=schema)


def is_closed_form(model: Model) -> bool:
    """Return whether the whole M-step is in closed form."""
    return chain_is_closed_form(model.chain) and emission_is_closed_form(model)


def emission_is_closed_form(model: Model) -> bool:
    return model.emission.describe().closed_form and not shares_values(model.emission)


def is_continuous_time(model: Model) -> bool:
    """Return whether the chain runs in continuous time."""
    return transitions_of(model.chain).timed


def inner_size(model: Model) -> tuple[int, int]:
    """Return the number of states and the order that the recursions run on."""
    inner = inner_states_of(model.chain)
    return len(inner.states), max(inner.order, model.emission.describe().earlier_states)


def terms_of(model: Model) -> tuple[str, ...]:
    """Return the names of the terms of all the model's regressions, each once."""
    first, moving = chain_terms(model.chain)
    return tuple(dict.fromkeys([*first, *moving, *model.emission.describe().covariates]))


def response_names(model: Model) -> tuple[str, ...]:
    """Return the names of the model's responses, or () if they are matched by position."""
    if isinstance(emission := first_class_emission(model.emission), Independent):
        return emission.columns
    schema = model._schema
    return tuple(c.name for c in schema.responses) if schema and schema.named else ()


def response_labels(model: Model) -> tuple[str, ...]:
    """Return a label for each response: its name, or else its position as a string."""
    schema = model._schema
    width = len(schema.responses) if schema else model.emission.describe().responses or 1
    return response_names(model) or tuple(map(str, range(width)))


def permute_states(model: M, order: Values) -> M:
    """Return the same model with old state `order[i]` as state i."""
    return map_parameters(lambda p: p.permuted(order), model, model.states)
