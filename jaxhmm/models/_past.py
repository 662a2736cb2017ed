"""The inputs of an emission besides its covariates: earlier rows, earlier states and the class.

The emission reads all of them as extra covariates. The *past* of a row is a dictionary of the
earlier responses, covariates and states that it reads.
"""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Int

from jaxhmm._tracing import Alike, namespace
from jaxhmm.data import Tile
from jaxhmm.emissions import CLASS, Traits, earlier_covariate, earlier_response, earlier_state


def contexts(traits: Traits, states: int) -> dict[str, Int[np.ndarray, " context"]]:
    """Enumerate the contexts: the combinations of class and earlier states that an emission reads.

    The result maps each one's covariate name to its value in every context. The class varies
    slowest, then the oldest state. It is empty if the emission reads neither.
    """
    sizes = {CLASS: traits.classes} if traits.classes > 1 else {}
    sizes |= {earlier_state(lag): states for lag in range(traits.earlier_states, 0, -1)}
    return dict(zip(sizes, map(np.ravel, np.indices(tuple(sizes.values()))), strict=True))


def _lag_names(traits: Traits) -> dict[int | str, list[str]]:
    """Map each lagged response's position and each covariate's name to the names of its lags."""
    lags = range(1, traits.earlier_states + 1)
    return {
        **{j: [earlier_response(n + 1, j) for n in range(p)] for j, p in traits.lags.items()},
        **{term: [earlier_covariate(term, n) for n in lags] for term in traits.covariates},
    }


def _lagged(rows: Alike, lag: int) -> Alike:
    """Shift the rows `lag` steps later in time, and fill the first ones with NaN."""
    xp, lag = namespace(rows), min(lag, len(rows))
    return xp.concatenate([xp.full_like(rows[:lag], np.nan), rows[: len(rows) - lag]])


def lacks_past(
    traits: Traits, past: Mapping[str, Alike], responses: int
) -> Bool[Alike, " response *cells"]:
    """Return, for each response, where any of the earlier values that it needs is missing."""
    xp, names = namespace(past), _lag_names(traits)
    marks = [sum(xp.isnan(past[name]) for name in names.get(j, ())) > 0 for j in range(responses)]
    return xp.stack(xp.broadcast_arrays(*map(xp.asarray, marks)))


def with_past(traits: Traits, tile: Tile) -> Tile:
    """Add the earlier rows that the emission reads to the tile's covariates.

    A response becomes missing wherever one of its own lags is missing.
    """
    if not traits.lags:
        return tile
    past = {
        name: _lagged(tile.covariates[source] if isinstance(source, str) else tile.y[:, source], n)
        for source, names in _lag_names(traits).items()
        for n, name in enumerate(names, 1)
    }
    lacking = lacks_past(traits, past, tile.y.shape[1]).swapaxes(0, 1)
    y = namespace(tile.y).where(lacking, np.nan, tile.y)
    return Tile(y, {**tile.covariates, **past}, tile.offsets)


def initial_past(traits: Traits) -> dict[str, float]:
    """Return the past of a first row: NaN for the earlier values and 0 for the earlier states."""
    past = {name: np.nan for names in _lag_names(traits).values() for name in names}
    return past | {earlier_state(n + 1): 0.0 for n in range(traits.earlier_states)}


def next_past(
    traits: Traits, terms: Mapping[str, Alike], y: Alike, state: Alike
) -> dict[str, Alike]:
    """Return the past of the next row, given this row's terms, responses and state.

    `terms` holds this row's covariates and its own past.
    """
    sources = [
        (terms[s] if isinstance(s, str) else y[s], names) for s, names in _lag_names(traits).items()
    ]
    sources.append((state, [earlier_state(n + 1) for n in range(traits.earlier_states)]))
    return {
        name: (terms[names[n - 1]] if n else latest).astype(y.dtype)
        for latest, names in sources
        for n, name in enumerate(names)
    }
