"""Where each number of a factor is kept, and where each update lands."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dualdecomp.arrays import Index, Mask, Unsigned
from dualdecomp.compiled import kernel
from dualdecomp.linalg.analysis import Analysis, inverse

Offsets = NDArray[np.int64]

_BATCH_DENSITY = 0.3  # from this share of the tail on, a dense product beats scattering


class Layout(NamedTuple):
    """Panels are stored by columns, one after the other. Nodes are named by their positions."""

    first: Unsigned  #: the first column of each supernode
    row_start: Offsets  #: where its rows begin in `rows`
    rows: Unsigned  #: ascending, and led by the supernode's own columns
    column_start: Offsets  #: where each column of a panel begins among the values
    owner: Unsigned  #: the supernode of each column
    batched: Mask  #: a lone column that updates only the tail, and much of it
    #: For each supernode, and each later one that it updates, the places in the later panel of
    #: the rows from there on. A factorisation reads this from front to back.
    places: Unsigned
    source: Unsigned  #: the entries of the matrix that lie in the lower triangle
    target: Offsets  #: where they go


def lay_out(analysis: Analysis) -> Layout:
    graph, order, first = analysis.graph, analysis.order, analysis.first
    width, height = np.diff(first), analysis.height
    owner = np.repeat(np.arange(width.size, dtype=np.uint32), width)
    row_start, column_start = _offsets(height), _offsets(height[owner])
    rows, position = np.empty(row_start[-1], np.uint32), inverse(order)
    parent, seen = np.full((2, width.size), -1, np.int32)
    _list_rows(*graph, order, position, owner, row_start[:-1].copy(), rows, parent, seen)

    tail = int(width[-1]) if width.size else 0
    batched = (width == 1) & (parent == width.size - 1) & (height > max(_BATCH_DENSITY * tail, 8))
    most = (graph.indices.size + order.size) // 2
    layout = Layout(
        *(first.view(np.uint32), row_start, rows, column_start, owner, batched),
        *(np.empty(0, np.uint32), np.empty(most, np.uint32), np.empty(most, np.int64)),
    )
    entries = _place_entries(*graph, order, position, layout, np.empty_like(order))
    layout = layout._replace(source=layout.source[:entries], target=layout.target[:entries])
    layout = layout._replace(places=np.empty(_place_updates(layout, False), np.uint32))
    _place_updates(layout, True)
    return layout


def _offsets(sizes: Index) -> Offsets:
    offsets = np.zeros(sizes.size + 1, np.int64)
    np.cumsum(sizes, out=offsets[1:])
    return offsets


@kernel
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


@kernel
def _place_entries(
    indptr: Unsigned, indices: Unsigned, order: Index, position: Index, layout: Layout, place: Index
) -> int:
    first, row_start, rows, column_start, _, _, _, source, target = layout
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


@kernel
def _place_updates(layout: Layout, write: bool) -> int:
    first, row_start, rows, _, owner, batched, places, _, _ = layout
    count = 0
    for s in range(first.size - 1):
        if batched[s]:
            continue
        later, stop = -1, row_start[s + 1]
        for r in range(row_start[s] + first[s + 1] - first[s], stop):
            if owner[rows[r]] == later:
                continue
            later = owner[rows[r]]
            low = row_start[later]
            for k in range(stop - r if write else 0):
                row, high = rows[r + k], row_start[later + 1] - 1
                if row < first[later + 1]:
                    low = row_start[later] + row - first[later]
                while rows[low] < row:  # bisect, trying the very next row first
                    low += 1
                    middle = (low + high) // 2
                    if rows[middle] <= row:
                        low = middle
                    else:
                        high = middle
                places[count + k] = low - row_start[later]
            count += stop - r
    return count
