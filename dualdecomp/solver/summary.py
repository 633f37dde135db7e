"""State a split in terms of the user's own columns and rows."""

import numpy as np

from dualdecomp.presolve.pipeline import Origins, Presolved
from dualdecomp.result import Structure
from dualdecomp.runtime.arrays import Index, where
from dualdecomp.structure.decomposition import Decomposition
from dualdecomp.structure.split import LINKING


def summarise(presolved: Presolved, origins: Origins, split: Decomposition) -> Structure:
    original = presolved.forms[0]
    row_block = _put_back(split.row_block, origins.rows, original.rows, -2)
    return Structure(
        blocks=split.blocks,
        column_block=_put_back(split.column_block, origins.columns, original.columns, -1),
        row_block=row_block,
        coupling_rows=where(row_block == LINKING),
        linking_variables=origins.columns[(split.column_block == LINKING) & (origins.columns >= 0)],
        presolve=presolved.counts(),
    )


def _put_back(values: Index, origin: Index, size: int, missing: int) -> Index:
    full = np.full(size + 1, missing, np.int32)  # the last entry takes those that are new
    full[origin] = values
    full.flags.writeable = False  # the results of re-solves share it
    return full[:-1]


def all_dualised(column_block: Index, rows: int) -> Structure:
    """Describe a problem that is solved as given, with every row dualised."""
    return Structure(
        blocks=int(column_block.max(initial=-1)) + 1,
        column_block=column_block,
        row_block=np.full(rows, -1, np.int32),
        coupling_rows=np.arange(rows, dtype=np.int32),
        presolve={},
        dualised_rows=np.arange(rows, dtype=np.int32),
    )
