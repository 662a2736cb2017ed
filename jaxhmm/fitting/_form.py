"""From the names that `fit` takes to a model of the right form."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from dataclasses import replace as with_fields
from functools import partial
from typing import Any

import numpy as np

from jaxhmm._arguments import check_whole, require
from jaxhmm.chains import (
    Chain,
    LogitInitial,
    LogitTransitions,
    MixtureTransitions,
    TransitionsByTime,
    initial_of,
    transitions_of,
)
from jaxhmm.data import Column, Schema, blocks_of, schema_of, slices_of
from jaxhmm.emissions import FAMILIES, Emission, Independent, option_names
from jaxhmm.execution import Source
from jaxhmm.inference import check_size
from jaxhmm.models import HMM, columns_of, first_time, with_schema
from jaxhmm.parameters import TERM, parameters


@dataclass(frozen=True)
class Form:
    emission: Any = "normal"
    emission_options: Mapping[str, Any] | None = None
    transition: str = "free"
    initial: str = "free"
    initial_covariates: Sequence[str] = ()
    transition_covariates: Sequence[str] = ()
    emission_covariates: Sequence[str] = ()
    pseudocounts: float | Mapping[str, float] = 0.0

    def model(self, states: int, order: int, source: Source, recursion: str) -> HMM:
        """Its values are placeholders."""
        check_whole("states", states, 1)
        check_whole("order", order, 0)
        states, order = int(states), int(order)
        check_size(states, order, recursion)
        first = next(source.parts(), None)
        if first is None:
            raise ValueError("the data are empty: the source gave nothing")
        schema = source.placement.collect(schema_of(first))[0]
        model = HMM(
            self._chain(states, order, schema, source), self._emission(states, schema, source)
        )
        if self.transition == "by_time":
            schema = with_fields(schema, first_time=source.placement.collect(first_time(first))[0])
        return with_schema(model.with_pseudocounts(self.pseudocounts), schema)

    def check_agrees(self, start: HMM) -> None:
        """Refuse an option that asks for another form than the start has."""
        chain, schema = start.chain, columns_of(start) or Schema(())
        forms: dict[str, type] = {"by_time": TransitionsByTime}
        if start.order and start.states > 1:
            forms["mtd"] = MixtureTransitions
        agreement = {
            "emission": self.emission == "normal" or _is_of(start.emission, self.emission),
            "emission_options": _has_options(start.emission, self.emission_options or {}),
            "transition": isinstance(transitions_of(chain), forms.get(self.transition, object)),
            "initial": self.initial == "free" or initial_of(chain) is None,
        }
        parts = {
            "initial": initial_of(chain),
            "transition": transitions_of(chain),
            "emission": start.emission,
        }
        for name, part in parts.items():
            terms = {term for p in parameters(part) if TERM in p.axes for term in p.labels}
            asked = schema.terms(getattr(self, f"{name}_covariates"))
            terms.update(start.emission.describe().covariates if name == "emission" else ())
            agreement[f"{name}_covariates"] = set(asked) <= terms
        for name in (name for name, agrees in agreement.items() if not agrees):
            raise ValueError(
                f"start sets the form of the model, and has no {name}={getattr(self, name)!r}: "
                "build it into the start"
            )

    def _chain(self, states: int, order: int, schema: Schema, source: Source) -> Chain:
        require(self.transition, ("free", "by_time", "mtd"), "transition")
        require(self.initial, ("free", "stationary"), "initial")
        history, table = (states,) * order, np.full((states,) * (order + 1), 1 / states)
        moves: Any = table
        if terms := schema.terms(self.transition_covariates):
            if self.transition != "free":
                raise ValueError(
                    f'transition_covariates need transition="free", not {self.transition!r}'
                )
            moves = LogitTransitions(np.zeros((*table.shape, 1 + len(terms))), terms)
        elif self.transition == "mtd" and order and states > 1:
            moves = MixtureTransitions(
                np.full(order, 1 / order), np.full((states, states), 1 / states)
            )
        elif self.transition == "by_time":
            ends = [
                np.max(b.offsets + b.lengths) for part in source.parts() for b in blocks_of(part)
            ]
            rows = max(source.placement.collect(max(ends)))
            moves = TransitionsByTime(np.broadcast_to(table, (rows, *table.shape)))
        if terms := schema.terms(self.initial_covariates):
            if not order or self.initial != "free":
                raise ValueError('initial_covariates need an order of 1 or more and initial="free"')
            return Chain(LogitInitial(np.zeros((*history, 1 + len(terms))), terms), moves)
        return Chain(
            np.full(history, states**-order) if self.initial == "free" else "stationary", moves
        )

    def _emission(self, states: int, schema: Schema, source: Source) -> Emission:
        if isinstance(self.emission, Emission):
            return self.emission
        columns = {c: partial(_distinct, source, j) for j, c in enumerate(schema.responses)}
        options = dict(self.emission_options or {})
        if terms := schema.terms(self.emission_covariates):
            options["covariates"] = terms
        families = self.emission
        if not isinstance(families, Mapping):
            family = _family(families)
            if len(columns) == 1 or not family.one_response:
                _check_options([family], options)
                return _blank(family, states, columns, options)
            families = {column.name: family for column in columns}

        named, items = {column.name: column for column in columns}, {}
        own = {name: options.pop(name) for name in named if isinstance(options.get(name), Mapping)}
        _check_options([_family(f) for f in families.values()], options)
        for name, family in families.items():
            require(str(name), named, "response column")
            column, family = named[str(name)], _family(family)
            _check_options([family], own.get(name, {}))
            items[column.name] = _blank(
                family, states, {column: columns[column]}, {**options, **own.get(name, {})}
            )
        return Independent(items)


def _family(name: Any) -> type[Emission]:
    if isinstance(name, type) and issubclass(name, Emission):
        return name
    if not isinstance(name, str):
        raise ValueError(f"emission must be a name, an Emission or a dict of them, not {name!r}")
    require(name, FAMILIES, "emission")
    return FAMILIES[name]


def _is_of(emission: Emission, family: Any) -> bool:
    if isinstance(emission, Independent) and not isinstance(family, Independent):
        asked = family if isinstance(family, Mapping) else dict.fromkeys(emission.columns, family)
        return all(_is_of(emission[str(name)], one) for name, one in asked.items())
    if isinstance(family, Mapping):
        return all(_is_of(emission, one) for one in family.values())
    return isinstance(emission, type(family) if isinstance(family, Emission) else _family(family))


def _has_options(emission: Emission, options: Mapping[str, Any]) -> bool:
    """As far as the shapes of its parameters tell."""
    states, width = emission.describe()[:2]
    if not options or not states or not width or isinstance(emission, Independent):
        return True
    _check_options([type(emission)], options)
    columns: dict = {
        Column(str(j), emission.describe().categories.get(j)): None for j in range(width)
    }
    asked = _blank(
        type(emission), states, columns, {"covariates": emission.describe().covariates, **options}
    )
    ours, theirs = (
        [(p.raw.size, getattr(p, "diagonal", None)) for p in parameters(e)]
        for e in (emission, asked)
    )
    return ours == theirs


def _check_options(families: list[type[Emission]], options: Mapping[str, Any]) -> None:
    known = [name for family in families for name in option_names(family)]
    if "covariates" in options and "covariates" not in known:
        raise ValueError("emission_covariates need the normal, Poisson or categorical family")
    for name in options:
        require(name, known, "emission option")


def _blank(
    family: type[Emission], states: int, columns: Mapping[Column, Callable], options: dict
) -> Emission:
    return family.for_columns(
        states, columns, **{k: v for k, v in options.items() if k in option_names(family)}
    )


def _distinct(source: Source, column: int) -> list[float]:
    found = [
        np.unique(b.y[..., column][b.counted()]) for part in source.parts() for b in slices_of(part)
    ]
    values = np.unique(np.concatenate(source.placement.collect(np.unique(np.concatenate(found)))))
    if np.isnan(values).all():
        raise ValueError("all values of a categorical response are missing")
    return values[~np.isnan(values)].tolist()
