"""Construction of an emission from the arguments of `fit`, with placeholders for its values."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxhmm._arguments import check_choice
from jaxhmm.data import Column, Schema, chunks_of, schema_of
from jaxhmm.emissions import (
    FAMILIES,
    Categorical,
    DoubleChain,
    Emission,
    Independent,
    Regressed,
    ZeroMass,
    first_class_emission,
    main_parameter,
    option_names,
    unwrapped,
)
from jaxhmm.execution import Source
from jaxhmm.parameters import parameters

Columns = Mapping[Column, Callable]
"""Each response column, with a function that returns its distinct values."""
Regressions = Mapping[str | None, tuple[str, ...]]
"""The regression terms of each parameter. The key None stands for the family's main parameter."""


def build_emission(
    states: int,
    families: Any,
    options: Mapping[str, Any],
    covariates: Any,
    schema: Schema,
    sources: Sequence[Source],
) -> Emission:
    """Build the emission that the arguments of `fit` describe, with placeholder values.

    `families` is one family or `{column: family}`. A categorical response gets every category that
    occurs in any of the `sources`.
    """
    columns, options = (
        dict(_column_with_values(c, schema, sources) for c in schema.responses),
        dict(options),
    )
    named = {column.name: column for column in columns}
    if not isinstance(families, Mapping):
        is_by_column = any(name in named and isinstance(v, Mapping) for name, v in options.items())
        if not is_by_column and (len(columns) == 1 or not _needs_one_response(families, options)):
            _check_options([_family_class(families, options)], options)
            found = _terms_by_parameter(
                covariates, schema, next(iter(named)) if len(named) == 1 else None, named
            )
            return _build_family(_family_class(families, options), states, columns, options, found)
        families = dict.fromkeys(named, families)

    column_options = {
        name: options.pop(name) for name in named if isinstance(options.get(name), Mapping)
    }
    family_of = {
        str(n): _family_class(f, options | column_options.get(str(n), {}))
        for n, f in families.items()
    }
    _check_options(list(family_of.values()), options)
    # With a family for each column, a plain list of covariates goes to the families that have a
    # built-in regression. If none has, it goes to all of them.
    with_regression = [
        n for n, kind in family_of.items() if "covariates" in option_names(kind)
    ] or list(family_of)
    items, unused = {}, set(covariates) if isinstance(covariates, Mapping) else set()
    for name, family in family_of.items():
        check_choice(name, named, "response column")
        _check_options([family], column_options.get(name, {}))
        column, given = {named[name]: columns[named[name]]}, options | column_options.get(name, {})
        found = _terms_by_parameter(covariates, schema, name, named)
        if isinstance(covariates, Mapping):
            parameter_names = {
                p.name for p in parameters(_build_family(family, states, column, given, {}))
            } | {"mean"}
            found = {
                p: terms
                for p, terms in found.items()
                if p in parameter_names or p not in covariates
            }
            unused -= {*found, name, *(f"{name}.{p}" for p in found)}
        elif name not in with_regression:
            found = {}
        items[name] = _build_family(family, states, column, given, found)
    for key in unused:
        raise ValueError(f"emission_covariates names {key!r}, which is no column or parameter")
    return Independent(items)


def _terms_by_parameter(
    covariates: Any, schema: Schema, column: str | None, columns: Mapping[str, Column]
) -> Regressions:
    """Return the regression terms that `emission_covariates` puts on each parameter of `column`.

    A key of `covariates` names a parameter, a column, or both, as in "step.scale". `column` is None
    if one family models several columns together.
    """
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
            found |= _terms_by_parameter(names, schema, None, {})
        elif owner == column:
            found[key.rpartition(".")[2]] = schema.terms(names)
    return found


def _build_family(
    family: type[Emission],
    states: int,
    columns: Columns,
    options: Mapping[str, Any],
    regressions: Regressions,
) -> Emission:
    """Build one family's emission, wrapped in `Regressed` or `ZeroMass` if it needs them."""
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


def _family_class(name: Any, options: Mapping[str, Any]) -> type[Emission]:
    """Return the emission class for a name or a class. "categorical" with lags is `DoubleChain`."""
    if isinstance(name, str):
        check_choice(name, FAMILIES, "emission")
        name = FAMILIES[name]
    if not isinstance(name, type) or not issubclass(name, Emission):
        raise ValueError(f"emission must be a name, an Emission or a dict of them, not {name!r}")
    return DoubleChain if name is Categorical and options.get("lags") else name


def _needs_one_response(name: Any, options: Mapping[str, Any]) -> bool:
    return _family_class(name, options).one_response or bool(options.get("zero_mass"))


def _check_options(families: list[type[Emission]], options: Mapping[str, Any]) -> None:
    known = [name for family in families for name in option_names(family)]
    for name in options:
        check_choice(
            name, [*known, "zero_mass", *["lags"] * (Categorical in families)], "emission option"
        )


def _column_with_values(
    column: Column, schema: Schema, sources: Sequence[Source]
) -> tuple[Column, Callable]:
    """Return the column with the levels of all sources, and a function for its distinct values."""
    position, levels = schema.responses.index(column), column.levels
    for source in sources[1:] if levels else ():
        later = [
            c.levels or ()
            for p in source.parts()
            for c in schema_of(p).responses
            if c.name == column.name
        ]
        levels = tuple(dict.fromkeys(sum(later, levels or ())))
    return replace(column, levels=levels), partial(_distinct_values, sources, column.name, position)


def _distinct_values(sources: Sequence[Source], name: str, position: int) -> list[float]:
    """Return the sorted distinct values of one response, over all sources and processes."""
    found = [
        np.unique(
            b.y[..., part.responses.index(name) if name in part.responses else position][
                b.counted()
            ]
        )
        for source in sources
        for part in source.parts()
        for b in chunks_of(part)
    ]
    values = np.unique(
        np.concatenate(sources[0].placement.collect(np.unique(np.concatenate(found))))
    )
    if np.isnan(values).all():
        raise ValueError(f"all values of categorical response {name!r} are missing")
    return values[~np.isnan(values)].tolist()


def is_of_family(emission: Emission, family: Any) -> bool:
    """Return whether `emission` is of `family`, which is given as for `fit(emission=...)`."""
    emission = unwrapped(first_class_emission(emission))
    if isinstance(emission, Independent) and not isinstance(family, Independent):
        asked = family if isinstance(family, Mapping) else dict.fromkeys(emission.columns, family)
        return all(is_of_family(emission[str(name)], one) for name, one in asked.items())
    if isinstance(family, Mapping):
        return all(is_of_family(emission, one) for one in family.values())
    if isinstance(family, Emission):
        return isinstance(emission, type(unwrapped(first_class_emission(family))))
    return isinstance(emission, _family_class(family, {"lags": emission.describe().lags}))


def has_options(emission: Emission, options: Mapping[str, Any]) -> bool:
    """Return whether `emission` agrees with `options`, as far as its parameters' shapes show."""
    traits, base = emission.describe(), unwrapped(first_class_emission(emission))
    if not options or not traits.states or not traits.responses or isinstance(base, Independent):
        return True
    _check_options([type(base)], options)
    columns: dict = {
        Column(str(j), traits.categories.get(j)): None for j in range(traits.responses)
    }
    given = {"covariates": base.describe().covariates, **options, "zero_mass": False}
    ours, theirs = (
        [(p.raw.size, getattr(p, "diagonal", None)) for p in parameters(e)]
        for e in (base, _build_family(type(base), traits.states, columns, given, {}))
    )
    return ours == theirs and (
        not options.get("zero_mass") or hasattr(first_class_emission(emission), "zero_mass")
    )
