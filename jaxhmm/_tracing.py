"""What lets the same code run under any of JAX's transformations and settings."""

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
"""An array of NumPy or of JAX. Code that takes one serves both."""
Alike: TypeAlias = Any
"""One of `Values`, of the same library as what it was made from, which no type checker follows."""


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*arrays: PyTree) -> ModuleType:
    """NumPy, or `jax.numpy` once any array is JAX's."""
    return jnp if any(isinstance(a, jax.Array) for a in jax.tree.leaves(arrays)) else np


def is_staging() -> bool:
    """Whether a program is being recorded, so that the platform that runs it is not yet known."""
    with jax.core.eval_context():
        immediate = get_opaque_trace_state()
    return get_opaque_trace_state() != immediate


@contextlib.contextmanager
def numpy_rules() -> Iterator[None]:
    """Our code broadcasts and promotes as NumPy does, whatever the caller demands of its own.

    Also a decorator. A custom rule needs it too, since JAX calls the rule later.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def transformable(function: F) -> F:
    """For a way into the traced code: NumPy's rules, and the compiler's own choice of sharding.

    Under explicit sharding the results are replicated, but for the axis of an enclosing `vmap`.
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
    """Inside `shard_map`, mark a tree's arrays as varying over the axes that any array here does.

    A loop's carry must vary as its result does. And the gradient in a value that does not vary is
    summed over the devices, which must happen once, outside our own rules.
    """

    def axes(x: Array) -> frozenset:
        return jax.typeof(x).manual_axis_type.varying if is_traced(x) else frozenset()

    def varied(x: Array) -> Array:
        missing = union - axes(x) if eqx.is_array(x) else ()
        return lax.pcast(x, tuple(missing), to="varying") if missing else x

    union = frozenset().union(*map(axes, jax.tree.leaves((tree, others))))
    return jax.tree.map(varied, tree) if union else tree


def choose(condition: Bool[ArrayLike, ""], chosen: T, otherwise: T) -> T:
    """One of two trees. Both are computed, as they would be under `vmap` anyway."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


@custom_vmap
def everywhere(condition: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`all`, also over the axes of any `vmap`. So a `cond` on it runs one branch, and not both."""
    return condition.all()


everywhere.def_vmap(lambda size, mapped, condition: (everywhere(condition), False))


def constant(tree: T) -> T:
    """With no derivative. Leaves that are not arrays pass through."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, tree)
