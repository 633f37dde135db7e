"""Decide how each block is solved, and lay the blocks out side by side in memory."""

from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dualdecomp.blocks.columns import Chunk
from dualdecomp.blocks.small_dense import LARGEST
from dualdecomp.blocks.strips import Strips, cut_strips
from dualdecomp.form import Form
from dualdecomp.form.terms import Term
from dualdecomp.linalg.by_column import ByColumn
from dualdecomp.linalg.runs import Runs, as_runs
from dualdecomp.linalg.sparse import (
    add_product,
    grouped,
    pick,
    positions,
    row_lengths,
    submatrix,
    transposed,
)
from dualdecomp.methods.dual.by_rows import Mesh
from dualdecomp.runtime.arrays import Csr, Index, Unsigned, Vector, everything, unsigned, where
from dualdecomp.runtime.lazy import lazy
from dualdecomp.runtime.threads import run_beside
from dualdecomp.structure.bands import TALLEST, WIDEST, Bands, find_bands
from dualdecomp.structure.split import Split, cost_components

#: Up to this many prices, curvature in the dual is cheap next to one pass over the blocks.
FEW_PRICES = 5000
_PIECE_WORK = 300_000  # it stays in cache, yet dwarfs the cost of a call
_PLAIN_WORK = 1_000_000


class Kind(IntEnum):
    PARABOLA = 0
    TERM = 1
    BUDGET = 2
    CHAIN = 3
    DENSE = 4
    COORDINATES = 5


_NONE = np.int32(len(Kind))
_COLUMN_WORK = np.array([2, 6, 4, 20, 40, 8])  # by kind, in about nanoseconds


class Piece(NamedTuple):
    """A thread's unit of work: the columns from `start` to `stop`, all of one kind."""

    kind: Kind
    start: int
    stop: int
    chunk: Chunk
    strips: Strips


class Layout:
    """All that the dual function needs to know of the matrices. Re-solves keep it."""

    def __init__(self, form: Form, split: Split) -> None:
        kind = np.zeros(form.columns, np.int32)
        if form.terms is not None:
            kind[form.terms.kind != 0] = Kind.TERM
        kind[row_lengths(form.H) > 1] = Kind.COORDINATES
        local = int(np.count_nonzero(split.row_block >= 0))
        bands = find_bands(form, split, reorder=_pays_to_keep(form, local))
        block_kind = _block_kinds(form, split, bands, kind)
        #: The form's columns in our order.
        self.columns, chunk, kinds = _side_by_side(form, split, bands.height, block_kind, kind)
        #: The rows that are solved inside their blocks, in our order, and those that get a price.
        self.local, rank = _local_rows(bands, block_kind)
        self.priced = where(positions(self.local, form.rows) < 0)

        place = positions(self.columns, form.columns)
        self.C: ByColumn
        self.A: Csr
        self.diagonal: Vector
        self.C, self.diagonal, self.A = run_beside(
            form.G.nnz,
            lambda: ByColumn.of(transposed(form.G, self.priced, place)),
            lambda: pick(form.H.diagonal(), self.columns),
            lambda: transposed(form.G, self.local, place),
        )
        if Kind.BUDGET in kinds:
            self.coefficient = np.zeros(form.columns)  #: of a column in its block's only row
            add_product(self.A, np.ones(self.local.size), self.coefficient)
        #: The most columns and rows of a chain, the widest band and the widest border, or None.
        self.chain_shape = None
        if (chains := kinds == Kind.CHAIN).any():
            columns, rows = (int(np.diff(start)[chains].max()) for start in chunk)
            width, border = (int(size[block_kind == Kind.CHAIN].max()) for size in bands[2:])
            self.chain_shape = columns, rows, width, border
        if self.chain_shape or Kind.DENSE in kinds:
            in_block = self.A._replace(indices=pick(rank, self.A.indices.view(np.int32)))
            self.own_rows = ByColumn.of(in_block, always_flat=True)
        self.off_diagonal = self._off_diagonal(form) if (kinds[-1:] >= Kind.DENSE).any() else None
        self.pieces, self.work = self._cut(chunk, kinds)
        self.mesh = None
        if not kinds.any() and self.priced.size > FEW_PRICES:
            self.mesh = Mesh(unsigned(form.G), Csr(*self.C[:3]))  # our order is then the form's
        #: Whether the blocks are all parabolas, and too few to be worth a second thread.
        self.is_plain = not (kinds.any() or self.mesh) and self.work < _PLAIN_WORK
        self.metric: Vector | None = None  #: the dual function leaves it here for re-solves

    @lazy
    def runs(self) -> Runs:
        """Cᵀ, for the compiled steps of a plain layout."""
        return as_runs(Csr(*self.C[:3]))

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
        share = max(_PIECE_WORK, 4 * self.priced.size)
        count = int(work[-1] / share)
        cuts = np.searchsorted(work, np.linspace(0, work[-1], max(1, count + count % 2) + 1))
        cuts = np.union1d(cuts, where(kinds[1:] != kinds[:-1]) + 1)

        def piece(a: int, b: int) -> Piece:
            start, stop = int(starts[a]), int(starts[b])
            count = max(int((self.C.indptr[stop] - self.C.indptr[start]) // (2 * share)), 1)
            strips = cut_strips(start, stop, count)
            return Piece(Kind(kinds[a]), start, stop, _between(whole, a, b), strips)

        return [piece(a, b) for a, b in pairwise(cuts.tolist())], float(work[-1])


def _between(whole: Chunk, first: int, stop: int) -> Chunk:
    return Chunk(whole.column_start[first : stop + 1], whole.row_start[first : stop + 1])


def _block_kinds(form: Form, split: Split, bands: Bands, column_kind: Index) -> Index:
    """Choose each block's solver. A block with none has its rows priced, and falls apart."""
    height, kind = bands.height, np.full(split.blocks, _NONE, np.int32)
    kind[(height > 1) & (height <= TALLEST) & (bands.width + bands.border <= WIDEST)] = Kind.CHAIN
    kind[height == 1] = Kind.BUDGET
    shares_cost = np.zeros(split.blocks, np.bool_)
    shares_cost[split.column_block[column_kind == Kind.COORDINATES]] = True
    kind[shares_cost] = _NONE
    if (wanting := shares_cost | ((height > 0) & (kind == _NONE))).any():
        kind[wanting & (np.bincount(split.column_block) + height <= LARGEST)] = Kind.DENSE
    if form.terms is not None:
        kinked = split.column_block[form.terms.kind == Term.ABS]
        kind[kinked[kind[kinked] == Kind.DENSE]] = _NONE
        kind[split.column_block[(form.terms.kind != 0) & (form.terms.kind != Term.ABS)]] = _NONE
    if not _pays_to_keep(form, int(height.sum(where=kind != _NONE))):
        kind[kind != Kind.DENSE] = _NONE
    return kind


def _pays_to_keep(form: Form, local_rows: int) -> bool:
    """If many prices remain, rows inside blocks make them no easier, and each step dearer."""
    priced = form.rows - form.shared.size - local_rows
    return bool(4 * priced <= form.rows or priced <= min(form.G.nnz / 30, FEW_PRICES))


def _side_by_side(
    form: Form, split: Split, height: Index, block_kind: Index, column_kind: Index
) -> tuple[Index, Chunk, Index]:
    """Order the columns by kind and then by the group that is solved together."""
    group, group_kind, apart = split.column_block, block_kind, block_kind == _NONE
    if apart.all() and not column_kind.any():  # each column is a parabola by itself
        edges = np.arange(form.columns + 1, dtype=np.uint32)
        return everything(form.columns), Chunk(edges, np.zeros_like(edges)), column_kind
    if apart.any():
        alone = where(apart[group])
        shares_cost = Kind.COORDINATES in column_kind
        own = pick(cost_components(form), alone) if shares_cost else everything(alone.size)
        group, group_kind = group.copy(), np.append(block_kind, np.full(own.max() + 1, _NONE))
        group[alone], group_kind[split.blocks + own] = split.blocks + own, column_kind[alone]
    by_kind, kind_start = grouped(group_kind, len(Kind) + 1)
    used = by_kind[: kind_start[_NONE]]
    columns, column_start = grouped(pick(positions(used, group_kind.size), group), used.size)
    row_start = np.zeros(used.size + 1, np.uint32)
    row_start[1:] = np.append(height, 0).take(used, mode="clip").cumsum()
    return columns, Chunk(column_start.view(np.uint32), row_start), pick(group_kind, used)


def _local_rows(bands: Bands, block_kind: Index) -> tuple[Index, Unsigned]:
    """Return the rows that blocks keep, kind by kind, with each one's position in its block."""
    order, kind_start = grouped(block_kind.repeat(bands.height), len(Kind) + 1)
    order = order[: kind_start[_NONE]]
    block_start = (bands.height.cumsum(dtype=np.int32) - bands.height).repeat(bands.height)
    return pick(bands.rows, order), (order - pick(block_start, order)).view(np.uint32)
