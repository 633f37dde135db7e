"""Decide how each block is solved, and lay the blocks out side by side in memory."""

from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dualdecomp.arrays import Csr, Index, Mask, Unsigned, Vector, unsigned, where
from dualdecomp.blocks.by_column import ByColumn
from dualdecomp.blocks.columns import Chunk
from dualdecomp.form import Form
from dualdecomp.presolve.selection import everything
from dualdecomp.sparse import (
    add_product,
    grouped,
    pick,
    positions,
    row_lengths,
    submatrix,
    transposed,
)
from dualdecomp.structure.bands import WIDEST, Bands, find_bands
from dualdecomp.structure.split import Split, cost_components
from dualdecomp.threads import run_beside

#: Up to this many prices, curvature in the dual is cheap next to one pass over the blocks.
FEW_PRICES = 5000
_LONGEST_CHAIN = 1000  # rows; the active set of a longer one settles too slowly
_PIECE_WORK = 300_000  # it stays in cache, yet dwarfs the cost of a call


class Kind(IntEnum):
    PARABOLA = 0
    TERM = 1
    BUDGET = 2
    CHAIN = 3
    COORDINATES = 4


_COLUMN_WORK = np.array([2, 6, 4, 20, 8])  # by kind, in about nanoseconds


class Piece(NamedTuple):
    """A thread's unit of work: the columns from `start` to `stop`, all of one kind."""

    kind: Kind
    start: int
    stop: int
    chunk: Chunk


class Layout:
    """All that the dual function needs to know of the matrices. Re-solves keep it."""

    def __init__(self, form: Form, split: Split) -> None:
        kind = np.zeros(form.columns, np.int32)
        if form.terms is not None:
            kind[form.terms.kind != 0] = Kind.TERM
        kind[row_lengths(form.H) > 1] = Kind.COORDINATES
        bands = find_bands(form, split)
        exact = _exact_blocks(form, split, bands, kind)
        #: The form's columns in our order.
        self.columns, chunk, kinds = _side_by_side(form, split, bands.height * exact, kind)
        #: The rows that are solved inside their blocks, in our order, and those that get a price.
        self.local, rank = _local_rows(bands, exact)
        self.priced = where(positions(self.local, form.rows) < 0)

        place = positions(self.columns, form.columns)
        self.C: ByColumn
        self.A: Csr
        self.C, self.A = run_beside(
            form.G.nnz,
            lambda: ByColumn.of(transposed(form.G, self.priced, place)),
            lambda: transposed(form.G, self.local, place),
        )
        if Kind.BUDGET in kinds:
            self.coefficient = np.zeros(form.columns)  #: of a column in its block's only row
            add_product(self.A, np.ones(self.local.size), self.coefficient)
        #: The most columns and rows of a chain, and the widest band; None without chains.
        self.chain_shape = None
        if (chains := kinds == Kind.CHAIN).any():
            columns, rows = (int(np.diff(start)[chains].max()) for start in chunk)
            self.chain_shape = columns, rows, int(bands.width[exact].max())
            in_block = self.A._replace(indices=pick(rank, self.A.indices.view(np.int32)))
            self.chains = ByColumn.of(in_block, always_flat=True)
        self.diagonal: Vector = pick(form.H.diagonal(), self.columns)
        self.off_diagonal = self._off_diagonal(form) if Kind.COORDINATES in kinds[-1:] else None
        self.pieces, self.work = self._cut(chunk, kinds)
        self.is_plain = len(self.pieces) == 1 and not kinds.any() and self.C.is_flat
        self.metric: Vector | None = None  #: the dual function leaves it here for re-solves

    def _off_diagonal(self, form: Form) -> Csr:
        H = submatrix(form.H, self.columns, self.columns)
        H.data[H.indices == np.arange(form.columns, dtype=np.int32).repeat(row_lengths(H))] = 0.0
        return unsigned(H)

    def _cut(self, whole: Chunk, kinds: Index) -> tuple[list[Piece], float]:
        """Cut the columns into pieces of like work, between blocks and between kinds."""
        starts = whole.column_start
        work = self.C.indptr.take(starts).astype(np.int64)
        work[1:] += (_COLUMN_WORK.take(kinds) * np.diff(starts)).cumsum()
        if self.off_diagonal is not None:
            work += 2 * self.off_diagonal.indptr.take(starts).astype(np.int64)
        # Each piece sums the priced rows for itself, so many rows allow only few pieces.
        count = int(work[-1] / max(_PIECE_WORK, 4 * self.priced.size))
        cuts = np.searchsorted(work, np.linspace(0, work[-1], max(1, count + count % 2) + 1))
        cuts = np.union1d(cuts, where(kinds[1:] != kinds[:-1]) + 1)
        pieces = [
            Piece(Kind(kinds[a]), int(starts[a]), int(starts[b]), _between(whole, a, b))
            for a, b in pairwise(cuts.tolist())
        ]
        return pieces, float(work[-1])


def _between(whole: Chunk, first: int, stop: int) -> Chunk:
    return Chunk(whole.column_start[first : stop + 1], whole.row_start[first : stop + 1])


def _exact_blocks(form: Form, split: Split, bands: Bands, kind: Index) -> Mask:
    """Mark the blocks that keep their rows. The rows of the others are priced."""
    exact: Mask = (bands.height > 0) & (bands.height <= _LONGEST_CHAIN) & (bands.width <= WIDEST)
    exact[split.column_block[kind != Kind.PARABOLA]] = False
    priced = form.rows - bands.height.sum(where=exact)
    if 4 * priced > form.rows and priced > min(form.G.nnz / 30, FEW_PRICES):
        exact[:] = False  # the prices would be no easier to find, and each step would cost more
    return exact


def _side_by_side(
    form: Form, split: Split, local_rows: Index, kind: Index
) -> tuple[Index, Chunk, Index]:
    """Order the columns by kind and then by the group that is solved together."""
    rows = pick(local_rows, split.column_block)
    alone = cost_components(form) if Kind.COORDINATES in kind else everything(form.columns)
    group = np.where(rows > 0, split.column_block, split.blocks + alone).astype(np.int32)
    group_kind = np.full(split.blocks + form.columns, len(Kind), np.int32)
    group_kind[group] = kind + (rows > 0) * np.int32(Kind.BUDGET) + (rows > 1)
    by_kind, kind_start = grouped(group_kind, len(Kind) + 1)
    used = by_kind[: kind_start[len(Kind)]]
    columns, column_start = grouped(pick(positions(used, group_kind.size), group), used.size)
    row_start = np.append(0, pick(rows, pick(columns, column_start[:-1])).cumsum())
    chunk = Chunk(column_start.view(np.uint32), row_start.astype(np.uint32))
    return columns, chunk, pick(group_kind, used)


def _local_rows(bands: Bands, exact: Mask) -> tuple[Index, Unsigned]:
    """Return the budgets' rows and then the chains', with each one's position in its block."""
    in_budget, in_chain = exact & (bands.height == 1), exact & (bands.height > 1)
    order = np.concatenate([where(mask.repeat(bands.height)) for mask in (in_budget, in_chain)])
    block_start = (bands.height.cumsum() - bands.height).repeat(bands.height)
    return pick(bands.rows, order), (order - pick(block_start, order)).astype(np.uint32)
