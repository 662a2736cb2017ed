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
"""The working memory of a pass for each entry of its messages: up to eight float64 arrays."""
_TERM_BYTES = 16
"""The memory for each term of a product of transfer matrices, where the terms are stored."""

_ROW_SECONDS = 10 * 4e-6
"""On an accelerator, a row that is run in sequence costs about ten kernel launches of 4 µs."""
_ENTRY_SECONDS = 2e-11
"""The time to read and write one entry of a transfer matrix."""
_PRODUCT_SECONDS = 4e-13
"""The time of one multiplication and addition."""
_SHORTEST_SPAN, _LONGEST_SPAN = 4, 32
"""The range of a span's length on an accelerator, unless the memory limit needs a longer one."""

_CPU_LANES = 32
"""XLA's loops on a CPU need this many lanes. With only 16, each lane takes twice as long."""
_REGISTER_WIDTH = 8
"""How many float64 numbers a vector register holds."""
_WIDEST_CPU_TILE = 256
_CACHED_ENTRIES = 2**15
"""A tile whose messages have this many entries stays in a core's own cache."""
_MOST_CPU_ENTRIES = 2**23
"""A tile is narrowed to keep under this many entries, even if vector registers go unfilled."""
_SHORTEST_CPU_SPAN, _LONGEST_CPU_SPAN = 16, 1000
_ENTRIES_WORTH_COMPILING = 10**5
"""One pass on a CPU over fewer entries than this does not repay a longer compilation."""


def span_length(plan: Plan, rows: int, states: int, order: int) -> int:
    """Choose the length of a span for `plan.copies` sequences. `rows` itself means no spans."""
    histories = states**order
    lanes = 1 if is_symbolic_dim(plan.copies) else plan.copies
    if plan.uses_cpu_layout:
        return _cpu_span_length(plan, lanes, rows, histories)

    # Spans replace the launches of each row by the arithmetic of the transfer matrices.
    arithmetic = lanes * histories**2 * (_ENTRY_SECONDS + states * _PRODUCT_SECONDS)
    if plan.recursion != "parallel" and (arithmetic > _ROW_SECONDS or rows <= 4 * _SHORTEST_SPAN):
        return rows
    # Joining two spans costs as much as `histories` rows, so larger matrices get longer spans.
    span = min(max(histories // 2, _SHORTEST_SPAN), _LONGEST_SPAN, _ceil_div(rows, 2))
    matrix_bytes = ENTRY_BYTES * max(histories, states) ** 2
    if plan.on_cpu:  # A CPU stores the terms of a matrix product, which a GPU sums as it goes.
        matrix_bytes += _TERM_BYTES * histories**3
    within_memory = _ceil_div(lanes * rows * matrix_bytes, max(plan.memory_limit // 2, 1))
    return min(max(span, order, 1, within_memory), rows)


def log_space_span(plan: Plan, rows: int, states: int, order: int) -> int:
    """Choose the length of a span for a log-space recursion.

    A plan laid out for a CPU gets no spans, because there transfer matrices in log space cost more
    than they save.
    """
    return rows if plan.uses_cpu_layout else span_length(plan, rows, states, order)


def _cpu_span_length(plan: Plan, lanes: int, rows: int, histories: int) -> int:
    """Choose a span length that gives a few sequences just enough lanes to vectorise on a CPU."""
    is_cheap = 1 < histories <= UNROLLED_STATES and 0 < lanes * histories <= _CPU_LANES
    if not is_cheap or not (plan.repeated or is_worth_compiling(plan, rows, histories)):
        return rows
    in_tile = _CPU_LANES // lanes
    tiles = _ceil_div(rows, in_tile * _LONGEST_CPU_SPAN)
    spans = min(in_tile * tiles, rows // _SHORTEST_CPU_SPAN)
    return _ceil_div(rows, spans) if spans * lanes >= _CPU_LANES // 2 else rows


def is_worth_compiling(plan: Plan, rows: int, histories: int) -> bool:
    """Say whether one pass on a CPU repays the longer compilation of a faster form."""
    return (
        not is_symbolic_dim(plan.copies)
        and plan.copies * rows * histories >= _ENTRIES_WORTH_COMPILING
    )


def spans_in_tile(plan: Plan, spans: int) -> int:
    """Choose how many spans of each sequence go in a tile. On a CPU the tile must stay in cache."""
    return min(_CPU_LANES // plan.copies, spans) if spans > 1 and plan.uses_cpu_layout else spans


def tile_width(plan: Plan, lanes: int, rows: int, states: int, rank: int, extra: int = 0) -> int:
    """Choose how many sequences go side by side.

    Each row of a sequence stores `states**rank` numbers, and needs `extra` more as working space.
    A CPU takes enough sequences to fill its vector registers, and few enough for their messages to
    stay in cache. An accelerator takes all that the memory limit allows.
    """
    if is_symbolic_dim(lanes):  # `jax.export` is tracing for any number of sequences.
        return cast(int, lanes)
    rows = max(rows, 1)
    entries = rows * states**rank
    most = min(lanes, max(plan.memory_limit // (ENTRY_BYTES * (entries + rows * extra)), 1))
    if not plan.on_cpu:
        return _ceil_div(lanes, _ceil_div(lanes, most))  # Equal tiles need the least padding.
    # Small messages gain from more lanes. Matrix products and many columns need only one register.
    least = _CPU_LANES * (2 if states**rank <= 16 else 1)
    least = least if states <= UNROLLED_STATES and extra < 32 else _REGISTER_WIDTH
    cached = max(_CACHED_ENTRIES // entries, least)
    width = min(most, cached, _WIDEST_CPU_TILE, _MOST_CPU_ENTRIES // entries)
    if width < 2 or (width < _REGISTER_WIDTH and states <= UNROLLED_STATES):
        return 1  # A single sequence is cut into spans, or takes the code path for one lane.
    if width == lanes:
        return lanes
    tiles = _ceil_div(lanes, 2 ** int(math.log2(width)))
    return min(_ceil_div(lanes, tiles * _REGISTER_WIDTH) * _REGISTER_WIDTH, width)


def _ceil_div(a: int, b: int) -> int:
    return -(-a // b)
