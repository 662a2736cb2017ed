"""What is done only because of how XLA runs on a CPU. None of it reaches an accelerator."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxhmm.inference._lane_math import UNROLLED_STATES

_CACHED_ENTRIES = 2**15
_MOST_ENTRIES = 2**23
_VECTOR = 8


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def tile_width(lanes: int, rows: int, states: int, rank: int) -> int:
    """How many sequences to run side by side, when each step keeps `states**rank` numbers.

    On a CPU: enough to fill the vector registers and hide each operation's dispatch, and few
    enough for their messages to stay in cache. An accelerator takes all that memory allows.
    """
    rows = max(rows, 1)
    entries = rows * states**rank
    if not on_cpu():
        return min(lanes, max(16 * _MOST_ENTRIES // entries, 1))
    least = min(max(_CACHED_ENTRIES // rows, _VECTOR), 32) if states <= UNROLLED_STATES else _VECTOR
    width = min(lanes, max(_CACHED_ENTRIES // entries, least), 256, _MOST_ENTRIES // entries)
    if width < 2 or (width < _VECTOR and states <= UNROLLED_STATES):
        return 1  # A single lane has a path of its own, which beats a few lanes.
    if width == lanes:
        return lanes
    tiles = -(-lanes // 2 ** int(math.log2(width)))
    return min(-(-lanes // (tiles * _VECTOR)) * _VECTOR, width)  # The least padding.


def _marked_as_one_kernel(function: Callable, *arguments: Any) -> Any:
    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        return jax.jit(function)(*arguments)


@functools.cache
def one_kernel_compiles() -> bool:
    """The marks are experimental in XLA. If it ever refuses them, we only lose speed."""

    def total(x: jax.Array) -> jax.Array:
        return lax.scan(lambda a, b: (a + b, None), x[0], x)[0]

    try:
        marked = jax.jit(functools.partial(_marked_as_one_kernel, total))
        marked.lower(jax.ShapeDtypeStruct((4,), "float32")).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def scan_as_one_kernel(step: Callable, carry: Any, rows: Any, reverse: bool = False) -> Any:
    """XLA would dispatch each operation of each step, at more cost than the arithmetic.

    `rows` must not be empty: XLA aborts on an empty array in a marked call.
    """
    scan = functools.partial(lax.scan, step, reverse=reverse)
    return _marked_as_one_kernel(scan, carry, rows) if one_kernel_compiles() else scan(carry, rows)
