"""Store the units in a few padded blocks, each of which holds units of similar length."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxhmm._tracing import Values

_CHUNK_CELLS = 2**20
_MIN_PADDING_SAVED = 20_000


class Block(NamedTuple):
    """The arrays of some units of similar length, padded in time to a common length."""

    y: Float[Values, "unit time response"]
    """The responses, with NaN for a missing value."""
    x: Float[Values, "unit time covariate"]
    allowed: Bool[Values, "unit time state"] | None
    """Which states are possible, given the known states. A row that is all true rules out none."""
    lengths: Int[Values, " unit"]
    weights: Float[Values, " unit"]
    offsets: Int[Values, " unit"]
    """The occasion at which each unit begins, on the time axis that all units share."""
    units: Int[Values, " unit"]
    """The position of each unit in the data set."""

    def take(self, which: slice | Values) -> "Block":
        """Return the block of the units that `which` selects."""
        return self._each(lambda array: array[which])

    def in_numpy(self) -> "Block":
        return self._each(np.asarray)

    def _each(self, function: Callable) -> "Block":
        return Block._make(array if array is None else function(array) for array in self)

    def chunks(self, cells: int = _CHUNK_CELLS) -> Iterator["Block"]:
        """Yield chunks of units as views of bounded size, so that no memory map is read whole."""
        size = max(cells // self.y.shape[1], 1)
        return (self.take(slice(i, i + size)) for i in range(0, len(self.y), size))

    def observed(self) -> Bool[Values, "unit time"]:
        """Return a mask that is false on padding. It is true where a response is just missing."""
        return np.arange(self.y.shape[1])[None] < self.lengths[:, None]

    def counted(self) -> Bool[Values, "unit time"]:
        """Return a mask that is false on padding and in units whose weight is zero."""
        return self.observed() & (self.weights > 0)[:, None]

    def padded(self, units: int, rows: int) -> "Block":
        """Return a copy padded to `units` units and `rows` rows. Added units have weight zero."""

        def grow(array: Values) -> np.ndarray:
            array = np.asarray(array).take(np.arange(units), 0, mode="clip")
            return array.take(np.arange(rows), 1, mode="clip") if array.ndim > 1 else array

        block = self._each(grow)
        block.weights[len(self.y) :] = 0
        return block


def group_by_length(lengths: np.ndarray) -> list[np.ndarray]:
    """Group the units into blocks of similar length, and return the units of each block.

    Each block is compiled separately, so a group is split only if that saves much padding.
    """
    worthwhile = max(_MIN_PADDING_SAVED, lengths.sum() // 10)

    def split(units: np.ndarray) -> list[np.ndarray]:
        saved = np.arange(1, len(units) + 1) * (lengths[units[-1]] - lengths[units])
        cut = int(saved.argmax()) + 1
        return [units] if saved.max() < worthwhile else split(units[:cut]) + split(units[cut:])

    return [np.sort(units) for units in split(np.argsort(lengths, kind="stable"))]


def positions(
    lengths: np.ndarray, units: Int[Values, " chosen"], rows: int
) -> Int[np.ndarray, "chosen rows"]:
    """Return the row numbers of the occasions of `units`, when all units are laid end to end.

    Each unit is padded to `rows` entries by repeating its last row number.
    """
    starts = np.cumsum(lengths) - lengths
    return starts[units, None] + np.minimum(np.arange(rows), lengths[units, None] - 1)


def from_rows(
    y: Float[Values, "rows response"],
    x: Float[Values, "rows covariate"],
    allowed: Bool[Values, "rows state"] | None,
    lengths: Int[np.ndarray, " unit"],
    weights: Float[Values, " unit"],
    offsets: Int[np.ndarray, " unit"],
) -> tuple[Block, ...]:
    """Build padded blocks from arrays in which the rows of all units are laid end to end."""
    blocks = []
    for units in group_by_length(lengths):
        at = positions(lengths, units, lengths[units].max())
        known = None if allowed is None else allowed[at]
        blocks.append(
            Block(y[at], x[at], known, lengths[units], weights[units], offsets[units], units)
        )
    return tuple(blocks)
