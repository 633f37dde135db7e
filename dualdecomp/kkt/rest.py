"""The nodes that are not in lanes, as a sparse matrix with a factor of its own."""

from functools import partial

import numpy as np

from dualdecomp.form import Form
from dualdecomp.kkt.arrangement import LaneBlocks
from dualdecomp.kkt.matrix import KktMatrix
from dualdecomp.linalg.ldl.dense import MOST_NODES, DenseLdl
from dualdecomp.linalg.ldl.factor import Ldl
from dualdecomp.linalg.ldl.graph import Graph
from dualdecomp.linalg.ldl.low_degree import MOST_NEIGHBOURS
from dualdecomp.linalg.ldl.pivot_lists import list_low_degree
from dualdecomp.linalg.ldl.quasidefinite import analyse_quasidefinite
from dualdecomp.linalg.ldl.storage import lay_out
from dualdecomp.linalg.sparse import pick, positions, row_lengths, submatrix
from dualdecomp.runtime.arrays import Csr, Index, Mask, Vector, everything, where
from dualdecomp.runtime.compiled import kernel, vector_kernel
from dualdecomp.runtime.grain import PASS
from dualdecomp.runtime.lanes import WIDTH
from dualdecomp.runtime.lazy import lazy
from dualdecomp.runtime.threads import Ranges, even_ranges, row_ranges, run_ranges


class Rest:
    """It holds columns, rows, extra nodes, shared columns and shared rows, each in whole slots."""

    work, bytes, is_costly = 0.0, 0, False

    def __init__(
        self, form: Form, kkt: KktMatrix, weak: Mask, lanes: LaneBlocks | None, linking_rows: Index
    ) -> None:
        self.node = self.linking = self.shared = self._cones = everything(0)
        self.kind = np.zeros(0, np.int8)
        self.ranges: Ranges = []  #: of its slots; the shared nodes have the last one
        self._ranks, is_left = form.ranks, np.ones(kkt.none + 1, np.bool_)
        is_left[lanes.node if lanes else []] = is_left[kkt.shared] = is_left[kkt.none] = False
        if not (left := where(is_left)).size + kkt.shared.size and lanes:
            return
        is_row = kkt.shared >= kkt.columns
        parts = np.split(left, left.searchsorted([kkt.columns, kkt.first_extra]))
        parts += [kkt.shared[~is_row], kkt.shared[is_row]]
        parts = [np.append(part, np.full(-part.size % WIDTH, kkt.none, np.int32)) for part in parts]
        parts[0] = parts[0] if left.size else np.full(WIDTH, kkt.none, np.int32)
        self.node, own = np.concatenate(parts), sum(part.size for part in parts[:3]) // WIDTH
        self.ranges = even_ranges(own, max(4 * WIDTH * own // PASS, 1))
        self.ranges += [(own, self.node.size // WIDTH)] * bool(kkt.shared.size)
        place = positions(self.node, kkt.none + 1)
        self.shared, self._sign = place[kkt.shared], pick(kkt.sign, self.node)
        self.kind = np.repeat(
            np.array([1, -1, 0, 1, -1], np.int8), [part.size // WIDTH for part in parts]
        )
        self._sign[self.kind.repeat(WIDTH) < 0] = -1.0

        matrix = self._matrix = self._cut_out(kkt, place)
        self._entries = matrix.data.copy() if self._cones.size else matrix.data
        graph = (
            self._with_cliques(place, lanes) if lanes and lanes.linking.size else Graph(*matrix[:2])
        )
        if lanes and graph.nodes <= MOST_NODES and not self.shared.size:
            self._factor, self.work = DenseLdl(graph, self._sign), graph.nodes**3 / 20
            return
        late = partial(_find_separator, form, self.node, linking_rows)
        found = analyse_quasidefinite(
            graph, self._sign, weak[self.node], self.shared, late, not lanes
        )
        self._analysis, self.is_costly = found, found.work > 2 * found.bytes
        self.work, self.bytes = found.work + 3 * matrix.data.size + 20 * graph.nodes, found.bytes

    def _cut_out(self, kkt: KktMatrix, place: Index) -> Csr:
        indptr = np.zeros(self.node.size + 1, np.uint32)
        place[kkt.none], most = -1, int(np.diff(kkt.rows.indptr)[self.node].sum())
        matrix = Csr(indptr, np.empty(most, np.uint32), np.empty(most))
        moved = np.full(kkt.rows.data.size if kkt.cone_entries.size else 0, -1, np.int32)
        _gather(kkt.rows, kkt.scale, self.node, place, matrix, moved)
        self._cones = where(moved[kkt.cone_entries[0]] >= 0)
        self._cone_places = moved[kkt.cone_entries[:, self._cones]]
        return Csr(indptr, matrix.indices[: indptr[-1]], matrix.data[: indptr[-1]])

    def _with_cliques(self, place: Index, lanes: LaneBlocks) -> Graph:
        """Make room for the blocks' Schur complement."""
        self.linking, matrix, n = place[lanes.linking], self._matrix, self.node.size
        i, j = self.linking[lanes.pairs].astype(np.int64)
        rows = np.arange(n).repeat(np.diff(matrix.indptr))
        own, cliques = rows * n + matrix.indices, np.array([i * n + j, j * n + i])
        keys = np.concatenate([own, cliques.ravel()])
        keys.sort()
        keys = keys[np.append(True, keys[1:] != keys[:-1])]
        self._clique_places, own = keys.searchsorted(cliques), keys.searchsorted(own)
        self._entries, self._cone_places = np.zeros(keys.size), own[self._cone_places]
        self._entries[own] = matrix.data
        return Graph(
            keys.searchsorted(n * np.arange(n + 1)).astype(np.uint32), (keys % n).astype(np.uint32)
        )

    @lazy
    def _factor(self) -> Ldl | DenseLdl:
        storage = lay_out(self._analysis)
        low_degree = list_low_degree(self._analysis, storage)
        return Ldl(self._analysis, storage, self._sign, low_degree, self._ranks)

    def set_cones(self, entries: Vector) -> None:
        if self._cones.size:
            self._entries[self._cone_places] = entries[self._cones]

    def multiply(self, w: Vector, product: Vector, terms: Vector) -> None:
        run_ranges(_multiply, row_ranges(self._matrix.indptr), self._matrix, w, product, terms)

    def factorise(
        self, diagonal: Vector, schur: Vector | None = None, sizes: Vector | None = None
    ) -> None:
        entries, terms = self._entries, None
        if self.linking.size:
            entries, terms = entries.copy(), np.zeros(diagonal.size)
            entries[self._clique_places] += schur
            terms[self.linking] = sizes
        self._factor.factorise(entries, diagonal, terms)

    def solve(self, right: Vector, added: Vector | None, x: Vector) -> None:
        """Each rank has `added` its own part to the linking nodes of a `right` that all share."""
        if self.linking.size or self._ranks.rank:
            right = right.copy()
            if self._ranks.rank:
                right[self.shared] = 0.0
            right[self.linking] += 0.0 if added is None else added
        self._factor.solve(right, x)


def _find_separator(form: Form, node: Index, linking_rows: Index) -> Mask | None:
    """Mark the linking rows, or the columns of the short ones if those rows share columns.

    One ramp limit shares a column with the next, so a period meets half as many columns as rows.
    """
    marked, linking = np.zeros(node.max() + form.size, np.bool_), np.zeros(form.rows, np.bool_)
    linking[linking_rows] = True
    short = linking & (row_lengths(form.G) <= MOST_NEIGHBOURS)
    entries = submatrix(form.G, where(short)).indices
    marked[entries] = True
    if 4 * marked.sum() <= 3 * entries.size:
        linking &= ~short
    else:
        marked[:] = False
    marked[form.columns : form.columns + form.rows] = linking
    return marked[node] if 0 < 4 * marked.sum() < node.size else None


@kernel
def _gather(K: Csr, scale: Vector, node: Index, place: Index, out: Csr, moved: Index) -> None:
    filled = np.uint64(0)
    for k in range(node.size):
        for p in range(K.indptr[node[k]], K.indptr[node[k] + 1]):
            if place[K.indices[p]] >= 0:
                out.indices[filled] = place[K.indices[p]]
                out.data[filled] = K.data[p] * (scale[node[k]] * scale[K.indices[p]])
                if moved.size:
                    moved[p] = filled
                filled += np.uint64(1)
        out.indptr[k + 1] = filled


@vector_kernel
def _multiply(first: int, stop: int, K: Csr, w: Vector, out: Vector, size: Vector) -> None:
    for i in range(np.uint64(first), np.uint64(stop)):
        total, magnitude = 0.0, 0.0
        for p in range(K.indptr[i], K.indptr[i + np.uint64(1)]):
            term = K.data[p] * w[K.indices[p]]
            total += term
            magnitude += abs(term)
        out[i], size[i] = total, magnitude
