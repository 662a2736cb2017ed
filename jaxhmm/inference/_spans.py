"""Runs a recursion in parallel over time.

Every recursion here is linear in its message, in some sense of "linear". So what a *span* of rows
does to any message is summed up by its *transfer*: usually a matrix, found by passing each basis
message through the span. There are three stages:

1. All spans find their transfers, side by side.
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
from jaxhmm.inference._logspace import log, or_zero
from jaxhmm.inference._short_axes import max_leading, sum_leading

Message: TypeAlias = Any
Transfer: TypeAlias = Any
Row = tuple[Array, PyTree]
"""A time, and the scanned arrays at that time."""


class Join(NamedTuple):
    """How transfers act."""

    apply: Callable[[Message, Transfer], Message]
    compose: Callable[[Transfer, Transfer], Transfer]
    """Gives the transfer of the first followed by the second."""


class Semiring(NamedTuple):
    """An arithmetic for messages `(histories, *lanes)` and their matrices, up to a factor."""

    identity: Callable[[Message], Transfer]
    """Gives the identity matrix that suits a message."""
    product: Callable[[Message, Transfer], Message]
    rescale: Callable[[PyTree, int], PyTree]
    """Takes a common factor out of so many leading axes, to keep the entries near 1."""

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
    return or_zero(max_leading(lax.stop_gradient(log_x), axes))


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
"""Laws and stochastic matrices, which need no rescaling."""
LOOKUP = Join(
    lambda history, ends: jnp.take_along_axis(ends, history[None], 0, mode="clip")[0],
    lambda first, second: jnp.take_along_axis(second, first, 0, mode="clip"),
)
"""The message is one history, by its number. A transfer lists where each history ends."""


def entering_messages(
    join: Join, first: Message, transfers: Transfer, reverse: bool = False
) -> Message:
    """Give the message that enters each span, from a stack of the spans' transfers."""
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
    """Split the first axis into `(spans, span)`. Zeros fill the last span."""
    if extra := -len(x) % span:
        x = lax.pad(x, jnp.zeros((), x.dtype), [(0, extra, 0)] + [(0, 0, 0)] * (x.ndim - 1))
    return x.reshape(len(x) // span, span, *x.shape[1:])


def uncut(x: Array, rows: int) -> Array:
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
        """`advance` moves a message shaped as `like` through one row, and must not rescale it."""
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
        extend_again = jax.checkpoint(extend, prevent_cse=False)
        return cls(semiring.identity(flat(like)), extend_again, Join(apply, compose))

    def entering(self, first: Message, spans: Row, reverse: bool = False) -> Message:
        """Give the message that enters each span, from rows that `cut_rows` has cut."""

        def transfer(rows: Row) -> Transfer:
            identity = vary_together(self.identity, first, rows)
            return lax.scan(lambda m, r: (self.extend(m, r), None), identity, rows, reverse=reverse)

        return entering_messages(self.join, first, jax.vmap(transfer)(spans)[0], reverse)


def cut_rows(rows: Row, span: int) -> Row:
    """Cut rows into spans. In the last span the times run on, and the arrays are zero."""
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
    """Do what `lax.scan` does.

    The rows that fill the last span are zero. `step` must ignore them if the scan is reversed, or
    if its last message is used.
    """
    if span >= (length := len(rows[0])):
        return lax.scan(step, first, rows, reverse=reverse)
    spans = cut_rows(rows, span)
    entering = transfer_rule().entering(first, spans, reverse)
    leaving, outputs = jax.vmap(lambda m, r: lax.scan(step, m, r, reverse=reverse))(entering, spans)
    last = jax.tree.map(lambda x: x[0 if reverse else -1], leaving)
    return last, jax.tree.map(lambda x: uncut(x, length), outputs)
