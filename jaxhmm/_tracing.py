"""Helpers that let the same code run under any of JAX's transformations and settings."""

import contextlib
from collections.abc import Callable, Iterator
from functools import wraps
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import get_opaque_trace_state
from jax.sharding import PartitionSpec, auto_axes, get_abstract_mesh, use_abstract_mesh
from jax.typing import ArrayLike
from jaxtyping import Bool, PyTree

T = TypeVar("T")
F = TypeVar("F", bound=Callable)

Values = np.ndarray | Array
"""An array of NumPy or of JAX. Code that takes `Values` works with both."""
Alike: TypeAlias = Any
"""A NumPy or JAX array, whichever it was computed from.

It is `Any`, because a type checker cannot follow that.
"""


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*arrays: PyTree) -> ModuleType:
    """Return `jax.numpy` if any of the arrays is JAX's, and otherwise NumPy."""
    return jnp if any(isinstance(a, jax.Array) for a in jax.tree.leaves(arrays)) else np


def is_staging() -> bool:
    """Say whether JAX is tracing, in which case the platform that will run the code is unknown."""
    with jax.core.eval_context():
        immediate = get_opaque_trace_state()
    return get_opaque_trace_state() != immediate


@contextlib.contextmanager
def numpy_rules() -> Iterator[None]:
    """Broadcast and promote dtypes as NumPy does, even if the caller has made JAX strict.

    This is a context manager and a decorator. A custom derivative rule needs it too, because JAX
    calls the rule later, outside the original context.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def transformable(function: F) -> F:
    """Decorate an entry point to traced code, so that it works under the caller's JAX settings.

    The function runs under `numpy_rules`, and the compiler chooses the sharding inside it. Under
    explicit sharding the results are replicated, except along the axis of an enclosing `vmap`.
    """

    @wraps(function)
    def run(*arguments: object, **keywords: object) -> object:
        arrays, rest = eqx.partition((arguments, keywords), eqx.is_array)
        meshes = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arrays) if is_traced(x)]
        mesh = next((m for m in [get_abstract_mesh(), *meshes] if m.explicit_axes), None)

        def call(arrays: PyTree) -> object:
            arguments, keywords = eqx.combine(arrays, rest)
            return function(*arguments, **keywords)

        with numpy_rules():
            if mesh is None:
                return function(*arguments, **keywords)
            with use_abstract_mesh(mesh):
                axes = mesh.explicit_axes
                return auto_axes(call, axes=axes, out_sharding=PartitionSpec())(arrays)

    return cast(F, run)


def vary_together(tree: T, *others: PyTree) -> T:
    """Inside `shard_map`, mark the arrays of `tree` as varying over the same mesh axes.

    Those are all the axes over which any array in `tree` or `others` varies. There are two reasons.
    A loop's initial carry must vary as its result does. And JAX sums the gradient of a value that
    does not vary over the devices, which must happen once, outside jaxhmm's own derivative rules.
    """

    def axes(x: Array) -> frozenset:
        return jax.typeof(x).manual_axis_type.varying if is_traced(x) else frozenset()

    def varied(x: Array) -> Array:
        missing = union - axes(x) if eqx.is_array(x) else ()
        return lax.pcast(x, tuple(missing), to="varying") if missing else x

    union = frozenset().union(*map(axes, jax.tree.leaves((tree, others))))
    return jax.tree.map(varied, tree) if union else tree


def tree_where(condition: Bool[ArrayLike, ""], chosen: T, otherwise: T) -> T:
    """Select one of two pytrees by a scalar condition.

    Unlike with `lax.cond`, both are computed, as they would be under `vmap` anyway.
    """
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


@custom_vmap
def all_across_vmap(condition: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Return `condition.all()`, reduced over the axes of any enclosing `vmap` too.

    The result is never batched, so a `lax.cond` on it runs one branch rather than both.
    """
    return condition.all()


all_across_vmap.def_vmap(lambda size, mapped, condition: (all_across_vmap(condition), False))


def constant(tree: T) -> T:
    """Stop the gradient of every traced leaf of a pytree. Other leaves pass through."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, tree)
