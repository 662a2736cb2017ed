"""From the names that `fit` takes to an emission of the right form. Its values are placeholders."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxhmm._arguments import require
from jaxhmm.data import Column, Schema, schema_of, slices_of
from jaxhmm.emissions import (
    FAMILIES,
    Categorical,
    DoubleChain,
    Emission,
    Independent,
    Regressed,
    ZeroMass,
    first_member,
    main_parameter,
    option_names,
    unwrapped,
)
from jaxhmm.execution import Source
from jaxhmm.parameters import parameters

Columns = Mapping[Column, Callable]
Regressions = Mapping[str | None, tuple[str, ...]]
"""The terms on each parameter. None stands for the main one."""


def blank_emission(
    states: int,
    families: Any,
    options: Mapping[str, Any],
    covariates: Any,
    schema: Schema,
    sources: Sequence[Source],
) -> Emission:
    """It knows every category that any of the `sources` holds."""
    columns, options = dict(_column(c, schema, sources) for c in schema.responses), dict(options)
    named = {column.name: column for column in columns}
    if not isinstance(families, Mapping):
        is_by_column = any(name in named and isinstance(v, Mapping) for name, v in options.items())
        if not is_by_column and (len(columns) == 1 or not _needs_one_response(families, options)):
            _check_options([_family(families, options)], options)
            found = _regressions(
                covariates, schema, next(iter(named)) if len(named) == 1 else None, named
            )
            return _blank(_family(families, options), states, columns, options, found)
        families = dict.fromkeys(named, families)

    own = {name: options.pop(name) for name in named if isinstance(options.get(name), Mapping)}
    kinds = {str(n): _family(f, options | own.get(str(n), {})) for n, f in families.items()}
    _check_options(list(kinds.values()), options)
    # In a mix, a plain list is for the families that have a regression of their own, if any has.
    chosen = [n for n, kind in kinds.items() if "covariates" in option_names(kind)] or list(kinds)
    items, unused = {}, set(covariates) if isinstance(covariates, Mapping) else set()
    for name, family in kinds.items():
        require(name, named, "response column")
        _check_options([family], own.get(name, {}))
        column, given = {named[name]: columns[named[name]]}, options | own.get(name, {})
        found = _regressions(covariates, schema, name, named)
        if isinstance(covariates, Mapping):
            has = {p.name for p in parameters(_blank(family, states, column, given, {}))} | {"mean"}
            found = {p: terms for p, terms in found.items() if p in has or p not in covariates}
            unused -= {*found, name, *(f"{name}.{p}" for p in found)}
        elif name not in chosen:
            found = {}
        items[name] = _blank(family, states, column, given, found)
    for key in unused:
        raise ValueError(f"emission_covariates names {key!r}, which is no column or parameter")
    return Independent(items)


def _regressions(
    covariates: Any, schema: Schema, column: str | None, columns: Mapping[str, Column]
) -> Regressions:
    """A key is a parameter, a column, or both as in "step.scale"."""
    if not isinstance(covariates, Mapping):
        return {None: schema.terms(covariates)}
    found: dict[str | None, tuple[str, ...]] = {}
    for key, names in covariates.items():
        owner = key if key in columns and key != "mean" else str(key).rpartition(".")[0]
        if owner not in columns:
            found[key] = schema.terms(names)
        elif column is None:
            raise ValueError(
                f"for covariates on {owner!r} alone, give emission as {{column: family}}"
            )
        elif owner == column == key:
            found |= _regressions(names, schema, None, {})
        elif owner == column:
            found[key.rpartition(".")[2]] = schema.terms(names)
    return found


def _blank(
    family: type[Emission],
    states: int,
    columns: Columns,
    options: Mapping[str, Any],
    regressions: Regressions,
) -> Emission:
    known, asked = (
        option_names(family),
        {name: terms for name, terms in regressions.items() if terms},
    )
    given = {name: value for name, value in options.items() if name in known}
    emission = family.for_columns(states, columns, **given)
    if "covariates" in known and asked:
        main = next((n for n in (None, "mean", main_parameter(emission)) if n in asked), "")
        emission = family.for_columns(
            states, columns, **given | {"covariates": asked.pop(main, ())}
        )
    on_zeros = asked.pop("zero_mass") if options.get("zero_mass") and "zero_mass" in asked else ()
    if asked:
        emission = Regressed(emission, {n or main_parameter(emission): t for n, t in asked.items()})
    if options.get("zero_mass") and "zero_mass" not in known:
        emission = ZeroMass(emission, np.full(states, 0.1))
    return Regressed(emission, {"zero_mass": on_zeros}) if on_zeros else emission


def _family(name: Any, options: Mapping[str, Any]) -> type[Emission]:
    if isinstance(name, str):
        require(name, FAMILIES, "emission")
        name = FAMILIES[name]
    if not isinstance(name, type) or not issubclass(name, Emission):
        raise ValueError(f"emission must be a name, an Emission or a dict of them, not {name!r}")
    return DoubleChain if name is Categorical and options.get("lags") else name


def _needs_one_response(name: Any, options: Mapping[str, Any]) -> bool:
    return _family(name, options).one_response or bool(options.get("zero_mass"))


def _check_options(families: list[type[Emission]], options: Mapping[str, Any]) -> None:
    known = [name for family in families for name in option_names(family)]
    for name in options:
        require(
            name, [*known, "zero_mass", *["lags"] * (Categorical in families)], "emission option"
        )


def _column(column: Column, schema: Schema, sources: Sequence[Source]) -> tuple[Column, Callable]:
    """With a function that gives its distinct values."""
    place, levels = schema.responses.index(column), column.levels
    for source in sources[1:] if levels else ():
        later = [
            c.levels or ()
            for p in source.parts()
            for c in schema_of(p).responses
            if c.name == column.name
        ]
        levels = tuple(dict.fromkeys(sum(later, levels or ())))
    return replace(column, levels=levels), partial(_distinct, sources, column.name, place)


def _distinct(sources: Sequence[Source], name: str, place: int) -> list[float]:
    found = [
        np.unique(
            b.y[..., part.responses.index(name) if name in part.responses else place][b.counted()]
        )
        for source in sources
        for part in source.parts()
        for b in slices_of(part)
    ]
    values = np.unique(
        np.concatenate(sources[0].placement.collect(np.unique(np.concatenate(found))))
    )
    if np.isnan(values).all():
        raise ValueError(f"all values of categorical response {name!r} are missing")
    return values[~np.isnan(values)].tolist()


def is_of(emission: Emission, family: Any) -> bool:
    emission = unwrapped(first_member(emission))
    if isinstance(emission, Independent) and not isinstance(family, Independent):
        asked = family if isinstance(family, Mapping) else dict.fromkeys(emission.columns, family)
        return all(is_of(emission[str(name)], one) for name, one in asked.items())
    if isinstance(family, Mapping):
        return all(is_of(emission, one) for one in family.values())
    if isinstance(family, Emission):
        return isinstance(emission, type(unwrapped(first_member(family))))
    return isinstance(emission, _family(family, {"lags": emission.describe().lags}))


def has_options(emission: Emission, options: Mapping[str, Any]) -> bool:
    """As far as the shapes of its parameters tell."""
    traits, base = emission.describe(), unwrapped(first_member(emission))
    if not options or not traits.states or not traits.responses or isinstance(base, Independent):
        return True
    _check_options([type(base)], options)
    columns: dict = {
        Column(str(j), traits.categories.get(j)): None for j in range(traits.responses)
    }
    given = {"covariates": base.describe().covariates, **options, "zero_mass": False}
    ours, theirs = (
        [(p.raw.size, getattr(p, "diagonal", None)) for p in parameters(e)]
        for e in (base, _blank(type(base), traits.states, columns, given, {}))
    )
    return ours == theirs and (
        not options.get("zero_mass") or hasattr(first_member(emission), "zero_mass")
    )
