"""Checks that a data set suits a model, with errors that say why it does not."""

import datetime
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxhmm._tracing import Alike, is_traced
from jaxhmm._warnings import warn
from jaxhmm.chains import chain_terms, transitions_of
from jaxhmm.data import (
    SPARSE,
    Block,
    Data,
    Schema,
    as_data,
    blocks_of,
    chunks_of,
    describe_row,
    labels_of,
    passed_checks,
    schema_of,
)
from jaxhmm.emissions import Traits, is_count
from jaxhmm.models._model import Model, fitted_schema, is_continuous_time, terms_of
from jaxhmm.models._reading import adapt_data_to_model, raw_tile, response_columns, rows_in_use

_SUPPORTS: dict[str, tuple[Callable[[Alike], Alike], str]] = {
    "count": (is_count, "counts (whole numbers from 0)"),
    "positive": (lambda y: y > 0, "positive values"),
    "proportion": (lambda y: (y > 0) & (y < 1), "values strictly between 0 and 1"),
    "angle": (lambda y: abs(y) < 2.01 * np.pi, "angles in radians, from -2 pi to 2 pi"),
}
_SUPPORTS |= {
    f"{name} or zero": (lambda y, rule=rule: rule(y) | (y == 0), f"{demand}, or 0")  # type: ignore[misc]
    for name, (rule, demand) in _SUPPORTS.items()
}


def checked(model: Model, data: Any, traits: Traits | None = None) -> Data:
    """Return `data` as a `Data` adapted to the model, or raise an error if they do not match.

    Traced values are not checked. The data remember the checks on values that they have passed, so
    that those are not repeated.
    """
    data, traits = adapt_data_to_model(model, as_data(data)), traits or model.emission.describe()
    chosen = response_columns(model, schema_of(data), traits)
    categories, supports = traits.categories, traits.supports
    for j, column in enumerate(schema_of(data).responses[i] for i in chosen):
        if column.levels is not None and j not in categories:
            raise ValueError(
                f"column {column.name!r} holds text or labels such as {column.levels[0]!r}, "
                'which needs a categorical emission: emission="categorical" (--emission)'
            )
    if not is_continuous_time(model):
        _check_calendar(fitted_schema(model), data)
    if is_traced(data):
        return data
    for block in blocks_of(data):
        if (
            block.allowed is not None
            and (block.allowed[..., model.states :].any(-1) & ~block.allowed.all(-1)).any()
        ):
            raise ValueError(f"known_states names a state beyond the model's {model.states}")
        check_occasions(model, block)
    if schema_of(data).covariates or traits.covariates or categories or supports:
        rules = tuple(tuple(part.items()) for part in (categories, supports, traits.most))
        key = tuple(chosen), rules, model.order, chain_terms(model.chain), traits.covariates
        if key not in passed_checks(data):
            _check_values(model, data, chosen)
            passed_checks(data).add(key)
    return data


def first_time(data: Data) -> str | None:
    """Return the time label of occasion 0, or None if times are unlabelled or start later."""
    times = labels_of(data)[1]
    if times is None or min(np.min(block.offsets) for block in blocks_of(data)):
        return None
    first = times.min()
    return str(pd.Timestamp(first) if isinstance(first, datetime.date) else first)


def _check_calendar(fitted: Schema | None, data: Data) -> None:
    """Raise or warn if the data's time steps or first time differ from the fitted data's.

    Also warn, once, if the times are so sparse on their grid that each row is taken as one step.
    """
    if schema_of(data).spacing == SPARSE and SPARSE not in passed_checks(data):
        passed_checks(data).add(SPARSE)
        warn(
            "the times are far apart on their grid, so each row is taken as one step; pass "
            'step="rows" (--step rows) if that is right, or fit with transition="continuous"'
        )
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
    spacings = fitted.spacing, schema_of(data).spacing
    if len({*spacings} - {None, SPARSE}) > 1 and spacings not in passed_checks(data):
        passed_checks(data).add(spacings)
        warn(
            f"the model moves in steps of {spacings[0]}, but these data in steps of {spacings[1]}; "
            f"read them with step={spacings[0]!r} (--step)"
        )
    if fitted.first_time and (first := first_time(data)) not in (None, fitted.first_time):
        raise ValueError(
            f"the model's tables by time begin at {fitted.first_time}, but these data at {first}; "
            "they must begin together, if only with a row of missing responses"
        )


def check_occasions(model: Model, block: Block, ahead: int = 0) -> None:
    """Raise if the chain's tables by time end before the block does, plus `ahead` more steps."""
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
    """Raise if a response is outside its family's support, or a needed covariate is missing."""
    rules = {j: _SUPPORTS[support] for j, support in model.emission.describe().supports.items()}
    for j, labels in (categories := model.emission.describe().categories).items():
        shown = ", ".join(map(repr, labels[:10])) + (", ..." if len(labels) > 10 else "")
        rules[j] = (lambda code: code >= 0, f"one of the categories {shown}")
    for block in chunks_of(data) if rules or terms_of(model) else ():
        tile, counted = raw_tile(model, schema_of(data), block, np), block.counted().T
        faults = [(j, ~is_valid(tile.y[:, j]), demand) for j, (is_valid, demand) in rules.items()]
        for j, most in model.emission.describe().most.items():
            limit = tile.covariates[most] if isinstance(most, str) else most
            faults.append((j, tile.y[:, j] > limit, f"no more than its trials, {most!r}"))
        for j, is_bad, demand in faults:
            for unit, row in np.argwhere((is_bad & counted & ~np.isnan(tile.y[:, j])).T)[:1]:
                column, value = schema_of(data).responses[chosen[j]], block.y[unit, row, chosen[j]]
                shown = repr(column.levels[int(value)]) if column.levels else f"{value:g}"
                hint = '; for zeros, use the emission option "zero_mass"' * bool(
                    value == 0 and j not in categories
                )
                raise ValueError(
                    f"column {column.name!r} must hold {demand}, but holds {shown} "
                    f"for {describe_row(data, block, unit, row)}{hint}"
                )
        for term, in_use in rows_in_use(model, tile).items():
            for unit, row in np.argwhere((np.isnan(tile.covariates[term]) & in_use & counted).T)[
                :1
            ]:
                name = next((c.name for c in schema_of(data).covariates if term in c.terms), term)
                hint = "; fill_gaps=True (--fill-gaps) carries it over occasions with no response"
                raise ValueError(
                    f"covariate {name!r} is missing for {describe_row(data, block, unit, row)}"
                    + hint * bool(np.isnan(block.y[unit, row]).all())
                )
