"""Compiling a scan as one CPU kernel. None of it reaches an accelerator's program."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jaxtyping import PyTree

from jaxhmm.inference._short_axes import UNROLLED_STATES

T = TypeVar("T")


def _marked_as_one_kernel(function: Callable[..., T], *arguments: PyTree) -> T:
    from jax.experimental.xla_metadata import set_xla_metadata

    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        return jax.jit(function)(*arguments)


@functools.cache
def one_kernel_compiles() -> bool:
    """The marks are experimental. If JAX drops them or XLA refuses them, we only lose speed."""

    def total(x: jax.Array) -> jax.Array:
        return lax.scan(lambda a, b: (a + b, None), x[0], x)[0]

    try:
        marked = jax.jit(functools.partial(_marked_as_one_kernel, total))
        marked.lower(jax.ShapeDtypeStruct((4,), "float32")).compile()
    except (ImportError, jax.errors.JaxRuntimeError):
        return False
    return True


def scan_as_one_kernel(
    step: Callable[[T, PyTree], tuple[T, PyTree]], carry: T, rows: PyTree, **options: Any
) -> tuple[T, PyTree]:
    """XLA would dispatch each operation of each step, at more cost than the arithmetic.

    `rows` must not be empty: XLA aborts on an empty array in a marked call. Sums and maxima must
    be written out, since XLA hands a large reduction to a library that one kernel cannot call.
    """
    scan: Callable = functools.partial(lax.scan, _inlined(step), **options)
    return _marked_as_one_kernel(scan, carry, rows) if one_kernel_compiles() else scan(carry, rows)


def _inlined(function: Callable[..., T]) -> Callable[..., T]:
    """Inside one kernel, XLA fuses nothing across a jitted call, and `jnp.where` is one."""
    return jax.disable_jit()(function)


def once(function: Callable[[], T]) -> T:
    """Give a value that one kernel stores, where XLA would compute it afresh for each use."""
    with jax.disable_jit(False):
        return jax.jit(_inlined(function))()


def scan_for(on_cpu: bool, states: int, steps: int) -> Callable:
    """One kernel pays where the steps are many, and too small for matrix products."""
    return scan_as_one_kernel if on_cpu and states <= UNROLLED_STATES and steps >= 8 else lax.scan
