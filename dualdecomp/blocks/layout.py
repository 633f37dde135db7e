"""Lay a decomposition's blocks out side by side in memory, and cut them into pieces of work."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dualdecomp.blocks.by_rows import ByRows
from dualdecomp.blocks.columns import Chunk
from dualdecomp.form import Form
from dualdecomp.linalg.by_column import ByColumn
from dualdecomp.linalg.runs import Runs, as_runs
from dualdecomp.linalg.sparse import (
    add_product,
    pick,
    positions,
    row_lengths,
    submatrix,
    transposed,
)
from dualdecomp.runtime.arrays import Csr, Index, Vector, everything, unsigned
from dualdecomp.runtime.grain import PIECE
from dualdecomp.runtime.lazy import lazy
from dualdecomp.runtime.threads import Ranges, even_ranges, run_tasks
from dualdecomp.structure.decomposition import Batch, Decomposition

#: An entry of H costs a sweep this many times less if its block is stored without indices.
FULL_GAIN = 4


class Piece(NamedTuple):
    """A thread's unit of work: consecutive blocks of one batch."""

    batch: Batch
    chunk: Chunk
    strips: Ranges  #: its columns; those of a very large block are multiplied in several strips


class Layout:
    """All that the dual function needs to know of the matrices. Re-solves keep it."""

    def __init__(self, form: Form, decomposition: Decomposition, many_rows: int) -> None:
        self._H, self.batches, none = form.H, decomposition.batches, np.zeros(0, np.int32)
        #: The form's columns and its local rows, in our order.
        self.columns: Index = np.concatenate([none, *(batch.columns for batch in self.batches)])
        self.local: Index = np.concatenate([none, *(batch.rows for batch in self.batches)])
        self.dualised, place = decomposition.dualised, positions(self.columns, form.columns)
        self.C: ByColumn  #: the dualised rows
        self.A: Csr  #: the local rows, by column
        self.diagonal: Vector  #: of H
        self.C, self.diagonal, self.A = run_tasks(
            form.G.nnz,
            lambda: ByColumn.of(transposed(form.G, self.dualised, place)),
            lambda: pick(form.H.diagonal(), self.columns),
            lambda: transposed(form.G, self.local, place),
        )
        self.is_coupled = any(batch.largest.coupled for batch in self.batches)
        #: Whether each block is one column with a quadratic cost. Our order is then the form's.
        self.is_separable = not (self.is_coupled or self.local.size or form.terms)
        self.work, self.pieces = 0.0, list[Piece]()  #: of one pass over all blocks
        column = row = np.uint32(0)
        for batch in self.batches:
            self._cut(batch, Chunk(column + batch.column_start, row + batch.row_start))
            column, row = column + batch.column_start[-1], row + batch.row_start[-1]
        self.by_rows = None
        if self.is_separable and self.dualised.size > many_rows:
            self.by_rows = ByRows(unsigned(form.G), Csr(*self.C[:3]))
        self.preconditioner: Vector | None = None  #: the dual function leaves it for re-solves

    @lazy
    def runs(self) -> Runs:
        """Cᵀ, for compiled steps."""
        return as_runs(Csr(*self.C[:3]))

    @lazy
    def coefficient(self) -> Vector:
        """Each column's entry in its block's row, where a block has only one."""
        add_product(self.A, np.ones(self.local.size), coefficient := np.zeros(self.columns.size))
        return coefficient

    @lazy
    def own_rows(self) -> ByColumn:
        """`A`, with the rows numbered within each block."""
        heights = np.concatenate([np.diff(batch.row_start) for batch in self.batches])
        place = everything(self.local.size) - (heights.cumsum() - heights).repeat(heights)
        rows = pick(place.astype(np.uint32), self.A.indices.view(np.int32))
        return ByColumn.of(self.A._replace(indices=rows), always_flat=True)

    @lazy
    def off_diagonal(self) -> Csr:
        """H with zeros on its diagonal. A block that is nearly full gets all its entries."""
        H = submatrix(self._H, self.columns, self.columns)
        H.data[H.indices == everything(H.shape[0]).repeat(row_lengths(H))] = 0.0
        size = np.concatenate([np.diff(batch.column_start) for batch in self.batches], dtype=int)
        start, entries = size.cumsum() - size, np.diff(H.indptr[np.append(0, size.cumsum())])
        if not (wanting := (entries < size**2) & (size**2 < FULL_GAIN * entries)).any():
            return unsigned(H)
        width = (size * wanting).repeat(size)
        indptr = np.append(0, width.cumsum())
        indices = np.arange(indptr[-1]) + (start.repeat(size) - indptr[:-1]).repeat(width)
        entry = csr_array((1.0 + everything(H.nnz), H.indices, H.indptr), H.shape)
        full = entry + csr_array((np.full(indices.size, 0.5), indices, indptr), H.shape)
        full.sort_indices()
        data = np.append(0.0, H.data)[full.data.astype(np.intp)]
        return Csr(full.indptr.astype(np.uint32), full.indices.astype(np.uint32), data)

    def _cut(self, batch: Batch, whole: Chunk) -> None:
        starts = whole.column_start
        work = self.C.indptr.take(starts) - float(self.C.indptr[starts[0]])
        work[1:] += batch.cost.cumsum()
        # Each piece sums the dualised rows for itself, so many rows allow only few pieces.
        share = max(PIECE, 4 * self.dualised.size)
        count = int(work[-1] / share)
        cuts = np.searchsorted(work, np.linspace(0, work[-1], max(1, count + count % 2) + 1))
        for a, b in pairwise(np.unique(cuts).tolist()):
            start, stop = int(starts[a]), int(starts[b])
            strips = max(int((self.C.indptr[stop] - self.C.indptr[start]) // (2 * share)), 1)
            chunk = Chunk(starts[a : b + 1], whole.row_start[a : b + 1])
            self.pieces.append(Piece(batch, chunk, even_ranges(stop - start, strips, start)))
        self.work += float(work[-1])
