"""Results with a row for each occasion, such as state probabilities, paths and residuals.

They are computed a few units at a time, and returned without padding.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy
from jax import Array

from jaxhmm._warnings import warn
from jaxhmm.data import Block, Data, Schema, blocks_of, by_occasion, schema_of
from jaxhmm.emissions import category_values
from jaxhmm.execution import (
    Placement,
    bucket_rows,
    guarded_if_needed,
    in_precision,
    plan_for,
    program,
)
from jaxhmm.inference import Plan
from jaxhmm.models import (
    HMM,
    Forecast,
    TileFunction,
    class_marginals,
    contexts,
    decoder,
    filtered,
    map_over_units,
    predicted,
    predictive_distribution,
    raw_tile,
    response_columns,
    smoothed,
    with_past,
)
from jaxhmm.results._entry import Entry
from jaxhmm.solvers import Layout


@dataclasses.dataclass(frozen=True)
class RowResult:
    """This class describes a result with a row for each occasion, and computes it for a block.

    `function` is applied to each unit. `field` picks one field of what it returns.
    """

    function: TileFunction
    field: str | None = None
    marks_unproved: bool = False
    """Whether to set a unit's rows to NaN if its log-likelihood is NaN.

    That shows `guarded_if_needed` where the fast form may have underflowed.
    """
    finish: Callable[[np.ndarray], np.ndarray] = dataclasses.field(
        default=np.asarray, compare=False
    )
    """A last step on the host. Results that differ only in this share a compiled program."""

    def __call__(
        self, layout: Layout, schema: Schema, plan: Plan, point: Array, block: Block
    ) -> Array:
        result = map_over_units(self.function, layout.model(point), schema, block, plan)
        values = result if self.field is None else getattr(result, self.field)
        if self.marks_unproved and not plan.guarded:
            return jnp.where(jnp.isnan(result.log_likelihood)[:, None, None], jnp.nan, values)
        return values


SMOOTHED = RowResult(smoothed, "marginals", marks_unproved=True)
FILTERED, CLASSES = RowResult(filtered, "marginals"), RowResult(class_marginals)


def rows_for_decoding(method: str) -> RowResult:
    """Return the `RowResult` for a decoding method: the Viterbi path, or "local" decoding."""
    if method == "local":
        return dataclasses.replace(SMOOTHED, finish=_likeliest_states)
    return RowResult(decoder(method))


def _likeliest_states(marginals: np.ndarray) -> np.ndarray:
    """Return each row's likeliest state, or -1 for an impossible row."""
    return np.where(marginals.any(-1), marginals.argmax(-1), -1)


def warn_if_impossible(
    values: np.ndarray, index: pd.Index, filtered: Callable[[], np.ndarray]
) -> None:
    """Warn if the data have probability 0, and name the first row at which they do.

    `values` is a path or state probabilities. `filtered` computes the filtered probabilities, and
    is called only to find that row.
    """
    if (values < 0 if values.ndim == 1 else values @ np.ones(values.shape[1]) == 0).any():
        first = index[[(filtered().sum(1) == 0).argmax()]]
        labels = [first.get_level_values(i).tolist()[0] for i in range(first.nlevels)]
        place = f"unit {labels[0]!r} at " * (len(labels) > 1) + f"time {labels[-1]}"
        warn(
            f"the data are impossible under the model, first for {place}, so "
            "that series has states "
            "of -1 and probabilities of 0; pseudocounts in the fit keep estimates away from 0"
        )


@program
def _of_block(kind: RowResult, layout: Layout, schema: Schema, plan: Plan) -> Callable:
    return lambda point, block: kind(layout, schema, plan, point, block)


def rows(
    kind: RowResult, layout: Layout, data: Data, recursion: str, placement: Placement
) -> np.ndarray:
    """Compute `kind` for all the data, and return a row for each occasion, in the data's order."""
    layout.checked(data)

    def run(block: Block) -> np.ndarray:
        padded = block.padded(len(block.y), bucket_rows(*block.y.shape[:2]))
        arguments = layout.template_point, in_precision(padded, np.float64)

        def under(plan: Plan) -> np.ndarray:
            return np.asarray(_of_block(kind, layout, schema_of(data), plan)(*arguments))

        return kind.finish(guarded_if_needed(kind, under, plan_for(recursion)))

    with placement.active():
        blocks = [block.in_numpy() for block in blocks_of(data)]
        return by_occasion(data, [np.concatenate([run(s) for s in b.chunks()]) for b in blocks])


def join_unpadded(parts: list[tuple[np.ndarray, np.ndarray]], lengths: np.ndarray) -> np.ndarray:
    """Join padded results into one array with a row for each occasion, unit after unit.

    Each of the `parts` holds the numbers of some units, and their results as `(units, 1, T, ...)`.
    """
    starts, like = np.cumsum(lengths) - lengths, parts[0][1]
    result = np.empty((lengths.sum(), *like.shape[3:]), like.dtype)
    for units, values in parts:
        steps = np.arange(values.shape[2])
        exists = steps < lengths[units, None]
        result[(starts[units, None] + steps)[exists]] = values[:, 0][exists]
    return result


def by_state(values: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """Return a frame with a column for each state."""
    return pd.DataFrame(values, index, pd.RangeIndex(values.shape[1], name="state"), copy=False)


def _responses_and_terms(model: HMM, data: Data) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the coded responses and the regression terms, lags included, for each occasion."""
    traits, blocks = (
        model.emission.describe(),
        (in_precision(b.in_numpy(), float) for b in blocks_of(data)),
    )
    tiles = [with_past(traits, raw_tile(model, schema_of(data), b, np))[:2] for b in blocks]
    return jax.tree.map(lambda *x: by_occasion(data, [np.moveaxis(a, -1, 0) for a in x]), *tiles)


def one_step_forecasts(model: HMM, entry: Entry, recursion: str) -> Forecast:
    """Return the forecast of each occasion of `entry.data` from the occasions before it."""
    own = entry.new_rows()
    weights = rows(RowResult(predicted), Layout(model), entry.whole, recursion, Placement())[own]
    terms = {name: x[own, None] for name, x in _responses_and_terms(model, entry.whole)[1].items()}
    terms |= {
        n: 1.0 * x[None] for n, x in contexts(model.emission.describe(), model.states).items()
    }
    return Forecast(model, weights, terms, False)


def residuals(model: HMM, entry: Entry, recursion: str, seed: int) -> pd.DataFrame:
    """Return the forecast pseudo-residuals: the normal quantile of each value's predictive CDF."""
    forecast = one_step_forecasts(model, entry, recursion)
    rng, data = np.random.default_rng(seed), entry.data
    y, traits, columns = (
        _responses_and_terms(model, entry.whole)[0][entry.new_rows()],
        model.emission.describe(),
        {},
    )
    for j, position in enumerate(response_columns(model, schema_of(data))):
        distribution, values, support = (
            predictive_distribution(forecast, j),
            y[:, j],
            traits.supports.get(j, ""),
        )
        if labels := traits.categories.get(j):
            values = np.where(
                np.isnan(values), np.nan, category_values(labels)[np.nan_to_num(values).astype(int)]
            )
        discrete = (
            labels
            or support == "count"
            or hasattr(getattr(distribution.parts, "dist", None), "pmf")
        )
        # Where the CDF jumps at the value, draw uniformly within the jump. A continuous CDF has no
        # jump, so there the draw changes nothing.
        has_jump = bool(discrete) | (support.endswith("zero") & (values == 0))
        uniform, just_below = rng.random(len(y)), values - has_jump * 1e-12 * np.abs(values).clip(1)
        with np.errstate(invalid="ignore"):
            below, above = (
                np.logaddexp(
                    np.log(uniform) + distribution.log_tail(values, side),
                    np.log1p(-uniform) + distribution.log_tail(just_below, side),
                )
                for side in (-1, 1)
            )
        scores = scipy.special.ndtri_exp(np.minimum(below, above)) * np.where(below < above, 1, -1)
        columns[data.responses[position]] = np.where(np.isnan(values), np.nan, scores)
    return pd.DataFrame(columns, data.index)
