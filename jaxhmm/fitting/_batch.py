"""An objective in which every point has a data set of its own."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np

from jaxhmm.data import Block, Data, Schema, blocks_of
from jaxhmm.fitting._devices import Placement, workers
from jaxhmm.fitting._layout import Layout
from jaxhmm.fitting._objective import Objective, filled
from jaxhmm.fitting._settings import Settings
from jaxhmm.fitting._source import Source, bucket, bucket_rows, in_precision

_SLAB_CELLS = 2**17


class BatchObjective(Objective):
    """Each stack is a block with a leading axis of members, and the numbers of those members."""

    own_data = True

    def __init__(
        self,
        layout: Layout,
        like: Data,
        stacks: Sequence[tuple[np.ndarray, Block]],
        settings: Settings,
        copies: int,
    ) -> None:
        if settings.devices is not None or settings.batch_size is not None:
            raise ValueError("devices and batch_size do not apply to a batch of separate fits")
        members = 1 + max(int(numbers.max()) for numbers, _ in stacks)
        source = Source(like, Placement(), None, settings.dtype)
        super().__init__(
            layout, source, settings.recursion, min(bucket(members * copies, True), 256)
        )
        self._schema, self._stacks = like._schema, []
        for numbers, stack in stacks:
            places = np.full(members, -1)
            places[numbers] = np.arange(len(numbers))
            share = bucket(-(-len(numbers) * copies // workers()), True)
            width = min(share, 256, bucket(max(_SLAB_CELLS // stack.y[0, ..., 0].size, 1), True))
            self._stacks.append((places, in_precision(stack, source.dtype), width))

    @classmethod
    def of_units(
        cls, layout: Layout, data: Data, settings: Settings, copies: int
    ) -> "BatchObjective":
        """Each unit of a panel is a member."""
        padded = [b.padded(len(b.y), bucket_rows(*b.y.shape[:2])) for b in blocks_of(data)]
        stacks = [(b.units, jax.tree.map(lambda a: a[:, None], b)) for b in padded]
        return cls(layout, data, stacks, settings, copies)

    @classmethod
    def of_replicates(
        cls, layout: Layout, replicates: Sequence[Data], settings: Settings, copies: int
    ) -> "BatchObjective":
        """Each of some data sets of one shape is a member."""
        blocks = jax.tree.map(
            lambda *arrays: np.stack(arrays), *(blocks_of(data) for data in replicates)
        )
        return cls(
            layout,
            replicates[0],
            [(np.arange(len(replicates)), b) for b in blocks],
            settings,
            copies,
        )

    def _jobs(self, members: Sequence[int]) -> Iterator[tuple[np.ndarray, Schema, Block]]:
        for places, stack, width in self._stacks:
            rows = places[np.asarray(members)]
            present = np.flatnonzero(rows >= 0)
            for first in range(0, len(present), width):
                which = present[first : first + width]
                yield which, self._schema, stack.take(filled(rows[which], width))
