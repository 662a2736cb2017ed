"""Sums and maxima over the states, written out term by term when the states are few.

XLA does not vectorise a short reduction on a CPU, and on a GPU gives it a kernel of its own.
"""

import functools
import operator
from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array

UNROLLED_STATES = 10
"""The longest axis that is written out. Beyond it, sums are reductions or matrix products."""


def add_all(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def sum_leading(x: Array, axes: int = 1) -> Array:
    """Sum over the first `axes` axes."""
    for _ in range(axes):
        x = add_all(jnp.unstack(x)) if len(x) <= UNROLLED_STATES else x.sum(0)
    return x


def max_leading(x: Array, axes: int = 1) -> Array:
    """Take the maximum over the first `axes` axes."""
    for _ in range(axes):
        x = functools.reduce(jnp.maximum, jnp.unstack(x)) if len(x) <= UNROLLED_STATES else x.max(0)
    return x
