"""What an emission reads beside its covariates: earlier rows, earlier states and the class."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Int

from jaxhmm._tracing import Alike, namespace
from jaxhmm.data import Tile
from jaxhmm.emissions import CLASS, Traits, earlier_covariate, earlier_response, earlier_state


def contexts(traits: Traits, states: int) -> dict[str, Int[np.ndarray, " context"]]:
    """Every combination that it reads of the class and the earlier states, oldest first."""
    sizes = {CLASS: traits.classes} if traits.classes > 1 else {}
    sizes |= {earlier_state(lag): states for lag in range(traits.earlier_states, 0, -1)}
    return dict(zip(sizes, map(np.ravel, np.indices(tuple(sizes.values()))), strict=True))


def _names(traits: Traits) -> dict[int | str, list[str]]:
    """For each response's position and each covariate's name, the names of its earlier values."""
    lags = range(1, traits.earlier_states + 1)
    return {
        **{j: [earlier_response(n + 1, j) for n in range(p)] for j, p in traits.lags.items()},
        **{term: [earlier_covariate(term, n) for n in lags] for term in traits.covariates},
    }


def _earlier(rows: Alike, lag: int) -> Alike:
    xp, lag = namespace(rows), min(lag, len(rows))
    return xp.concatenate([xp.full_like(rows[:lag], np.nan), rows[: len(rows) - lag]])


def lacks_past(
    traits: Traits, past: Mapping[str, Alike], responses: int
) -> Bool[Alike, " response *cells"]:
    xp, names = namespace(past), _names(traits)
    marks = [sum(xp.isnan(past[name]) for name in names.get(j, ())) > 0 for j in range(responses)]
    return xp.stack(xp.broadcast_arrays(*map(xp.asarray, marks)))


def with_past(traits: Traits, tile: Tile) -> Tile:
    """With earlier rows among its covariates. A response that lacks them becomes missing."""
    if not traits.lags:
        return tile
    past = {
        name: _earlier(tile.covariates[source] if isinstance(source, str) else tile.y[:, source], n)
        for source, names in _names(traits).items()
        for n, name in enumerate(names, 1)
    }
    lacking = lacks_past(traits, past, tile.y.shape[1]).swapaxes(0, 1)
    y = namespace(tile.y).where(lacking, np.nan, tile.y)
    return Tile(y, {**tile.covariates, **past}, tile.offsets)


def no_past(traits: Traits) -> dict[str, float]:
    past = {name: np.nan for names in _names(traits).values() for name in names}
    return past | {earlier_state(n + 1): 0.0 for n in range(traits.earlier_states)}


def next_past(
    traits: Traits, terms: Mapping[str, Alike], y: Alike, state: Alike
) -> dict[str, Alike]:
    """From one row's covariates, with its own past among them, and its responses and state."""
    lines = [
        (terms[s] if isinstance(s, str) else y[s], names) for s, names in _names(traits).items()
    ]
    lines.append((state, [earlier_state(n + 1) for n in range(traits.earlier_states)]))
    return {
        name: (terms[names[n - 1]] if n else latest).astype(y.dtype)
        for latest, names in lines
        for n, name in enumerate(names)
    }
