"""Makes a recursion one JAX primitive, whose body is traced only when a program is lowered.

By then the platform is known, and so is the size of every `vmap` around the call. The best way to
run a recursion depends on both. Its body is also traced once, however many transformations wrap it.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec
from jaxtyping import PyTree

from jaxhmm._tracing import numpy_rules, vary_together
from jaxhmm.inference._plan import Plan


@dataclasses.dataclass(frozen=True)
class Recursion:
    """A recursion, called as a function of a plan and of the arrays of one sequence.

    A call binds the primitive. Its keyword arguments are static.
    """

    run: Callable[..., PyTree]
    """Computes the result, from a plan that knows its platform and how many `copies` run."""
    result_like: Callable[..., PyTree]
    """Takes the same arrays and keywords, and returns the shapes and dtypes of the result."""
    jvp: Callable[..., tuple[PyTree, PyTree]] | None = None
    """Returns the result and its tangent. None means that the recursion has no derivative.

    It takes a plan, the number of sequences that run side by side, the arguments and their
    tangents.
    """
    takes_lanes: bool = False
    """Whether `run` takes all the sequences at once, on a last axis of lanes.

    That axis has size 1 in an array that the sequences share. If this is false, `run` takes one
    sequence and is mapped with `vmap`.
    """

    def __call__(self, plan: Plan, *arguments: PyTree, **keywords: Hashable) -> PyTree:
        leaves, tree = jax.tree.flatten(vary_together(arguments))
        like, result_tree = jax.tree.flatten(self.result_like(*arguments, **keywords))
        types = tuple((x.shape, x.dtype) for x in like)
        call = _Call(self, plan, tuple(keywords.items()), tree, types)
        return jax.tree.unflatten(result_tree, _recursion_p.bind(*leaves, call=call, batch_rank=0))

    def __repr__(self) -> str:
        return self.run.__name__


class _Call(NamedTuple):
    """The static parameter of the primitive: all that describes a call, other than its arrays."""

    recursion: Recursion
    plan: Plan
    keywords: tuple[tuple[str, Hashable], ...]
    argument_tree: Any
    result_types: tuple[tuple[tuple[int, ...], np.dtype], ...]


# Each `vmap` adds a leading batch axis to every operand, of size 1 if the operand is not mapped.
_recursion_p = Primitive("hmm_recursion")
_recursion_p.multiple_results = True


def _batch_shape(operands: Sequence[Any], batch_rank: int) -> tuple[int, ...]:
    return jnp.broadcast_shapes(*(x.shape[:batch_rank] for x in operands))


def _abstract_eval(*operands: Any, call: _Call, batch_rank: int) -> list[Any]:
    batch, first = _batch_shape(operands, batch_rank), operands[0]
    replicated = first.sharding.update(spec=PartitionSpec())
    return [
        first.update(shape=batch + shape, dtype=dtype, weak_type=False, sharding=replicated)
        for shape, dtype in call.result_types
    ]


def _batch(operands: Sequence[Array], axes: Sequence, *, call: _Call, batch_rank: int) -> tuple:
    pairs = zip(operands, axes, strict=True)
    stacked = [x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    results = _recursion_p.bind(*stacked, call=call, batch_rank=batch_rank + 1)
    return results, [0] * len(results)


def _map_batch_axes(function: Callable, batch_rank: int, *operands: Array) -> PyTree:
    """Map a function of one sequence over the batch axes."""
    if not batch_rank:
        return function(*operands)
    inner = partial(_map_batch_axes, function, batch_rank - 1)
    axes = [None if x.shape[0] == 1 else 0 for x in operands]
    own = [x[0] if axis is None else x for x, axis in zip(operands, axes, strict=True)]
    if 0 not in axes:
        return jax.tree.map(lambda x: x[None], inner(*own))
    return jax.vmap(inner, axes)(*own)


def _merge_batch_axes(function: Callable, batch_rank: int, *operands: Array) -> list[Array]:
    """Call a function of lanes, with the batch axes merged into one last axis."""
    batch = _batch_shape(operands, batch_rank)

    def merge(x: Array) -> Array:
        own = x.shape[batch_rank:]
        if x.shape[:batch_rank] == (1,) * batch_rank:
            return x.reshape(*own, 1)
        return jnp.moveaxis(jnp.broadcast_to(x, batch + own).reshape(math.prod(batch), *own), 0, -1)

    results = function(*map(merge, operands))
    return [jnp.moveaxis(x, -1, 0).reshape(batch + x.shape[:-1]) for x in results]


@numpy_rules()
def _run(on_cpu: bool, *operands: Array, call: _Call, batch_rank: int) -> list[Array]:
    plan = call.plan._replace(
        on_cpu=on_cpu if call.plan.on_cpu is None else call.plan.on_cpu,
        copies=math.prod(_batch_shape(operands, batch_rank)),
    )

    def run(*leaves: Array) -> list[Array]:
        arguments = jax.tree.unflatten(call.argument_tree, leaves)
        return jax.tree.leaves(call.recursion.run(plan, *arguments, **dict(call.keywords)))

    over_batch = _merge_batch_axes if call.recursion.takes_lanes else _map_batch_axes
    return over_batch(run, batch_rank, *operands)


def _lower(on_cpu: bool, context: Any, *operands: Any, **parameters: Any) -> Any:
    # Plain types spare the body from tracking which values vary over the axes of a `shard_map`.
    types = [jax.core.ShapedArray(x.shape, x.dtype) for x in context.avals_in]
    with jax.enable_x64(any(x.dtype == np.float64 for x in types)):
        lower = mlir.lower_fun(partial(_run, on_cpu), multiple_results=True)
        return lower(context.replace(avals_in=types), *operands, **parameters)


@numpy_rules()
def _jvp(operands: Sequence[Array], tangents: Sequence, *, call: _Call, batch_rank: int) -> tuple:
    if (rule := call.recursion.jvp) is None:
        raise TypeError(f"{call.recursion} has no derivative")
    # A `vmap` outside the derivative has not been seen yet, but the plan may know of it.
    copies = call.plan.copies * math.prod(_batch_shape(operands, batch_rank))
    is_real = [jnp.issubdtype(x.dtype, jnp.floating) for x in operands]

    def of_sequence(*arrays: Array) -> tuple[list[Array], list[Array]]:
        own, real = arrays[: len(operands)], iter(arrays[len(operands) :])
        changes = [next(real) if r else np.zeros((), jax.dtypes.float0) for r in is_real]
        trees = (jax.tree.unflatten(call.argument_tree, x) for x in (own, changes))
        result, change = rule(call.plan, copies, *trees, **dict(call.keywords))
        return jax.tree.leaves(result), jax.tree.leaves(change)

    real_tangents = [ad.instantiate_zeros(t) for t, r in zip(tangents, is_real, strict=True) if r]
    return _map_batch_axes(of_sequence, batch_rank, *operands, *real_tangents)


_recursion_p.def_impl(lambda *a, **k: _run(jax.default_backend() == "cpu", *a, **k))
_recursion_p.def_abstract_eval(_abstract_eval)
batching.primitive_batchers[_recursion_p] = _batch
ad.primitive_jvps[_recursion_p] = _jvp
mlir.register_lowering(_recursion_p, partial(_lower, True), platform="cpu")
mlir.register_lowering(_recursion_p, partial(_lower, False))
