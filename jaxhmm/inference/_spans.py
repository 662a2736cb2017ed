"""Runs a recursion in parallel over time.

Every recursion here is linear in its message, in some sense of "linear". So what a *span* of rows
does to any message is described by its *transfer*: usually a matrix, found by passing each basis
message through the span. There are three stages:

1. The transfers of all spans are computed, side by side.
2. The transfers are joined, to give the message that enters each span. Neighbours are composed in
   pairs, then pairs of pairs, so the depth is the logarithm of their number.
3. All spans run the ordinary recursion from those messages, side by side.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxhmm._tracing import vary_together
from jaxhmm.inference._logspace import log, neginf_to_zero
from jaxhmm.inference._short_axes import max_leading, sum_leading

Message: TypeAlias = Any
Transfer: TypeAlias = Any
Row = tuple[Array, PyTree]
"""A time, and the scanned arrays at that time."""


class Join(NamedTuple):
    """The two operations that join spans: applying a transfer to a message, and composing two."""

    apply: Callable[[Message, Transfer], Message]
    compose: Callable[[Transfer, Transfer], Transfer]
    """Returns the transfer of the first span followed by the second."""


class Semiring(NamedTuple):
    """The arithmetic of messages, of shape `(histories, *lanes)`, and of their transfer matrices.

    Both need only be right up to a common factor.
    """

    identity: Callable[[Message], Transfer]
    """Returns the identity matrix for messages of the given one's shape and dtype."""
    product: Callable[[Message, Transfer], Message]
    """Multiplies a message, as a row vector, by a matrix."""
    rescale: Callable[[PyTree, int], PyTree]
    """Divides by a factor common to the given number of leading axes, to keep entries near 1."""

    @property
    def join(self) -> Join:
        return Join(
            lambda message, matrix: self.rescale(self.product(message, matrix), 1),
            lambda first, second: self.rescale(jax.vmap(self.product, (0, None))(first, second), 2),
        )


def _eye(message: Array) -> Array:
    eye = jnp.eye(len(message), dtype=message.dtype)
    eye = jnp.expand_dims(eye, range(2, message.ndim + 1))
    return jnp.broadcast_to(eye, (len(message), *message.shape))


def _largest(log_x: Array, axes: int = 1) -> Array:
    return neginf_to_zero(max_leading(lax.stop_gradient(log_x), axes))


def subtract_largest(log_x: Array, axes: int) -> Array:
    return log_x - _largest(log_x, axes)


def _log_product(message: Array, matrix: Array) -> Array:
    terms = message[:, None] + matrix
    shift = _largest(terms)
    return log(sum_leading(jnp.exp(terms - shift))) + shift


LOG = Semiring(lambda message: log(_eye(message)), _log_product, subtract_largest)
"""Sums of products of weights that are held as logarithms. Nothing can underflow."""
MAX = LOG._replace(product=lambda message, matrix: max_leading(message[:, None] + matrix))
"""The same with a maximum in place of the sum, for Viterbi's algorithm."""
PROBABILITY = Semiring(
    _eye, lambda message, matrix: sum_leading(message[:, None] * matrix), lambda x, axes: x
)
"""Plain sums of products, for distributions and stochastic matrices, which need no rescaling."""
LOOKUP = Join(
    lambda history, ends: jnp.take_along_axis(ends, history[None], 0, mode="clip")[0],
    lambda first, second: jnp.take_along_axis(second, first, 0, mode="clip"),
)
"""The join for following a path, where the message is the index of one history.

A transfer lists, for each history that enters a span, the history that leaves it.
"""


def entering_messages(
    join: Join, first: Message, transfers: Transfer, reverse: bool = False
) -> Message:
    """Return the message that enters each span, from the first one and the stacked transfers."""
    if reverse:
        return _flip(entering_messages(join, first, _flip(transfers)))
    if (count := len(jax.tree.leaves(transfers)[0])) == 1:
        return jax.tree.map(lambda x: x[None], first)
    # The last transfer leads to no span, so any will do to complete the last pair.
    pairs = jax.tree.map(lambda x: cut(x, 2), transfers)
    earlier, later = (jax.tree.map(lambda x, i=i: x[:, i], pairs) for i in range(2))
    into_earlier = entering_messages(join, first, jax.vmap(join.compose)(earlier, later))
    into_later = jax.vmap(join.apply)(into_earlier, earlier)
    return jax.tree.map(lambda *x: uncut(jnp.stack(x, 1), count), into_earlier, into_later)


def _flip(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: lax.rev(x, (0,)), tree)


def cut(x: Array, span: int) -> Array:
    """Split the first axis into `(spans, span)`. The last span is padded with zeros."""
    if extra := -len(x) % span:
        x = lax.pad(x, jnp.zeros((), x.dtype), [(0, extra, 0)] + [(0, 0, 0)] * (x.ndim - 1))
    return x.reshape(len(x) // span, span, *x.shape[1:])


def uncut(x: Array, rows: int) -> Array:
    """Undo `cut`: merge the first two axes, and keep the first `rows` rows."""
    return x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])[:rows]


class TransferRule(NamedTuple):
    """How one sequence's transfers are built, a row at a time, and joined."""

    identity: Transfer
    extend: Callable[[Transfer, Row], Transfer]
    join: Join

    @classmethod
    def linear(
        cls, semiring: Semiring, advance: Callable[[Message, Row], Message], like: Message
    ) -> "TransferRule":
        """Build the rule of a recursion that is linear in `semiring`.

        `advance` moves a message of the shape of `like` through one row, and must not rescale it.
        """
        shape, join = jax.tree.leaves(like)[0].shape, semiring.join

        def flat(message: Message) -> Message:
            return jax.tree.map(jnp.ravel, message)

        def shaped(message: Message) -> Message:
            return jax.tree.map(lambda x: x.reshape(shape), message)

        def extend(matrix: Transfer, row: Row) -> Transfer:
            return semiring.rescale(jax.vmap(lambda m: flat(advance(shaped(m), row)))(matrix), 2)

        def apply(message: Message, matrix: Transfer) -> Message:
            return shaped(join.apply(flat(message), matrix))

        # A gradient recomputes the products of matrices, whose terms would be costly to store.
        compose = jax.checkpoint(join.compose, prevent_cse=False)
        checkpointed_extend = jax.checkpoint(extend, prevent_cse=False)
        return cls(semiring.identity(flat(like)), checkpointed_extend, Join(apply, compose))

    def entering(self, first: Message, spans: Row, reverse: bool = False) -> Message:
        """Return the message that enters each span, from rows that `cut_rows` has cut."""

        def transfer(rows: Row) -> Transfer:
            identity = vary_together(self.identity, first, rows)
            return lax.scan(lambda m, r: (self.extend(m, r), None), identity, rows, reverse=reverse)

        return entering_messages(self.join, first, jax.vmap(transfer)(spans)[0], reverse)


def cut_rows(rows: Row, span: int) -> Row:
    """Cut rows into spans. In the last span's padding the times keep counting, and arrays are 0."""
    count = -(-len(rows[0]) // span)
    times = jnp.arange(count * span, dtype=jnp.int32).reshape(count, span)
    return times, jax.tree.map(lambda x: cut(x, span), rows[1])


def scan_in_spans(
    step: Callable[[Message, Row], tuple[Message, PyTree]],
    first: Message,
    rows: Row,
    span: int,
    transfer_rule: Callable[[], TransferRule],
    reverse: bool = False,
) -> tuple[Message, PyTree]:
    """Return what `lax.scan(step, first, rows)` would, running spans of `span` rows in parallel.

    `transfer_rule` is called only if there is more than one span. The last span is padded with rows
    of zeros, which `step` must ignore if the scan is reversed or if its last message is used.
    """
    if span >= (length := len(rows[0])):
        return lax.scan(step, first, rows, reverse=reverse)
    spans = cut_rows(rows, span)
    entering = transfer_rule().entering(first, spans, reverse)
    leaving, outputs = jax.vmap(lambda m, r: lax.scan(step, m, r, reverse=reverse))(entering, spans)
    last = jax.tree.map(lambda x: x[0 if reverse else -1], leaving)
    return last, jax.tree.map(lambda x: uncut(x, length), outputs)
