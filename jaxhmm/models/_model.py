"""What the algorithms need of a model. `HMM` adds the methods that call them."""

from typing import TypeVar

import equinox as eqx

from jaxhmm.chains import Chain, chain_is_closed_form
from jaxhmm.data import Column, Schema
from jaxhmm.emissions import Emission, Independent
from jaxhmm.parameters import Logit, Simplex, Values, map_parameters, parameters, replace


class Model(eqx.Module):
    chain: Chain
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
        tables = [p for p in parameters(self) if isinstance(p, Simplex)]
        return sum(table.log_prior for table in tables if table.pseudocount)


M = TypeVar("M", bound=Model)


def columns_of(model: Model) -> Schema | None:
    """The columns of the data that it was fitted to."""
    return model._schema


def fitted_covariates(model: Model) -> tuple[Column, ...]:
    return () if model._schema is None else model._schema.covariates


def with_schema(model: M, schema: Schema) -> M:
    return replace(model, _schema=schema)


def is_closed_form(model: Model) -> bool:
    return chain_is_closed_form(model.chain) and model.emission.describe().closed_form


def terms_of(model: Model) -> tuple[str, ...]:
    """The terms of all its regressions."""
    logits = [p for p in parameters(model.chain) if isinstance(p, Logit)]
    terms = [term for logit in logits for term in logit.covariates]
    return tuple(dict.fromkeys([*terms, *model.emission.describe().covariates]))


def response_names(model: Model) -> tuple[str, ...]:
    """Empty if its responses are matched by position."""
    if isinstance(model.emission, Independent):
        return model.emission.columns
    schema = model._schema
    return tuple(c.name for c in schema.responses) if schema and schema.named else ()


def response_labels(model: Model) -> tuple[str, ...]:
    schema = model._schema
    width = len(schema.responses) if schema else model.emission.describe().responses or 1
    return response_names(model) or tuple(map(str, range(width)))


def relabelled(model: M, order: Values) -> M:
    return map_parameters(lambda p: p.permuted(order), model, model.states)
