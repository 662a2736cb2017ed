"""A small part of long series, on which a search is cheap."""

from dataclasses import replace

import jax
import numpy as np

from jaxhmm.data import Block, Data, blocks_of, schema_of

_STRETCHES, _ROWS, _PIECE = 64, 128, 16


def excerpt(data: Data) -> Data | None:
    """Stretches as a panel, or None if the data are not many times longer.

    Half are spread evenly. Half are the most unusual in level or spread, to catch rare states.
    """
    found = [_stretches(b.in_numpy()) for b in blocks_of(data) if b.y.shape[1] >= 8 * _ROWS]
    if sum(len(block.y) for block in found) < 6 * _STRETCHES:
        return None
    every = jax.tree.map(lambda *a: np.concatenate(a), *found)
    y = np.ma.masked_invalid(every.y)
    z = (y - y.mean((0, 1))) / y.std((0, 1))
    z = z.reshape(len(z), -1, _PIECE, z.shape[-1])
    surprise = (z.mean(2) ** 2 + ((z**2).mean(2) - 1) ** 2 / 2).sum(-1).filled(0).max(1)
    unusual, others = np.split(np.argsort(-surprise), [_STRETCHES // 2])
    even = np.sort(others)[np.linspace(0, len(others) - 1, _STRETCHES // 2).astype(int)]
    block = every.take(np.r_[unusual, even])._replace(units=np.arange(_STRETCHES))
    return Data((block,), replace(schema_of(data), survey=False), _ROWS, True)


def _stretches(block: Block) -> Block:
    """Each whole stretch as a unit."""
    starts = np.arange(0, block.y.shape[1], _ROWS)
    units, places = np.nonzero(
        (starts + _ROWS <= block.lengths[:, None]) & (block.weights > 0)[:, None]
    )
    rows, ones = starts[places, None] + np.arange(_ROWS), np.ones(len(units), int)
    y, x, allowed = jax.tree.map(lambda a: a[units[:, None], rows], block[:3])
    return Block(
        y, x, allowed, _ROWS * ones, 1.0 * ones, block.offsets[units] + starts[places], units
    )
