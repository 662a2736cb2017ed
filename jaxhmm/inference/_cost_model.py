"""How the work is laid out: how many sequences go side by side, and how long a span of time is.

The constants for an accelerator are round figures for an A100, not measurements. They decide only
whether a series is cut into spans, and near that boundary the two choices cost about the same.
"""

import math
from typing import cast

from jax.export import is_symbolic_dim

from jaxhmm.inference._plan import Plan
from jaxhmm.inference._short_axes import UNROLLED_STATES

ENTRY_BYTES = 64
"""A pass works in up to eight float64 arrays of the size of its messages."""
_TERM_BYTES = 16

_ROW_SECONDS = 10 * 4e-6
"""On an accelerator, a row that is run in sequence costs about ten kernel launches of 4 µs."""
_ENTRY_SECONDS = 2e-11
"""The time to read and write one entry of a transfer matrix."""
_PRODUCT_SECONDS = 4e-13
"""The time of one multiplication and addition."""
_SHORTEST_SPAN, _LONGEST_SPAN = 4, 32
"""The range of a span on an accelerator, unless the memory budget needs a longer one."""

CPU_LANES = 32
"""XLA's loops on a CPU need this many lanes: over 16, each lane takes twice as long."""
_CACHED_ENTRIES = 2**15
_MOST_CPU_ENTRIES = 2**23
_VECTOR = 8
_SHORTEST_CPU_SPAN, _LONGEST_CPU_SPAN = 16, 1000
_MANY_ENTRIES = 10**5


def span_length(plan: Plan, rows: int, states: int, order: int) -> int:
    """Choose the rows in a span for `plan.copies` sequences. `rows` itself means no spans."""
    histories = states**order
    lanes = 1 if is_symbolic_dim(plan.copies) else plan.copies
    is_forced = plan.recursion == "parallel"
    if plan.on_cpu and not is_forced:
        return _cpu_span_length(plan, lanes, rows, histories)

    # Spans replace the launches of each row by the arithmetic of the transfer matrices.
    arithmetic = lanes * histories**2 * (_ENTRY_SECONDS + states * _PRODUCT_SECONDS)
    if not is_forced and (arithmetic > _ROW_SECONDS or rows <= 4 * _SHORTEST_SPAN):
        return rows
    # Joining two spans costs as much as `histories` rows, so larger matrices get longer spans.
    span = min(max(histories // 2, _SHORTEST_SPAN), _LONGEST_SPAN, -(-rows // 2))
    matrix_bytes = ENTRY_BYTES * max(histories, states) ** 2
    if plan.on_cpu:  # It stores the terms of a product of matrices, which a GPU sums as it goes.
        matrix_bytes += _TERM_BYTES * histories**3
    span = max(span, order, 1, -(-lanes * rows * matrix_bytes // max(plan.memory // 2, 1)))
    return min(span, rows)


def _cpu_span_length(plan: Plan, lanes: int, rows: int, histories: int) -> int:
    """A CPU cuts a few sequences into just enough spans to fill its vector registers."""
    in_tile = CPU_LANES // max(lanes, 1)
    spans = min(
        in_tile * -(-rows // (max(in_tile, 1) * _LONGEST_CPU_SPAN)), rows // _SHORTEST_CPU_SPAN
    )
    is_cheap = 1 < histories <= UNROLLED_STATES and lanes * histories <= CPU_LANES
    is_long = plan.repeated or is_worth_compiling(plan, rows, histories)
    return -(-rows // spans) if is_cheap and is_long and spans * lanes >= 16 else rows


def is_worth_compiling(plan: Plan, rows: int, histories: int) -> bool:
    """Say whether one pass on a CPU repays the longer compilation of a faster form."""
    return not is_symbolic_dim(plan.copies) and plan.copies * rows * histories >= _MANY_ENTRIES


def spans_in_tile(plan: Plan, spans: int) -> int:
    """Choose how many spans of each sequence go side by side. A CPU keeps them in cache."""
    if spans == 1 or not plan.on_cpu or plan.recursion == "parallel":
        return spans
    return min(CPU_LANES // plan.copies, spans)


def tile_width(plan: Plan, lanes: int, rows: int, states: int, rank: int, extra: int = 0) -> int:
    """Choose how many sequences go side by side.

    Each of their rows keeps `states**rank` numbers, and needs `extra` more on the way. A CPU takes
    enough to fill its vector registers, and few enough for their messages to stay in cache. An
    accelerator takes all that the memory budget allows.
    """
    if is_symbolic_dim(lanes):  # An export for any number of sequences.
        return cast(int, lanes)
    rows = max(rows, 1)
    entries = rows * states**rank
    most = min(lanes, max(plan.memory // (ENTRY_BYTES * (entries + rows * extra)), 1))
    if not plan.on_cpu:
        return -(-lanes // -(-lanes // most))  # The least padding.
    is_light = states <= UNROLLED_STATES and extra < 32
    least = _VECTOR if not is_light else CPU_LANES * (2 if states**rank <= 16 else 1)
    width = min(most, max(_CACHED_ENTRIES // entries, least), 256, _MOST_CPU_ENTRIES // entries)
    if width < 2 or (width < _VECTOR and states <= UNROLLED_STATES):
        return 1  # A single lane is cut into spans, or has a path of its own.
    if width == lanes:
        return lanes
    tiles = -(-lanes // 2 ** int(math.log2(width)))
    return min(-(-lanes // (tiles * _VECTOR)) * _VECTOR, width)
