"""State a split in terms of the user's own columns and rows."""

import numpy as np

from dualdecomp.presolve.pipeline import Origins, Presolved
from dualdecomp.result import Structure
from dualdecomp.runtime.arrays import Index, where
from dualdecomp.structure.split import COUPLING, Split


def summarise(presolved: Presolved, origins: Origins, split: Split) -> Structure:
    original = presolved.forms[0]
    row_block = _put_back(split.row_block, origins.rows, original.rows, -2)
    return Structure(
        blocks=split.blocks,
        column_block=_put_back(split.column_block, origins.columns, original.columns, -1),
        row_block=row_block,
        coupling_rows=where(row_block == COUPLING),
        presolve=presolved.counts(),
    )


def _put_back(values: Index, origin: Index, size: int, missing: int) -> Index:
    full = np.full(size + 1, missing, np.int32)  # the last entry takes those that are new
    full[origin] = values
    full.flags.writeable = False  # the results of re-solves share it
    return full[:-1]
