"""Adapt data to what a model expects: elapsed times, and its numbering of the known states."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxhmm._arguments import check_choice
from jaxhmm._tracing import is_traced, namespace
from jaxhmm.data._blocks import Block
from jaxhmm.data._data import Data, blocks_of, schema_of, with_blocks
from jaxhmm.data._known import widen_state_mask
from jaxhmm.data._schema import ELAPSED, Column


def with_elapsed(data: Data) -> Data:
    """Prepare data for a continuous-time chain, adding the covariate `ELAPSED` if it is absent.

    In a row that has no response, a missing covariate takes the unit's next value, which is the one
    at the end of the interval that the row lies in.
    """
    schema = schema_of(data)
    lacks_elapsed = ELAPSED not in [column.name for column in schema.covariates]

    def adapted(block: Block) -> Block:
        xp, x = namespace(block.x), block.x
        if not is_traced(block) and np.isnan(x).any():
            later = pd.DataFrame(
                np.where(block.observed()[..., None], x, np.nan)
                .swapaxes(0, 1)
                .reshape(x.shape[1], -1)
            )
            filled = later.bfill().to_numpy().reshape(x.shape[1], len(x), -1).swapaxes(0, 1)
            x = np.where(np.isnan(block.y).all(-1, keepdims=True), filled, x)
        step = xp.full((*x.shape[:2], int(lacks_elapsed)), schema.time_step or 1, x.dtype)
        return block._replace(x=xp.concatenate([x, step], -1))

    columns = (*schema.covariates, *[Column(ELAPSED, implied=True)] * lacks_elapsed)
    return with_blocks(
        data, list(map(adapted, blocks_of(data))), replace(schema, covariates=columns)
    )


def with_state_labels(data: Data, labels: tuple) -> Data:
    """Renumber the known states so that state i is the one called `labels[i]`."""
    schema = schema_of(data)
    own = schema.state_labels or ()
    for label in own:
        check_choice(label, labels, "state label")
    places = [own.index(label) if label in own else len(own) for label in (*labels, None)]
    blocks = [
        b._replace(allowed=widen_state_mask(np.asarray(b.allowed), len(own) + 1)[..., places])
        for b in blocks_of(data)
    ]
    return with_blocks(data, blocks, replace(schema, state_labels=labels))
