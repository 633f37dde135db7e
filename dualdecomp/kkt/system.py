"""Solve with the KKT matrix: like blocks in lanes, then an LDLᵀ of the rest.

The blocks' Schur complement is added to the rest, whose shared nodes are summed over the ranks.
Each operation takes the caller's passes over the same nodes along, to run while they are in cache.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from dualdecomp.form import Form
from dualdecomp.kkt.arrangement import LaneBlocks, lay_in_lanes
from dualdecomp.kkt.matrix import KktMatrix
from dualdecomp.kkt.rest import Rest
from dualdecomp.linalg.ldl import side_by_side
from dualdecomp.linalg.sparse import pick, put
from dualdecomp.runtime.arrays import Index, Mask, Vector
from dualdecomp.runtime.lanes import WIDTH, aligned
from dualdecomp.runtime.lazy import lazy
from dualdecomp.runtime.threads import even_ranges, run_ranges
from dualdecomp.structure.patterns import Blocking

#: It works on a range of slots, and may return some figures.
Pass: TypeAlias = Callable[[int, int], Any]

_CLEAR_CASE = 40.0  # nanoseconds for each entry, up to which no other order is looked for


def nothing(first: int, stop: int) -> None:
    pass


class KktSystem:
    """It depends on the matrices alone, and is kept from one solve to the next."""

    def __init__(self, form: Form, kkt: KktMatrix, weak: Mask, blocks: Blocking) -> None:
        self.kkt, self.ranks = kkt, form.ranks
        lanes = lay_in_lanes(kkt, blocks, weak)
        rest = Rest(form, kkt, weak, lanes, blocks.linking_rows[: 0 if lanes else None])
        if lanes and lanes.work + rest.work > _CLEAR_CASE * kkt.rows.data.size + 2e5:
            whole = Rest(form, kkt, weak, None, blocks.linking_rows)
            lanes, rest = (None, whole) if whole.work < lanes.work + rest.work else (lanes, rest)
        self._lanes, self._rest = lanes, rest
        #: The node at each place.
        self.node = np.concatenate([lanes.node, rest.node]) if lanes else rest.node
        self._first = self.node.size - rest.node.size
        self.kind = np.concatenate([lanes.kind, rest.kind]) if lanes else rest.kind  #: of each slot
        self._ranges = [
            (self._first // WIDTH + a, self._first // WIDTH + b) for a, b in rest.ranges
        ]
        self.work = rest.work + (lanes.work if lanes else 0.0)
        self.bytes = rest.bytes + (4 * lanes.entries.nbytes if lanes else 0)
        self.is_costly = rest.is_costly
        self.blocks_in_lanes = lanes is not None

    @lazy
    def _pieces(self) -> list["_Piece"]:
        lanes = self._lanes
        if lanes is None:
            return []
        runs, t = lanes.runs.table, lanes.templates
        last = t.start[runs[-1, 0]], t.start[runs[-1, 0]] + t.size[runs[-1, 0]]
        self._L = aligned(WIDTH * int(runs[-1, 4] + runs[-1, 1] * np.diff(t.l_start[[*last]])[0]))
        self._A = lanes.entries
        if lanes.places.size:  # the cones' entries belong in the factor, but not in a product
            self._A = aligned(lanes.entries.size)
            self._A[:] = lanes.entries
        self._linking = self._first + self._rest.linking
        self._sums = np.zeros((2, len(lanes.pieces), lanes.linking.size + 64))[..., :-64]
        self._schur = np.zeros((len(lanes.pieces), lanes.pairs.shape[1] + 64))[:, :-64]
        slots = [*runs[:, 2].tolist(), self._first // WIDTH]
        return [
            _Piece(lanes, (a, b), (slots[a], slots[b]), self._sums[:, k], self._schur[k])
            for k, (a, b) in enumerate(lanes.pieces)
        ]

    def each(self, work: Pass) -> list[Any]:
        """Run a pass over all slots."""
        return self._on_pieces(lambda piece: work(*piece.slots)) + self._on_rest(work)

    def combined(self, figures: Sequence[Any], maxima: int) -> Sequence[float]:
        """Join what a pass returned on all ranges and ranks: so many maxima, and then sums."""
        if len(figures) == 1 == self.ranks.size:
            return figures[0]  # type: ignore[no-any-return]
        columns = list(zip(*figures, strict=True))
        counted = len(figures) - (self.ranks.rank > 0 and self._rest.shared.size > 0)
        found = [max(c) for c in columns[:maxima]] + [sum(c[:counted]) for c in columns[maxima:]]
        if self.ranks.size == 1:
            return found
        whole = np.array(found)
        return [*self.ranks.max(whole[:maxima]).tolist(), *self.ranks.sum(whole[maxima:]).tolist()]

    def multiply(
        self,
        w: Vector,
        product: Vector,
        terms: Vector,
        before: Pass = nothing,
        after: Pass = nothing,
    ) -> list[Any]:
        """Multiply by the part off the diagonal, and sum the magnitudes of the `terms`."""

        def of_piece(piece: _Piece) -> Any:
            before(*piece.slots)
            linking = known, piece.sums[0], piece.sums[1]
            side_by_side.multiply(
                *piece.given, entries, w, (product, terms), piece.scratch, linking
            )
            return after(*piece.slots)

        self._on_rest(before)
        found, own = [], slice(self._first, None)
        if self._pieces and self._lanes:
            known, entries = w.take(self._linking), self._lanes.entries
            found = self._on_pieces(of_piece)
        if self._ranges:
            self._rest.multiply(w[own], product[own], terms[own])
            if found:
                product[self._linking] += self._sums[0].sum(axis=0)
                terms[self._linking] += self._sums[1].sum(axis=0)
            if (shared := self._first + self._rest.shared).size:
                product[shared], terms[shared] = self.ranks.sum(
                    np.array([product[shared], terms[shared]])
                )
        return found + self._on_rest(after)

    def set_cones(self, entries: Vector) -> None:
        """Take new values for the cones' entries off the diagonal."""
        if self._pieces and self._lanes:
            put(entries, self._lanes.places, self._A)
        self._rest.set_cones(entries)

    def factorise(self, diagonal: Vector, before: Pass = nothing) -> None:
        """The diagonal must make the matrix quasidefinite."""

        def of_piece(piece: _Piece) -> None:
            before(*piece.slots)
            scratch = piece.scratch[0], piece.scratch[1], piece.clique
            outputs = self._L, scratch, piece.schur, piece.sums[0]
            side_by_side.factorise(*piece.given, self._A, diagonal, *outputs)

        self._on_pieces(of_piece)
        if self._ranges:
            self._on_rest(before)
            parts = (self._schur.sum(axis=0), self._sums[0].sum(axis=0)) if self._pieces else ()
            self._rest.factorise(diagonal[self._first :], *parts)

    def solve(
        self, right: Vector, x: Vector, before: Pass = nothing, after: Pass = nothing
    ) -> list[Any]:
        def forward(piece: _Piece) -> None:
            before(*piece.slots)
            side_by_side.forward(*piece.given, self._L, right, x, piece.scratch[0], piece.sums[0])

        def backward(piece: _Piece) -> Any:
            side_by_side.backward(*piece.given, self._L, x, piece.scratch[0], known)
            return after(*piece.slots)

        self._on_pieces(forward)
        if self._ranges:
            self._on_rest(before)
            added = self._sums[0].sum(axis=0) if self._pieces else None
            self._rest.solve(right[self._first :], added, x[self._first :])
        known = x.take(self._linking) if self._pieces else x
        return self._on_pieces(backward) + self._on_rest(after)

    def _on_pieces(self, work: Callable[["_Piece"], Any]) -> list[Any]:
        pieces = self._pieces
        if len(pieces) < 2:
            return [work(piece) for piece in pieces]
        return run_ranges(lambda k, _: work(pieces[k]), even_ranges(len(pieces), len(pieces)))

    def _on_rest(self, work: Pass) -> list[Any]:
        if len(self._ranges) < 3 or work is nothing:
            return [work(*ends) for ends in self._ranges]
        return run_ranges(work, self._ranges)

    def arranged(self, values: Vector) -> Vector:
        """Bring a vector on the nodes into our order."""
        return pick(values, self.node, aligned(self.node.size))

    @lazy
    def hessian(self) -> Vector:
        """The diagonal of H in our order, or nothing if it is zero."""
        return self.arranged(self.kkt.hessian) if self.kkt.hessian.any() else np.zeros(0)

    def set_extra_pivots(self, diagonal: Vector) -> None:
        """Fill the slots that hold neither columns nor rows."""
        if (slots := (self.kind == 0).nonzero()[0]).size:
            diagonal.reshape(-1, WIDTH)[slots] = self.kkt.sign[self.node.reshape(-1, WIDTH)[slots]]

    @lazy
    def place(self) -> Index:
        """Of each node."""
        place = np.empty(self.kkt.none + 1, np.int32)
        place[self.node] = np.arange(self.node.size, dtype=np.int32)
        return place


class _Piece:
    """The runs that one thread takes at a time, with workspace of their own."""

    def __init__(
        self,
        lanes: LaneBlocks,
        runs: tuple[int, int],
        slots: tuple[int, int],
        sums: Vector,
        schur: Vector,
    ) -> None:
        self.given, self.slots = (*runs, lanes.templates, lanes.runs), slots
        self.sums, self.schur, nodes = (sums[0], sums[1]), schur, np.diff(lanes.templates.start)
        used = lanes.runs.table[slice(*runs), 0]
        width = int((nodes - lanes.templates.size)[used].max())
        self.scratch = tuple(aligned(3, WIDTH * int(nodes[used].max())))
        self.clique = aligned(WIDTH * width * (width + 1) // 2)
