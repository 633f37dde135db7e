"""Where each number of a factor is kept, and where each update lands."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dualdecomp.linalg.ldl.analysis import Analysis
from dualdecomp.linalg.sparse import positions
from dualdecomp.runtime.arrays import Index, Mask, Unsigned
from dualdecomp.runtime.compiled import vector_helper, vector_kernel
from dualdecomp.runtime.threads import run_tasks

Offsets = NDArray[np.int64]

_BATCH_DENSITY = 0.3  # from this share of the Schur complement on, a dense product beats scattering


class Storage(NamedTuple):
    """Panels are stored by columns, one after the other. Nodes are named by their positions."""

    first: Unsigned  #: the first column of each supernode
    row_start: Offsets  #: where its rows begin in `rows`
    rows: Unsigned  #: ascending, and led by the supernode's own columns
    column_start: Offsets  #: where each column of a panel begins among the values
    owner: Unsigned  #: the supernode of each column
    batched: Mask  #: a lone column with many rows in the Schur complement, which are applied later
    #: For each supernode, and each later one that it updates, the places in the later panel of
    #: the rows from there on. A factorisation reads this from front to back.
    places: Unsigned
    source: Unsigned  #: the entries of the matrix that lie in the lower triangle
    target: Offsets  #: where they go
    place_start: Offsets  #: where each supernode's `places` begin


def lay_out(analysis: Analysis) -> Storage:
    graph, order, first, height = analysis.graph, analysis.order, analysis.first, analysis.height
    owner = np.repeat(np.arange(height.size, dtype=np.uint32), np.diff(first))
    row_start, column_start = _offsets(height), _offsets(height[owner])
    rows = np.empty(row_start[-1], np.uint32)
    parent, seen = np.full((2, height.size), -1, np.int32)
    core_order, filled = analysis.core_order, row_start[:-1].copy()
    position, in_core = positions(order, graph.nodes), positions(core_order, order.size)
    _list_rows(*analysis.core, core_order, in_core, owner, filled, rows, parent, seen)

    schur = int(height[-1]) if height.size else 0
    batched = (np.diff(first) == 1) & (height > (many := max(int(_BATCH_DENSITY * schur), 8)))
    batched[batched] = rows[row_start[1:][batched] - many] >= order.size - schur
    most = (graph.indices.size + order.size) // 2
    storage = Storage(
        *(first.view(np.uint32), row_start, rows, column_start, owner, batched),
        *(np.empty(0, np.uint32), np.empty(most, np.uint32), np.empty(most, np.int64)),
        place_start=np.empty(height.size, np.int64),
    )

    def find_places() -> Unsigned:
        places = np.empty(_place_updates(storage, False), np.uint32)
        _place_updates(storage._replace(places=places), True)
        return places

    places, entries = run_tasks(
        graph.indices.size,
        find_places,
        lambda: _place_entries(*graph, order, position, storage, np.empty_like(order)),
    )
    source, target = storage.source[:entries], storage.target[:entries]
    return storage._replace(places=places, source=source, target=target)


def _offsets(sizes: Index) -> Offsets:
    offsets = np.zeros(sizes.size + 1, np.int64)
    np.cumsum(sizes, out=offsets[1:])
    return offsets


@vector_kernel
def _list_rows(
    indptr: Unsigned,
    indices: Unsigned,
    order: Index,
    position: Index,
    owner: Unsigned,
    filled: Offsets,
    rows: Unsigned,
    parent: Index,
    seen: Index,
) -> None:
    """Add each row to the supernodes on the paths from its entries up to its own supernode."""
    for i in range(order.size):
        own = owner[i]
        rows[filled[own]], seen[own] = i, i
        filled[own] += 1
        for p in range(indptr[order[i]], indptr[order[i] + 1]):
            j = position[indices[p]]
            if j < i:
                s = np.int32(owner[j])
                while seen[s] != i:
                    rows[filled[s]], seen[s] = i, i
                    filled[s] += 1
                    if parent[s] < 0:
                        parent[s] = own
                    s = parent[s]


@vector_kernel
def _place_entries(
    indptr: Unsigned,
    indices: Unsigned,
    order: Index,
    position: Index,
    storage: Storage,
    place: Index,
) -> int:
    first, row_start, rows, column_start, _, _, _, source, target = storage[:9]
    entries = 0
    for s in range(first.size - 1):
        for r in range(row_start[s], row_start[s + 1]):
            place[rows[r]] = r - row_start[s]
        for j in range(first[s], first[s + 1]):
            for p in range(indptr[order[j]], indptr[order[j] + 1]):
                i = position[indices[p]]
                if i >= j:
                    source[entries], target[entries] = p, column_start[j] + place[i]
                    entries += 1
    return entries


@vector_kernel
def _place_updates(storage: Storage, write: bool) -> int:
    first, row_start, rows, _, owner, batched, places = storage[:7]
    count = 0
    for s in range(first.size - 1):
        later, stop, storage.place_start[s] = -1, row_start[s + 1], count
        for r in range(row_start[s] + first[s + 1] - first[s], stop):
            if batched[s] and rows[r] >= first[-2]:
                break
            if owner[rows[r]] == later:
                continue
            later = owner[rows[r]]
            place = int(np.int64(0))
            for k in range(stop - r if write else 0):
                place = _find_row(first, row_start, rows, later, rows[r + k], place)
                places[count + k] = place
            count += stop - r
    return count


@vector_helper
def _find_row(
    first: Unsigned, row_start: Offsets, rows: Unsigned, s: int, row: int, least: int
) -> int:
    """Return the place of a row in a panel, which is known to be at least `least`."""
    top = row_start[s]
    low, high = top + least, row_start[s + 1] - 1
    if row < first[s + 1]:
        low = top + row - first[s]
    while rows[low] < row:  # bisect, trying the very next row first
        low += 1
        middle = (low + high) // 2
        if rows[middle] <= row:
            low = middle
        else:
            high = middle
    return int(low - top)
