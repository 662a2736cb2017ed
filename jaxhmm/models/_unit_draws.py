"""Drawing one unit's rows: its states, and its observations given them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxhmm._tracing import Values, numpy_rules, vary_together
from jaxhmm.chains import inner_states_of, inner_tables, log_factors, transitions_of
from jaxhmm.data import Schema, Tile
from jaxhmm.emissions import CLASS
from jaxhmm.inference import clipped_row
from jaxhmm.models import _future, _reading
from jaxhmm.models._model import Model
from jaxhmm.models._past import initial_past, next_past
from jaxhmm.parameters import parameters

# A row's noise is many times the size of its result, and grows with the states. Drawing the rows in
# batches keeps the working memory in proportion to the result, under any `vmap`.
_BATCHES_PER_STATE = 8
_MOST_ROWS_PER_BATCH = 4096

Terms = dict[str, Array]


class Row(NamedTuple):
    """One simulated row, or all the rows of a unit along a leading time axis."""

    state: Array
    y: Array
    x: Array
    """The covariates, with their lagged responses filled in."""
    terms: Terms
    """Everything that the emission read as a covariate, including its past and the class."""


def row_terms(model: Model, schema: Schema, x: Values) -> Terms:
    """Return the regression terms of one row of covariates, taking missing values as 0."""
    found = _reading.regression_terms(model, schema, jnp.nan_to_num(x)[None])
    return {name: jnp.asarray(value)[0] for name, value in found.items()}


def row_tables(model: Model, terms: Terms, occasion: ArrayLike) -> tuple[Array, Array]:
    """Return the log initial and transition tables of the inner states, for one row."""
    factors = log_factors(model.chain, Tile.single(jnp.zeros((), _dtype(model)), terms, occasion))
    initial, moves = inner_tables(model.chain, factors)
    return initial[..., 0], (moves if moves.ndim == initial.ndim + 1 else moves[0])[..., 0]


@numpy_rules()
def draw_rows(
    model: Model,
    schema: Schema,
    key: Array,
    x: Array,
    offset: Array,
    given: Array,
    known: ArrayLike,
    past: dict[str, Any],
    opening: Array | None = None,
) -> Row:
    """Draw one unit's states and observations, with a row for each row of the covariates `x`.

    `given` holds 2h inner states: those of the h rows before the first, and then those of the first
    h rows. Only the first `known` rows keep their given state, and the others are drawn.

    `offset` is the occasion of the first row, and `past` is that row's past (see `initial_past`).
    `opening` holds the responses of the first rows, which an emission with lags conditions on.
    Those that are NaN are drawn.
    """
    model, key, x, offset, given = vary_together((model, key, x, offset, given))
    order, times = inner_states_of(model.chain).order, jnp.arange(len(x))
    settled = jnp.full(len(x), -1, jnp.int32)
    if order:
        settled = jnp.where(times < known, given[order + jnp.minimum(times, order - 1)], settled)
    inputs = _Inputs(times, jax.random.split(key, len(x)), x, settled.astype(jnp.int32))
    history = tuple(given[:order].astype(jnp.int32))
    if past or any(column.lag for column in schema.covariates):
        return _draw_in_turn(model, schema, inputs, offset, history, past, opening)
    return _draw_states_first(model, schema, inputs, offset, history)


class _Inputs(NamedTuple):
    """The values that are known for each row before any row is drawn."""

    time: Int[Array, "*time"]
    key: Array
    x: Float[Array, "*time covariate"]
    settled: Int[Array, "*time"]
    """The row's inner state, or -1 if that is to be drawn."""


def _walk(
    history: tuple[Array, ...],
    log_moves: Float[Array, "#time *history state"],
    noise: Float[Array, "time state"],
    settled: Int[Array, " time"],
) -> tuple[tuple[Array, ...], Int[Array, " time"]]:
    """Continue a path from its last h states by the Gumbel-max trick.

    Return the new last h states, and the path.
    """

    def step(history: tuple[Array, ...], t: Array) -> tuple[tuple[Array, ...], Array]:
        scores = log_moves[t if len(log_moves) > 1 else 0, *history] + noise[t]
        state = jnp.where(settled[t] < 0, lax.argmax(scores, 0, jnp.int32), settled[t])
        return (*history, state)[1:], state

    return lax.scan(step, history, jnp.arange(len(noise), dtype=jnp.uint32))


def _draw_states_first(
    model: Model, schema: Schema, inputs: _Inputs, offset: Array, history: tuple[Array, ...]
) -> Row:
    """Draw rows that read no earlier observation. Only the walk of the states is sequential."""
    homogeneous, states = (
        _homogeneous_moves(model, schema, inputs, offset),
        len(inner_states_of(model.chain).states),
    )

    def draw_batch(history: tuple[Array, ...], rows: _Inputs) -> tuple[tuple[Array, ...], Row]:
        def terms_at(x: Array) -> Terms:
            return row_terms(model, schema, x)

        def moves_at(x: Array, t: Array) -> Array:
            return row_tables(model, terms_at(x), offset + t)[1]

        def observe(key: Array, x: Array, inner: Array) -> Row:
            state, terms, drawn = _emit(model, key, terms_at(x), inner)
            return Row(state, _as_stored(model, schema, drawn), x, terms)

        moves = jax.vmap(moves_at)(rows.x, rows.time) if homogeneous is None else homogeneous[None]
        state_keys, emission_keys = jax.vmap(jax.random.split, out_axes=1)(rows.key)
        noise = jax.vmap(lambda key: jax.random.gumbel(key, (states,), moves.dtype))(state_keys)
        history, path = _walk(history, moves, noise, rows.settled)
        return history, jax.vmap(observe)(emission_keys, rows.x, path)

    length = len(inputs.time)
    size = min(-(-length // (_BATCHES_PER_STATE * states)), _MOST_ROWS_PER_BATCH)
    count = -(-length // size)

    def in_batches(a: Array) -> Array:
        """Split the rows into batches. The last is padded with rows whose draws are dropped."""
        return jnp.concatenate([a, a[: count * size - length]]).reshape(count, size, *a.shape[1:])

    batches = jax.tree.map(in_batches, inputs)
    _, drawn = lax.scan(draw_batch, vary_together(history, model, inputs), batches)
    return jax.tree.map(lambda a: a.reshape(count * size, *a.shape[2:])[:length], drawn)


def _draw_in_turn(
    model: Model,
    schema: Schema,
    inputs: _Inputs,
    offset: Array,
    history: tuple[Array, ...],
    past: dict[str, Any],
    opening: Array | None,
) -> Row:
    """Draw rows one after another, since each reads the observations before it."""
    traits, dtype = model.emission.describe(), _dtype(model)
    homogeneous = _homogeneous_moves(model, schema, inputs, offset)

    def step(carry: tuple, row: _Inputs) -> tuple[tuple, Row]:
        (history, last_x, last_y, past), (t, key, x, settled) = carry, row
        x = jnp.where(t > 0, _future.fill_lags(schema, x, last_x, last_y), x)
        terms, (state_key, emission_key) = row_terms(model, schema, x) | past, jax.random.split(key)
        moves = row_tables(model, terms, offset + t)[1] if homogeneous is None else homogeneous
        inner = jax.random.categorical(state_key, moves[*history]).astype(jnp.int32)
        inner = jnp.where(settled < 0, inner, settled)
        state, terms, drawn = _emit(model, emission_key, terms, inner)
        if opening is not None:
            # The likelihood conditions on the opening rows, so they must say nothing about the
            # states. A missing one is therefore drawn from a state that is chosen at random.
            sample_key, choice_key = jax.random.split(jax.random.fold_in(key, 2))
            fresh = terms | {
                name: jnp.asarray(x, dtype) for name, x in initial_past(traits).items()
            }
            other = jax.random.choice(choice_key, model.emission.sample(sample_key, fresh)).astype(
                dtype
            )
            kept = clipped_row(opening, t).astype(dtype)
            lags = np.array([traits.lags.get(j, 0) for j in range(len(drawn))])
            drawn = jnp.where(t < lags, jnp.where(jnp.isnan(kept), other, kept), drawn)
        past, y = next_past(traits, terms, drawn, state), _as_stored(model, schema, drawn)
        return ((*history, inner)[1:], x, y, past), Row(state, y, x, terms)

    past = {name: jnp.asarray(value, dtype) for name, value in past.items()}
    start = history, inputs.x[0], jnp.full(len(schema.responses), jnp.nan, dtype), past
    return lax.scan(step, vary_together(start, model, inputs), inputs)[1]


def _dtype(model: Model) -> np.dtype:
    return jnp.result_type(*(jnp.asarray(p.raw) for p in parameters(model)))


def _homogeneous_moves(
    model: Model, schema: Schema, inputs: _Inputs, offset: Array
) -> Array | None:
    """Return the log transition table that all rows share, or None if it varies."""
    if not transitions_of(model.chain).homogeneous:
        return None
    return row_tables(model, row_terms(model, schema, inputs.x[0]), offset)[1]


def _emit(model: Model, key: Array, terms: Terms, inner: Array) -> tuple[Array, Terms, Array]:
    """Draw one row's responses in an inner state.

    Return the user's state, the terms with the latent class added if it is read, and the draw.
    """
    (_, states, classes), dtype = inner_states_of(model.chain), _dtype(model)
    state = jnp.asarray(states, jnp.int32)[inner]
    if model.emission.describe().classes > 1:
        terms = terms | {CLASS: jnp.asarray(classes, dtype)[inner]}
    return state, terms, model.emission.sample(key, terms)[state].astype(dtype)


def _as_stored(model: Model, schema: Schema, drawn: Array) -> Array:
    """Put drawn responses in the data's columns and coding. The other columns are missing."""
    chosen = _reading.response_columns(model, schema)
    for j, labels in model.emission.describe().categories.items():
        values = jnp.asarray(_reading.stored_values(labels, schema.responses[chosen[j]]))
        drawn = drawn.at[j].set(values[drawn[j].astype(int)].astype(drawn.dtype))
    return jnp.full(len(schema.responses), jnp.nan, drawn.dtype).at[np.array(chosen)].set(drawn)
