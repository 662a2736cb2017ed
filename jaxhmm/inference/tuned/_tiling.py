"""How many sequences run side by side."""

import math
from typing import cast

from jax.export import is_symbolic_dim

from jaxhmm.inference._plan import Plan
from jaxhmm.inference.tuned._lane_math import UNROLLED_STATES

_CACHED_ENTRIES = 2**15
_MOST_CPU_ENTRIES = 2**23
_VECTOR = 8
ENTRY_BYTES = 64
"""A pass works in up to eight float64 arrays of the size of its messages."""


def tile_width(plan: Plan, lanes: int, rows: int, states: int, rank: int, extra: int = 0) -> int:
    """For sequences whose steps each keep `states**rank` numbers, and `extra` ones on the way.

    On a CPU: enough to fill the vector registers and hide each operation's dispatch, and few
    enough for their messages to stay in cache. An accelerator takes all that the memory allows.
    """
    if is_symbolic_dim(lanes):  # An export for any number of sequences.
        return cast(int, lanes)
    rows = max(rows, 1)
    entries = rows * states**rank
    most = min(lanes, max(plan.memory // (ENTRY_BYTES * (entries + rows * extra)), 1))
    if not plan.on_cpu:
        return -(-lanes // -(-lanes // most))  # The least padding.
    is_light = states <= UNROLLED_STATES and extra < 32
    least = min(max(_CACHED_ENTRIES // rows, _VECTOR), 32) if is_light else _VECTOR
    width = min(most, max(_CACHED_ENTRIES // entries, least), 256, _MOST_CPU_ENTRIES // entries)
    if width < 2 or (width < _VECTOR and states <= UNROLLED_STATES):
        return 1  # A single lane has a path of its own, which beats a few lanes.
    if width == lanes:
        return lanes
    tiles = -(-lanes // 2 ** int(math.log2(width)))
    return min(-(-lanes // (tiles * _VECTOR)) * _VECTOR, width)
