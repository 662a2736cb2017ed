"""Compiles a whole scan as one CPU kernel. Programs for an accelerator use no such kernel."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jaxtyping import PyTree

from jaxhmm.inference._short_axes import UNROLLED_STATES

T = TypeVar("T")


def _marked_as_one_kernel(function: Callable[..., T], *arguments: PyTree) -> T:
    """Call a function with the XLA metadata that asks for it to be compiled as one kernel."""
    from jax.experimental.xla_metadata import set_xla_metadata

    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        return jax.jit(function)(*arguments)


@functools.cache
def one_kernel_compiles() -> bool:
    """Say whether this JAX and XLA accept the metadata that asks for one kernel.

    The metadata are experimental. If JAX drops them or XLA refuses them, only speed is lost.
    """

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
    """Run `lax.scan` as one CPU kernel, if XLA allows it.

    XLA would otherwise dispatch each operation of each step, which costs more than the arithmetic.

    `rows` must not be empty, because XLA aborts on an empty array in such a kernel. Sums and maxima
    in `step` must be written out term by term, because XLA hands a large reduction to a library
    that the kernel cannot call. A step's arrays must be small, as those of a tile are, because XLA
    would share the work on large ones among threads, which the kernel cannot start.
    """
    scan: Callable = functools.partial(lax.scan, _inlined(step), **options)
    return _marked_as_one_kernel(scan, carry, rows) if one_kernel_compiles() else scan(carry, rows)


def _inlined(function: Callable[..., T]) -> Callable[..., T]:
    """Wrap a function so that the jitted calls inside it are inlined.

    Inside one kernel XLA fuses nothing across a jitted call, and even `jnp.where` is such a call.
    """
    return jax.disable_jit()(function)


def compute_once(function: Callable[[], T]) -> T:
    """Return `function()`, in such a way that a one-kernel scan computes it once and stores it.

    XLA would otherwise fuse the computation into each of its uses, and so repeat it. Making it a
    jitted call of its own prevents that.
    """
    with jax.disable_jit(False):
        return jax.jit(_inlined(function))()


def choose_scan(on_cpu: bool, states: int, steps: int) -> Callable:
    """Choose `scan_as_one_kernel` or `lax.scan`.

    One kernel is faster on a CPU when the steps are many, and too small for matrix products.
    """
    return scan_as_one_kernel if on_cpu and states <= UNROLLED_STATES and steps >= 8 else lax.scan
