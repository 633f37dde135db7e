"""How a form is taken apart. It is decided once, and every method reads it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dualdecomp.runtime.arrays import Index, Mask, Unsigned, Vector


class Shapes(NamedTuple):
    """What decides how a block can be solved, with an entry for each block."""

    columns: Index
    rows: Index
    width: Index  #: how far apart two of its rows with a common column are, at most
    border: Index  #: how many of its last rows the width leaves out
    coupled: Index  #: the entries of H in the columns that H links to others
    has_smooth_terms: Mask
    has_breakpoints: Mask

    def select(self, blocks: NDArray[Any]) -> "Shapes":
        return Shapes._make(field[blocks] for field in self)

    def changes(self) -> Mask:
        """Mark the blocks that differ from the one before. Most models have few such."""
        changes = np.ones(self.columns.size, np.bool_)
        np.any([field[1:] != field[:-1] for field in self], axis=0, out=changes[1:])
        return changes


class Batch(NamedTuple):
    """Blocks that have the same solver."""

    solver: Any  #: a `BlockSolver` class
    columns: Index  #: block by block
    rows: Index  #: the local rows, block by block
    column_start: Unsigned  #: where each block begins in `columns`, with the total at the end
    row_start: Unsigned
    cost: Vector  #: the work of one sweep over each block
    largest: Shapes  #: the greatest value of each field


class Decomposition(NamedTuple):
    blocks: int
    column_block: Index  #: numbered by their first columns
    row_block: Index  #: `LINKING` marks a linking row
    #: The rows that a dual method relaxes: the linking rows, and those that no block solver keeps.
    #: A block whose rows are relaxed falls apart, and the batches hold its parts.
    dualised: Index = np.zeros(0, np.int32)
    batches: tuple[Batch, ...] = ()  #: both are empty until a dual method is considered
