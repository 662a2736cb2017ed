"""Units stored in a few padded blocks of similar length."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxhmm._tracing import Values

_SLICE_CELLS = 2**20
_CELLS_WORTH_A_BLOCK = 20_000


class Block(NamedTuple):
    y: Float[Values, "unit time response"]
    """NaN is missing."""
    x: Float[Values, "unit time covariate"]
    allowed: Bool[Values, "unit time state"] | None
    """The states not ruled out. A row that is all true rules out none."""
    lengths: Int[Values, " unit"]
    weights: Float[Values, " unit"]
    offsets: Int[Values, " unit"]
    """The position of each unit's first occasion among the occasions of all units."""
    units: Int[Values, " unit"]
    """The position of each unit in the data set."""

    def take(self, which: slice | Values) -> "Block":
        return self._each(lambda array: array[which])

    def in_numpy(self) -> "Block":
        return self._each(np.asarray)

    def _each(self, function: Callable) -> "Block":
        return Block._make(array if array is None else function(array) for array in self)

    def slices(self, cells: int = _SLICE_CELLS) -> Iterator["Block"]:
        """Views of a bounded size, so that a memory map is never read whole."""
        size = max(cells // self.y.shape[1], 1)
        return (self.take(slice(i, i + size)) for i in range(0, len(self.y), size))

    def observed(self) -> Bool[Values, "unit time"]:
        """False on padding."""
        return np.arange(self.y.shape[1])[None] < self.lengths[:, None]

    def counted(self) -> Bool[Values, "unit time"]:
        """Also false in a unit that weighs nothing."""
        return self.observed() & (self.weights > 0)[:, None]

    def padded(self, units: int, rows: int) -> "Block":
        """A copy grown to a given size. The added units weigh nothing."""

        def grow(array: Values) -> np.ndarray:
            array = np.asarray(array).take(np.arange(units), 0, mode="clip")
            return array.take(np.arange(rows), 1, mode="clip") if array.ndim > 1 else array

        block = self._each(grow)
        block.weights[len(self.y) :] = 0
        return block


def group_by_length(lengths: np.ndarray) -> list[np.ndarray]:
    """The units of each block. Each block is compiled apart, so a split must save real work."""
    worthwhile = max(_CELLS_WORTH_A_BLOCK, lengths.sum() // 10)

    def split(units: np.ndarray) -> list[np.ndarray]:
        saved = np.arange(1, len(units) + 1) * (lengths[units[-1]] - lengths[units])
        cut = int(saved.argmax()) + 1
        return [units] if saved.max() < worthwhile else split(units[:cut]) + split(units[cut:])

    return [np.sort(units) for units in split(np.argsort(lengths, kind="stable"))]


def positions(
    lengths: np.ndarray, units: Int[Values, " chosen"], rows: int
) -> Int[np.ndarray, "chosen rows"]:
    """Where the occasions of some units lie when all units are laid end to end."""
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
    """Blocks from the occasions of all units, laid end to end."""
    blocks = []
    for units in group_by_length(lengths):
        at = positions(lengths, units, lengths[units].max())
        known = None if allowed is None else allowed[at]
        blocks.append(
            Block(y[at], x[at], known, lengths[units], weights[units], offsets[units], units)
        )
    return tuple(blocks)
