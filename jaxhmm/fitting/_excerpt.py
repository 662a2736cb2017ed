"""A small sample of windows from long series, on which a search for starts is cheap."""

from dataclasses import replace

import jax
import numpy as np

from jaxhmm.data import Block, Data, blocks_of, schema_of

# An excerpt has 64 windows of 128 rows. How unusual a window is, is measured on pieces of 16 rows.
_WINDOWS, _WINDOW_ROWS, _PIECE_ROWS = 64, 128, 16


def excerpt(data: Data) -> Data | None:
    """Return windows of the data as a panel, or None if the data are not many times longer.

    Half of the windows are spread evenly over the data. The others are the most unusual in mean or
    variance, so that rare states are represented.
    """
    found = [
        _cut_into_windows(b.in_numpy()) for b in blocks_of(data) if b.y.shape[1] >= 8 * _WINDOW_ROWS
    ]
    if sum(len(block.y) for block in found) < 6 * _WINDOWS:
        return None
    every = jax.tree.map(lambda *a: np.concatenate(a), *found)
    y = np.ma.masked_invalid(every.y)
    z = (y - y.mean((0, 1))) / y.std((0, 1))
    z = z.reshape(len(z), -1, _PIECE_ROWS, z.shape[-1])
    surprise = (z.mean(2) ** 2 + ((z**2).mean(2) - 1) ** 2 / 2).sum(-1).filled(0).max(1)
    unusual, others = np.split(np.argsort(-surprise), [_WINDOWS // 2])
    even = np.sort(others)[np.linspace(0, len(others) - 1, _WINDOWS // 2).astype(int)]
    block = every.take(np.r_[unusual, even])._replace(units=np.arange(_WINDOWS))
    return Data((block,), replace(schema_of(data), survey=False), _WINDOW_ROWS, True)


def _cut_into_windows(block: Block) -> Block:
    """Cut a block's units into windows, and return a block with each full window as a unit."""
    starts = np.arange(0, block.y.shape[1], _WINDOW_ROWS)
    units, places = np.nonzero(
        (starts + _WINDOW_ROWS <= block.lengths[:, None]) & (block.weights > 0)[:, None]
    )
    rows, ones = starts[places, None] + np.arange(_WINDOW_ROWS), np.ones(len(units), int)
    y, x, allowed = jax.tree.map(lambda a: a[units[:, None], rows], block[:3])
    return Block(
        y, x, allowed, _WINDOW_ROWS * ones, 1.0 * ones, block.offsets[units] + starts[places], units
    )
